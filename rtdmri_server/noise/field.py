"""σ² as a smooth function of position: few numbers, which a slab expands for its own voxels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rtdmri_server.jit.compile import kernel
from rtdmri_server.jit.lanes import WIDTH, block, load, splat
from rtdmri_server.noise.window import Window

CELL_MM = 12.0
PRIOR_SAMPLES = 2.0
"""How many samples' worth of the global level each cell starts from."""


class NoiseField(NamedTuple):
    variance: np.ndarray
    """At every `cell[0]`-th slice, every `cell[1]`-th row, and every column of the blocks."""
    cell: tuple[int, int]
    channels: float

    def fill(
        self,
        origin: np.ndarray,
        first_slice: int,
        window: Window,
        variance: np.ndarray,
        channels: np.ndarray,
    ) -> None:
        """Set σ² and n for the blocks at `origin`, whose slices count from `first_slice`.

        `window` holds the volume, for a field that depends on it.
        """
        _interpolate(
            self.variance, *self.cell, self.channels, origin, first_slice, variance, channels
        )


class NoiseGrid:
    """Turns values at sample voxels into a `NoiseField`."""

    def __init__(
        self, shape: Sequence[int], spacing_mm: Sequence[float], samples: np.ndarray
    ) -> None:
        self._cell = np.maximum(np.round(CELL_MM / np.array(spacing_mm)), 2).astype(int)
        self._shape = tuple((np.array(shape) - 1) // self._cell + 2)
        nearest = (np.array(np.unravel_index(samples, shape)).T + self._cell // 2) // self._cell
        self._node = np.ravel_multi_index(tuple(nearest.T), self._shape)
        columns = np.arange(shape[2] + -shape[2] % WIDTH) / self._cell[2]
        nodes = np.arange(self._shape[2])
        hats = 1 - abs(np.minimum(columns, nodes[-1]) - nodes[:, None])
        self._along_rows = np.maximum(hats, 0).astype(np.float32)
        self._blurs = [
            ndimage.gaussian_filter1d(np.eye(n), 0.8, mode="constant", radius=2)
            for n in self._shape
        ]

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Local sums of a value per sample."""
        sums = np.bincount(self._node, values, math.prod(self._shape)).reshape(self._shape)
        along_k, along_j, along_i = self._blurs
        return (along_k @ (along_j @ sums @ along_i).reshape(len(sums), -1)).reshape(sums.shape)

    def field(
        self, sigma: float, channels: float, sums: np.ndarray | float, counts: np.ndarray | float
    ) -> NoiseField:
        """From pooled ratios of the local σ to `sigma`, and their pooled counts."""
        ratio = np.clip((sums + PRIOR_SAMPLES) / (counts + PRIOR_SAMPLES), 0.4, 2.5)
        nodes = np.broadcast_to((sigma * ratio) ** 2, self._shape).astype(np.float32)
        return NoiseField(nodes @ self._along_rows, (self._cell[0], self._cell[1]), channels)


@kernel
def _interpolate(
    variance: np.ndarray,
    depth: int,
    height: int,
    n: float,
    origin: np.ndarray,
    first: int,
    out: np.ndarray,
    channels: np.ndarray,
) -> None:
    row, plane = variance.shape[2], variance.shape[1] * variance.shape[2]
    for index in range(len(origin)):
        k, j = origin[index, 0] + first, origin[index, 1]
        corner = k // depth * plane + j // height * row + origin[index, 2]
        near, far = load(variance, corner), load(variance, corner + plane)
        near += (load(variance, corner + row) - near) * (j % height / height)
        far += (load(variance, corner + plane + row) - far) * (j % height / height)
        block(out, index)[0] = near + (far - near) * (k % depth / depth)
        block(channels, index)[0] = splat(n)
