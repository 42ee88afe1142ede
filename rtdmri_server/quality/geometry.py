"""The frame in which the head is followed, and poses in it.

Positions are in mm along the array axes (k, j, i), from the centre of the brain in the first
volume. A pose is six numbers: a translation in mm, then a rotation vector in radians. It takes a
point of the resting head to where that point is now.
"""

import math

import numpy as np

HEAD_RADIUS_MM = 57.3  # Typical distance of brain from an axis: one degree counts as one mm.
RIGID = 6
STILL = np.zeros(RIGID)
_IDENTITY = np.eye(3)

Vector = tuple[float, float, float]


def rotation(pose: np.ndarray) -> np.ndarray:
    """Rodrigues' formula. SciPy's `Rotation` would take a quarter of a still volume's time."""
    a, b, c = pose[3:].tolist()
    angle = math.hypot(a, b, c) or 1e-30
    cross = np.array([[0, -c, b], [c, 0, -a], [-b, a, 0]]) / angle
    return _IDENTITY + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross


def to_matrix(pose: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation(pose), pose[:3]
    return matrix


def to_pose(matrix: np.ndarray) -> np.ndarray:
    """The inverse of `to_matrix`, for less than half a turn."""
    axis = (matrix - matrix.T)[[2, 0, 1], [1, 2, 0]] / 2
    sine = math.hypot(*axis) or 1e-30
    angle = math.atan2(sine, (matrix.trace() - 2) / 2)
    return np.concatenate([matrix[:3, 3], axis * (angle / sine)])


def compose(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """One pose after another."""
    return to_pose(to_matrix(second) @ to_matrix(first))


def size_mm(pose: np.ndarray) -> float:
    """The larger of a pose's translation and of the arc that its rotation moves the cortex."""
    return max(math.hypot(*pose[:3]), HEAD_RADIUS_MM * math.hypot(*pose[3:RIGID]))


class Frame:
    """Converts between voxel indices, the head's frame and scanner RAS+."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray) -> None:
        steps = np.asarray(affine, float)[:3, 2::-1]
        self.spacing_mm = np.linalg.norm(steps, axis=0)
        left, _, right = np.linalg.svd(steps / self.spacing_mm)
        self._axes = left @ right
        plane = mask.sum(axis=0, dtype=np.int32)
        counts = (
            np.array([np.count_nonzero(m) for m in mask]),
            plane.sum(axis=1),
            plane.sum(axis=0),
        )
        centre = np.array([n @ np.arange(len(n)) / max(n.sum(), 1) for n in counts])
        self.voxel_to_mm = np.diag([*self.spacing_mm, 1.0])
        self.voxel_to_mm[:3, 3] = -self.spacing_mm * centre

    def in_voxels(self, matrix: np.ndarray) -> np.ndarray:
        """A transformation of this frame, as one of voxel indices."""
        return np.linalg.inv(self.voxel_to_mm) @ matrix @ self.voxel_to_mm

    def in_scanner(self, pose: np.ndarray) -> tuple[Vector, Vector]:
        """The translation in mm and the rotation vector in degrees."""
        handedness = np.sign(np.linalg.det(self._axes))
        shift, turn = self._axes @ pose[:3], np.degrees(self._axes @ pose[3:]) * handedness
        return tuple(shift.tolist()), tuple(turn.tolist())

    def in_head(self, direction: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """The scanner direction that meets the resting head as `direction` meets the moved one."""
        return self._axes @ rotation(pose).T @ self._axes.T @ direction
