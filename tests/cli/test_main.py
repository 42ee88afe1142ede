import subprocess
import sys
import tomllib

import pytest

from rtdmri_server.cli.main import COMMANDS
from tests.resources import ROOT


def test_version(rtdmri):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert rtdmri("--version").out == f"rtdmri {declared}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_documented_and_loads(rtdmri, command):
    assert command in rtdmri().out
    assert f"rtdmri {command}" in (ROOT / "docs" / "running.md").read_text()
    result = rtdmri(command, "--help")
    assert result.status == 0 and f"rtdmri {command}" in result.out


@pytest.mark.parametrize(
    ("arguments", "unwanted"), [(["--help"], "numpy"), (["replay", "--help"], "numba")]
)
def test_a_command_does_not_import_what_only_others_need(arguments, unwanted):
    program = f"from rtdmri_server.cli.main import *; execute({arguments}); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "typer" in modules and unwanted not in modules


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["rn"], "Did you mean 'run'?"),
        (["run", "head"], "--out"),
        (["replay", "head", "--first", "0"], "--first"),
        (["check-config", "two\nlines\x1b[2J.toml"], r"two lines\x1b[2J.toml"),
    ],
)
def test_a_bad_command_line_gets_one_sentence(complaint, arguments, words):
    assert words in complaint(*arguments)
