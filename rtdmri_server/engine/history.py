"""A scan's volumes in memory, for as long as the filters may have to be built again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtdmri_protocol.messages import Encoding, Vector, Volume

MOST_BYTES, MOST_VOLUMES = 2**29, 256
LARGEST_PIXEL = 1e30


@dataclass
class Entry:
    header: Volume
    pixels: np.ndarray
    position: int
    """Among the scan's figures."""
    direction: Vector
    """Of unit length or zero, and turned with the head if the volume was resampled."""
    dropout_slices: tuple[int, ...] = ()
    resampled: bool = False
    corrected: np.ndarray | None = None
    """The whole image if it was resampled, or else its dropout slices alone."""

    @classmethod
    def of(cls, header: Volume, pixels: np.ndarray, position: int) -> "Entry":
        return cls(header, pixels, position, unit_direction(header))

    @property
    def baseline(self) -> bool:
        return self.header.kind == "baseline"

    def measured(self) -> np.ndarray:
        """A new float32 image [k, j, i] of the true pixel values."""
        header, stored = self.header, self.pixels.T
        if stored.dtype.kind in "iu" and (header.slope, header.intercept) == (1, 0):
            return stored.astype(np.float32, order="C")
        exact = np.result_type(stored.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            image = np.multiply(stored, header.slope, dtype=exact, order="C")
            image += header.intercept
        return np.clip(image, -LARGEST_PIXEL, LARGEST_PIXEL, out=image).astype(
            np.float32, copy=False
        )

    def drop_correction(self) -> None:
        self.corrected = None

    def image(self) -> np.ndarray:
        """As the models are to see it."""
        if self.corrected is not None and len(self.corrected) == self.pixels.shape[2]:
            return self.corrected
        image = self.measured()
        if self.corrected is not None:
            image[list(self.dropout_slices)] = self.corrected
        return image


def unit_direction(header: Encoding) -> Vector:
    x, y, z = header.direction
    length = float(np.linalg.norm(header.direction)) or 1.0
    return x / length, y / length, z / length


class History:
    """Holds every volume, or none: once it has let go, what was chosen stays chosen."""

    def __init__(self, at_least: int) -> None:
        self.complete = True
        self._at_least = at_least
        self._entries: list[Entry] = []

    def add(self, entry: Entry) -> None:
        if self.complete:
            self._entries.append(entry)

    def let_go(self, still_needed: bool) -> None:
        """Between volumes: forget them all if they are no longer needed, or are too many."""
        if len(self._entries) >= self._at_least:
            size = sum(e.pixels.nbytes * (1 if e.corrected is None else 3) for e in self._entries)
            if not still_needed or size > MOST_BYTES or len(self._entries) >= MOST_VOLUMES:
                self.complete, self._entries = False, []

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    def __getitem__(self, ordinal: int) -> Entry:
        return self._entries[ordinal]
