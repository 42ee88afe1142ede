import pytest

from rtdmri_simulator.phantoms import head


@pytest.fixture(scope="session")
def small_head():
    """A whole head in 4 mm voxels, with 1 + 16 volumes."""
    return head((46, 54, 40), directions=16, b=1000, snr=25)
