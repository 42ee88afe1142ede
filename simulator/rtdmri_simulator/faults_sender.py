"""What goes wrong on the way to the server, as a rewriting of the stream of volumes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

from rtdmri_simulator.scanner import Acquired
from rtdmri_simulator.specs import Spec

Mishap = Literal["duplicate", "changed", "gap", "reorder", "vanish", "abort"]
Ending = Literal["end", "abort", "vanish"]


class SenderFault(Spec):
    """`at` counts the volumes as they are acquired, from 0.

    duplicate  the volume is sent twice
    changed    it is sent again with other pixels
    gap        it is never sent
    reorder    it is sent after the next one
    vanish     instead of it, the sender falls silent
    abort      instead of it, the sender aborts the scan
    """

    kind: Mishap
    at: int


def disturb(
    volumes: Iterable[Acquired], faults: Sequence[SenderFault]
) -> Iterator[Acquired | Ending]:
    """What a faulty sender sends: volumes, and last of all how it leaves."""
    held: list[Acquired] = []
    for position, volume in enumerate(volumes):
        kinds = {fault.kind for fault in faults if fault.at == position}
        if kinds & {"vanish", "abort"}:
            yield "vanish" if "vanish" in kinds else "abort"
            return
        if "gap" in kinds:
            continue
        copies = [volume]
        if "duplicate" in kinds:
            copies.append(volume)
        if "changed" in kinds:
            pixels = volume.pixels.copy(order="K")
            pixels[0, 0, 0] = pixels[0, 0, 0] == 0
            copies.append(replace(volume, pixels=pixels))
        held = copies + held
        if "reorder" not in kinds:
            yield from held
            held = []
    yield from held
    yield "end"
