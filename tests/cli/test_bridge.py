import socket

import pytest

from tests.harness import free_ports


@pytest.mark.parametrize("kind", ["dicom", "mrd"])
def test_a_taken_port_exits_1(kind, rtdmri, tmp_path):
    nowhere = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    options = {"dicom": ["--allow", "MR1"], "mrd": ["--from", nowhere]}[kind]
    with socket.create_server(("127.0.0.1", 0)) as holder:
        bind = f"127.0.0.1:{holder.getsockname()[1]}"
        result = rtdmri(
            "bridge", kind, "--bind", bind, "--to", nowhere, "--state-dir", tmp_path, *options
        )
    assert result.status == 1
    assert result.err == (
        f"rtdmri: cannot listen on {bind}: Address already in use; free it or change --bind\n"
    )
