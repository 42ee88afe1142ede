import re
import subprocess
import sys
from pathlib import Path

from tests.resources import ROOT, tool

UNIT = ROOT / "deploy" / "rtdmri.service"


def analyze(*arguments):
    command = [tool("systemd-analyze"), *arguments, UNIT]
    return subprocess.run(command, capture_output=True, text=True, check=True)


def test_systemd_finds_no_fault():
    result = analyze("verify")
    assert "rtdmri" not in result.stdout + result.stderr


def test_the_sandbox_is_tight():
    report = analyze("security", "--offline=true").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_bad_settings_exit_with_the_status_that_prevents_a_restart(tmp_path):
    unit = dict(re.findall(r"^(\w+)=(.*)$", UNIT.read_text(), re.MULTILINE))
    (tmp_path / "bad.toml").write_text("workers = 0")
    command = unit["ExecStart"].replace("/etc/rtdmri/rtdmri.toml", "bad.toml").split()
    environment = {"PATH": str(Path(sys.executable).parent)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "workers" in result.stderr
    assert result.returncode == int(unit["RestartPreventExitStatus"])
