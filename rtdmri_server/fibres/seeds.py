"""Seeds that stay in place, whichever voxels qualify.

A seed is a number: its voxel's flat index times the seeds per voxel, plus its rank in the voxel.
Its position and its turn to be displayed follow from that number alone.
"""

from dataclasses import dataclass

import numpy as np

# Powers of the root of x⁴ = x + 1: multiples of them, modulo 1, fill a cube evenly.
_STRIDES = 1.2207440846057595 ** -np.arange(1.0, 4.0)
_CUBE = 8


@dataclass(frozen=True)
class Seeds:
    """`per_voxel` seeds in each of `voxels`, which are flat indices in a [k, j, i] grid."""

    shape: tuple[int, ...]
    voxels: np.ndarray
    per_voxel: int

    @classmethod
    def within(cls, region: np.ndarray, per_voxel: int) -> "Seeds":
        """In every voxel of a region, cube by cube: close seeds find their path in the cache."""
        k, j, i = np.nonzero(region)
        cube = np.ravel_multi_index((k // _CUBE, j // _CUBE, i // _CUBE), region.shape)
        return cls(region.shape, np.flatnonzero(region)[np.argsort(cube, kind="stable")], per_voxel)

    def __len__(self) -> int:
        return len(self.voxels) * self.per_voxel

    def numbers(self, voxels: np.ndarray) -> np.ndarray:
        """The seeds of some of the voxels."""
        return (voxels[:, None] * self.per_voxel + np.arange(self.per_voxel)).ravel()

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Voxel coordinates (i, j, k), each strictly inside its voxel: (n, 3)."""
        centres = np.stack(np.unravel_index(numbers // self.per_voxel, self.shape)[::-1], axis=1)
        turns = numbers[:, None] * _STRIDES + 0.5
        return centres + 0.998 * (turns - np.floor(turns) - 0.5)


def priorities(numbers: np.ndarray) -> np.ndarray:
    """A fixed shuffle of the seeds: distinct keys, by the SplitMix64 mixing function."""
    key = numbers.astype(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        key ^= key >> np.uint64(shift)
        key *= np.uint64(factor)
    return key ^ key >> np.uint64(31)
