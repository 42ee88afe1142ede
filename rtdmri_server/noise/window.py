"""A slab's copy of the volume, padded so that a window can slide over it without a test."""

from collections.abc import Sequence

import numpy as np

from rtdmri_server.jit.blocks import Blocks
from rtdmri_server.jit.compile import kernel
from rtdmri_server.jit.lanes import WIDTH, aligned

BRIGHTEST = 1e3
"""Relative to the first volume's mean. It keeps fourth powers and their sums within float32."""


def radii_for(spacing_mm: Sequence[float], radius: int) -> tuple[int, ...]:
    """`radius` voxels along the finest axis, and as many millimetres along the others."""
    return tuple(int(radius * min(spacing_mm) / side + 0.5) for side in spacing_mm)


class Window:
    """`image` covers the slab's slices and `radii[0]` more on each side; edges are repeated.

    Block b starts at the flat offset `starts[b]`, and its neighbours are `taps` away from there.
    Tap t is `steps[t]` voxels from the centre along k, j and i.
    """

    def __init__(self, blocks: Blocks, shape: Sequence[int], radii: Sequence[int]) -> None:
        self.radii = tuple(radii)
        self._margin = np.array([radii[0], radii[1], WIDTH])
        columns = shape[2] + -shape[2] % WIDTH
        self.image = aligned(*(np.array([shape[0], shape[1], columns]) + 2 * self._margin))
        strides = np.array(self.image.strides) // self.image.itemsize
        self.starts = (blocks.origin + self._margin) @ strides
        self.steps = np.argwhere(np.ones(2 * np.array(radii) + 1)) - radii
        self.taps = self.steps @ strides

    def fill(self, slices: np.ndarray, missing_before: int, unit: float) -> None:
        """Take the slices there are: `missing_before` of them lie before the volume's first."""
        _fill(slices, missing_before, self.radii[1], 1 / unit, self.image)


@kernel
def _fill(slices: np.ndarray, before: int, margin: int, scale: float, image: np.ndarray) -> None:
    depth, rows, columns = slices.shape
    low, high, factor = np.float32(0), np.float32(BRIGHTEST), np.float32(scale)
    for k in range(image.shape[0]):
        for j in range(image.shape[1]):
            source = slices[min(max(k - before, 0), depth - 1), min(max(j - margin, 0), rows - 1)]
            row = image[k, j]
            for i in range(columns):
                row[np.uint64(WIDTH + i)] = min(max(source[i] * factor, low), high)
            for i in range(1, 4):
                row[WIDTH - i], row[WIDTH + columns + i - 1] = row[WIDTH], row[WIDTH + columns - 1]
