"""Voxel grids in scanner space."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

Orientation = Literal["axial", "sagittal", "coronal"]

# The scanner axis along which each of i, j, k runs.
AXES: dict[str, list[int]] = {"axial": [0, 1, 2], "sagittal": [1, 2, 0], "coronal": [0, 2, 1]}


def grid_affine(
    shape: Sequence[int],
    voxel_mm: ArrayLike = 2.0,
    orientation: Orientation = "axial",
    tilt_deg: ArrayLike = (0, 0, 0),
    flip: bool = False,
) -> np.ndarray:
    """A grid centred on the origin. `tilt_deg` is a rotation vector; `flip` reverses i."""
    linear = np.eye(3)[:, AXES[orientation]] * np.asarray(voxel_mm) * [-1 if flip else 1, 1, 1]
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(tilt_deg, degrees=True).as_matrix() @ linear
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


def centred_points(shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    """(3, voxels) scanner offsets in mm from the grid's centre, with i running fastest."""
    indices = np.indices(shape[::-1], np.float32)[::-1].reshape(3, -1)
    indices -= (np.array(shape, np.float32)[:, None] - 1) / 2
    return affine[:3, :3].astype(np.float32) @ indices
