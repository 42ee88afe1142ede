from itertools import islice

import numpy as np
import pytest

from rtdmri_protocol import Figures
from rtdmri_simulator.faults_sender import SenderFault, disturb
from rtdmri_simulator.phantoms import head
from rtdmri_simulator.scanner import Scanner


@pytest.fixture(scope="module")
def phantom():
    return head((12, 14, 10), directions=4)


def scan(scanner, **advice):
    """The volumes acquired if every result carries this advice."""
    volumes = []
    for volume in islice(scanner, 100):
        volumes.append(volume)
        scanner.hear(Figures(index=volume.index, **volume.encoding.model_dump(), **advice))
    return volumes


def test_advice_is_ignored_unless_followed(phantom):
    volumes = scan(Scanner(phantom), advice="enough", next_direction=(0, 0, 1))
    assert tuple(volume.encoding for volume in volumes) == phantom.table


def test_a_recording_stops_when_advised_and_cannot_repeat(phantom):
    scanner = Scanner(phantom.recording, follow_advice=True)
    assert len(scan(scanner, advice="enough")) == 1 and scanner.stopped_early
    assert (
        len(scan(Scanner(phantom.recording, follow_advice=True), advice="repeat", repeat=[1])) == 5
    )


def test_a_repeat_is_acquired_anew_and_once(phantom):
    volumes = scan(Scanner(phantom, follow_advice=True), advice="repeat", repeat=[1])
    assert [volume.index for volume in volumes] == list(range(6))
    assert [phantom.table.index(volume.encoding) for volume in volumes] == [0, 1, 1, 2, 3, 4]
    assert (volumes[1].pixels != volumes[2].pixels).mean() > 0.9


def test_endless_repeats_end(phantom):
    assert len(scan(Scanner(phantom, follow_advice=True), advice="repeat", repeat=range(99))) == 15


def test_a_proposed_direction_is_acquired_at_the_planned_b(phantom):
    volumes = scan(Scanner(phantom, follow_directions=True), next_direction=(0, 1, 0))
    assert [(v.encoding.b, v.encoding.direction) for v in volumes[1:]] == [(1500, (0, 1, 0))] * 4
    np.testing.assert_array_equal(volumes[2].pixels, phantom.acquire(2, volumes[2].encoding))


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ({}, [0, 1, 2, 3, 4, "end"]),
        ({1: "duplicate", 3: "changed"}, [0, 1, 1, 2, 3, 3, 4, "end"]),
        ({0: "gap"}, [1, 2, 3, 4, "end"]),
        ({1: "reorder", 2: "reorder"}, [0, 3, 2, 1, 4, "end"]),
        ({3: "reorder", 4: "gap"}, [0, 1, 2, 3, "end"]),
        ({2: "vanish"}, [0, 1, "vanish"]),
        ({2: "abort"}, [0, 1, "abort"]),
    ],
)
def test_what_a_faulty_sender_sends(phantom, faults, expected):
    mishaps = [SenderFault(kind=kind, at=at) for at, kind in faults.items()]
    *volumes, ending = disturb(Scanner(phantom), mishaps)
    assert [*(volume.index for volume in volumes), ending] == expected
    altered = [v.index for v in volumes if (v.pixels != phantom.recording.volumes[v.index]).any()]
    assert altered == [at for at, kind in faults.items() if kind == "changed"]
