import dataclasses

import pytest

from rtdmri_protocol import Sender
from rtdmri_simulator.phantoms import head
from tests import harness


@pytest.fixture(scope="session")
def recording():
    """A coarse head of 1 + 9 volumes, with a TR so long that no timeout interferes."""
    made = head((20, 24, 16), directions=9, b=1000, tilt_deg=(10, 0, 5), tr_s=600).recording
    return dataclasses.replace(made, volumes=list(made.volumes))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with harness.serving(tmp_path_factory.mktemp("state")) as running:
        yield running


@pytest.fixture
def sender(server):
    with Sender(server.ingest_endpoint, patience_s=harness.TIMEOUT_S) as client:
        yield client


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, recording):
    """The results of `recording` with default settings, when nothing goes wrong."""
    with harness.serving(tmp_path_factory.mktemp("undisturbed")) as running:
        return harness.results(harness.process(running, recording))
