"""The fibre directions, anisotropy and regions of a brain, laid out for tracing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdmri_server.jit.compile import kernel

# A row of `Field.fibres`: three unit vectors in scanner axes (or zeros), FA, and their heights.
FA, HEIGHTS, COLUMNS = 9, 10, 13


class Field(NamedTuple):
    """What streamlines run through. Row 0 stands for every voxel outside the mask.

    `rows` is int32 [k, j, i] with an empty margin that no step can cross, and positions are
    (i, j, k) in that padded grid.
    """

    rows: np.ndarray
    fibres: np.ndarray
    regions: np.ndarray  # Per row: its `region_bits`.
    to_scanner: np.ndarray  # (3, 4)
    to_voxels: np.ndarray  # (3, 3), for directions
    margin: int

    @classmethod
    def build(
        cls,
        mask: np.ndarray,
        affine: np.ndarray,
        directions: np.ndarray,
        fa: np.ndarray,
        regions: np.ndarray,
        step_mm: float,
    ) -> "Field":
        """From `directions` (n, 1 to 3, 3) of any length, `fa` and `regions`, in `mask`'s order."""
        to_voxels = np.linalg.inv(affine[:3, :3])
        margin = int(np.ceil(0.5 + step_mm * np.linalg.norm(to_voxels, axis=1).max())) + 1
        padded = np.pad(mask, margin)
        rows = np.zeros(padded.shape, np.int32)
        rows[padded] = np.arange(1, len(fa) + 1, dtype=np.int32)
        fibres = np.zeros((len(fa) + 1, COLUMNS), np.float32)
        _normalise(np.require(directions, np.float32, ["C", "W"]), fibres)
        fibres[1:, FA] = fa
        to_scanner = np.column_stack([affine[:3, :3], affine[:3] @ [-margin, -margin, -margin, 1]])
        return cls(
            rows,
            fibres,
            np.concatenate([[0], regions], dtype=np.int64),
            np.ascontiguousarray(to_scanner, np.float32),
            np.ascontiguousarray(to_voxels, np.float32),
            margin,
        )


def region_bits(
    mask: np.ndarray, include: Sequence[np.ndarray], exclude: Sequence[np.ndarray]
) -> np.ndarray:
    """For each voxel of the mask: bit 0 if it is excluded, and bit n if in the nth include."""
    bits = np.zeros(np.count_nonzero(mask), np.int64)
    for bit, region in *((0, region) for region in exclude), *enumerate(include, 1):
        bits[region[mask]] |= 1 << bit
    return bits


@kernel
def _normalise(directions: np.ndarray, fibres: np.ndarray) -> None:
    for voxel in range(len(directions)):
        for p in range(directions.shape[1]):
            x, y, z = directions[voxel, p, 0], directions[voxel, p, 1], directions[voxel, p, 2]
            length = np.sqrt(x * x + y * y + z * z)
            if 0 < length < np.inf:
                fibres[voxel + 1, HEIGHTS + p] = length
                for axis in range(3):
                    fibres[voxel + 1, 3 * p + axis] = directions[voxel, p, axis] / length
