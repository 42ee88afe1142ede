"""The grid on which a scan is shown: its axes run to the patient's right, front and top."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.orientations import io_orientation
from scipy import ndimage

# The two grid axes that lie in each plane, by the axis that crosses it.
IN_PLANE = {0: (1, 2), 1: (0, 2), 2: (0, 1)}
# A smaller tilt is not worth the blur of resampling.
OBLIQUE_DEG = 1.0
# A plane that is tilted against so few slices would cut only a strip of them.
THIN_SLAB = 8
MAX_SIDE = 512


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells along R, A and S: the scan's own voxels, or else a resampling along scanner axes."""

    size: tuple[int, ...]
    to_world: np.ndarray
    to_voxel: np.ndarray
    tilt_deg: float
    resampled: bool
    can_resample: bool

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: np.ndarray, acquired: bool = False) -> "Grid":
        """The grid of a scan; `acquired` keeps the planes of an oblique one."""
        to_voxel = np.diag([0.0, 0, 0, 1])
        size = [0, 0, 0]
        for voxel_axis, (axis, sign) in enumerate(io_orientation(affine, tol=0).astype(int)):
            size[axis] = shape[voxel_axis]
            to_voxel[voxel_axis, axis] = sign
            to_voxel[voxel_axis, 3] = 0 if sign > 0 else shape[voxel_axis] - 1
        to_world = affine @ to_voxel
        step = np.linalg.norm(to_world[:3, :3], axis=0)
        tilt = float(np.degrees(np.arccos(min(1, (np.diag(to_world)[:3] / step).min()))))
        can_resample = tilt >= OBLIQUE_DEG and min(shape) >= THIN_SLAB
        if acquired or not can_resample:
            return cls(tuple(size), to_world, to_voxel, tilt, False, can_resample)

        corners = _apply(affine, np.array(list(itertools.product(*[(0, n - 1) for n in shape]))))
        extent = np.ptp(corners, axis=0)
        side = max(step.min(), extent.max() / (MAX_SIDE - 1))
        cells = np.ceil(extent / side).astype(int) + 1
        to_world = np.diag([side, side, side, 1])
        to_world[:3, 3] = corners.mean(axis=0) - side * (cells - 1) / 2
        to_voxel = np.linalg.solve(affine, to_world)
        return cls(tuple(cells.tolist()), to_world, to_voxel, tilt, True, True)

    @cached_property
    def step_mm(self) -> np.ndarray:
        return np.linalg.norm(self.to_world[:3, :3], axis=0)

    @cached_property
    def to_cell(self) -> np.ndarray:
        return np.linalg.inv(self.to_world)

    def cell(self, point_mm: tuple[float, float, float]) -> tuple[int, ...]:
        """The cell nearest to a point."""
        cell = np.clip(np.rint(_apply(self.to_cell, np.array(point_mm))), 0, np.add(self.size, -1))
        return tuple(cell.astype(int).tolist())

    def world(self, cells: np.ndarray) -> np.ndarray:
        return _apply(self.to_world, cells)

    def voxels(self, cells: np.ndarray) -> np.ndarray:
        """The i, j, k nearest to cells (..., 3); they may lie outside the image."""
        return np.rint(_apply(self.to_voxel, cells)).astype(int)

    def box(self, mask: np.ndarray | None) -> np.ndarray:
        """The first and last cell (2, 3) of the brain, or of the grid if there is no brain."""
        whole = np.array([(0, 0, 0), np.add(self.size, -1)])
        if mask is None:
            return whole
        stride = 1 + np.array(mask.shape) // 48
        voxels = np.argwhere(mask[:: stride[0], :: stride[1], :: stride[2]]) * stride
        if not len(voxels):
            return whole
        cells = _apply(np.linalg.inv(self.to_voxel), voxels)
        margin = stride.max()
        box = np.rint([cells.min(axis=0) - margin, cells.max(axis=0) + margin]).astype(int)
        return np.clip(box, *whole)

    def cut(self, data: np.ndarray, axis: int, position: int) -> np.ndarray:
        """A plane of an image [i, j, k(, c)], as float32 [v, u, c] with u, v = IN_PLANE[axis]."""
        data = data[..., None] if data.ndim == 3 else data
        u, v = IN_PLANE[axis]
        if not self.resampled:
            voxel_axes = np.abs(self.to_voxel[:3, :3]).argmax(axis=0)
            x, y, z = self.to_voxel[voxel_axes, range(3)].astype(int)
            cells = data.transpose(*voxel_axes, 3)[::x, ::y, ::z]
            return np.ascontiguousarray(cells.transpose(axis, v, u, 3)[position], np.float32)
        plane = np.empty((self.size[v], self.size[u], data.shape[3]), np.float32)
        for component in range(data.shape[3]):
            plane[..., component] = ndimage.affine_transform(
                data[..., component],
                self.to_voxel[:3, [axis, v, u]],
                self.to_voxel[:3, 3] + self.to_voxel[:3, axis] * position,
                output_shape=(1, *plane.shape[:2]),
                output=np.float32,
                order=1,
                mode="grid-constant",
            )[0]
        return plane


def _apply(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:3, :3].T + affine[:3, 3]
