"""What a phantom is made of: Gaussian compartments, and the signal they give.

Tensors are xx yy zz xy xz yz in mm²/s and scanner RAS+. Voxels are numbered with i running fastest.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

ROWS, COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
MATRIX = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]


class Label(IntEnum):
    """A voxel's main tissue. From CSF on, it is brain; from WHITE on, it has fibres."""

    AIR = 0
    SCALP = 1
    CSF = 2
    MARKER = 3
    GREY = 4
    WHITE = 5
    BUNDLE = 6
    CROSSING = 7


def axial_tensor(direction: ArrayLike, axial: ArrayLike, radial: ArrayLike) -> np.ndarray:
    """(..., 6) cylindrical tensors around unit directions (..., 3)."""
    v = np.asarray(direction)
    along, across = np.asarray(axial)[..., None], np.asarray(radial)[..., None]
    return (along - across) * v[..., ROWS] * v[..., COLUMNS] + across * [1, 1, 1, 0, 0, 0]


def quadratic_form(direction: ArrayLike) -> np.ndarray:
    """(..., 6) rows whose product with a tensor is gᵀDg."""
    g = np.asarray(direction)
    return g[..., ROWS] * g[..., COLUMNS] * [1, 1, 1, 2, 2, 2]


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    square = np.sum(tensors**2 * [1, 1, 1, 2, 2, 2], -1)
    deviation = np.maximum(square - tensors[..., :3].sum(-1) ** 2 / 3, 0)
    return np.sqrt(1.5 * deviation / np.where(square > 0, square, 1))


@dataclass(frozen=True)
class Compartment:
    """One pool of water, in some distinct voxels."""

    voxels: np.ndarray
    s0: np.ndarray
    tensors: np.ndarray


@dataclass(frozen=True)
class Tissue:
    """Compartments that do not exchange water, with a row of truth per voxel."""

    compartments: tuple[Compartment, ...]
    labels: np.ndarray
    fibres: np.ndarray
    bundles: dict[str, np.ndarray] = field(default_factory=dict)

    def signal(self, b: float, direction: ArrayLike) -> np.ndarray:
        """Σ S₀·exp(−b·gᵀDg) in each voxel."""
        row = -b * quadratic_form(direction)
        total = np.zeros(len(self.labels), np.float32)
        for pool in self.compartments:
            total[pool.voxels] += pool.s0 * np.exp(pool.tensors @ row.astype(pool.tensors.dtype))
        return total

    def tensors(self, b: float, directions: np.ndarray) -> np.ndarray:
        """Each voxel's tensor; where compartments mix, the log-linear fit at this b."""
        tensors = np.zeros((len(self.labels), 6))
        pools = np.zeros(len(self.labels), int)
        for pool in self.compartments:
            tensors[pool.voxels] = pool.tensors
            pools[pool.voxels] += 1
        mixed = np.flatnonzero(pools > 1)
        design = b * quadratic_form(directions)
        signal, s0 = np.zeros((len(mixed), len(design))), np.zeros((len(mixed), 1))
        for pool in self.compartments:
            inside = pools[pool.voxels] > 1
            rows, share = np.searchsorted(mixed, pool.voxels[inside]), pool.s0[inside, None]
            signal[rows] += share * np.exp(-pool.tensors[inside] @ design.T)
            s0[rows] += share
        tensors[mixed] = np.log(s0 / signal) @ np.linalg.pinv(design).T
        return tensors
