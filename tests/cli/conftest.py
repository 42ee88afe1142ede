import os
from types import SimpleNamespace

import pytest

from rtdmri_server.cli.main import execute


@pytest.fixture
def rtdmri(capsys, monkeypatch):
    """Runs a command line in this process, free of the caller's RTDMRI_* settings."""
    for name in list(os.environ):
        if name.startswith("RTDMRI_") and not name.startswith("RTDMRI_TEST_"):
            monkeypatch.delenv(name)

    def run(*arguments):
        capsys.readouterr()
        status = execute([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def complaint(rtdmri):
    """Runs a command line that must be refused as bad input, and returns its one sentence."""

    def run(*arguments):
        result = rtdmri(*arguments)
        assert result.status == 2, result
        assert result.err.startswith("rtdmri: ") and result.err.count("\n") == 1, result.err
        return result.err

    return run
