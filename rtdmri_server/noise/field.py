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

    def new_tally(self) -> np.ndarray:
        """For each node: a sum of ratios of the local σ to the global one, and their count."""
        return np.zeros((2, math.prod(self._shape)))

    def add(self, tally: np.ndarray, ratios: np.ndarray, usable: np.ndarray) -> None:
        """Count the ratios of the samples that are usable."""
        _add(tally, self._node, ratios.astype(np.float32, copy=False), usable)

    def field(self, sigma: float, channels: float, tally: np.ndarray) -> NoiseField:
        along_k, along_j, along_i = self._blurs
        in_plane = along_j @ (tally.reshape(-1, len(along_i)) @ along_i).reshape(2, *self._shape)
        sums, counts = along_k @ in_plane.reshape(2, len(along_k), -1) + PRIOR_SAMPLES
        nodes = np.square(sigma * np.clip(sums / counts, 0.4, 2.5)).astype(np.float32)
        variance = nodes.reshape(-1, len(along_i)) @ self._along_rows
        cell = self._cell[0], self._cell[1]
        return NoiseField(variance.reshape(*self._shape[:2], -1), cell, channels)


@kernel
def _add(tally: np.ndarray, nodes: np.ndarray, ratios: np.ndarray, usable: np.ndarray) -> None:
    for sample in range(len(nodes)):
        if usable[sample]:
            tally[0, nodes[sample]] += ratios[sample]
            tally[1, nodes[sample]] += 1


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
