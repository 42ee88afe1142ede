"""Tells the head's pose from the apparent one, which eddy currents have a share in.

Eddy currents shift, stretch and shear a weighted volume along the phase-encoding axis, in
proportion to its gradient. Stretch and shear show in the volume itself, and reveal that axis. The
shift is just like a move, but for its following the gradient from volume to volume.
"""

from typing import NamedTuple

import numpy as np

from rtdmri_server.quality.geometry import HEAD_RADIUS_MM, RIGID, STILL, size_mm

JITTER_MM = 0.2  # Usual change of a still head's apparent pose between volumes.
FAINT_MM = 0.3  # Eddy currents weaker than this cannot be told from errors of the prediction.
REACH_MM = 80.0  # Strains are compared with shifts at this distance from the centre.
WINDOW = 64


class Sighting(NamedTuple):
    """A weighted volume's pose and strains against its prediction, and the same of its gradient."""

    parameters: np.ndarray
    gradient: np.ndarray


def _response(gradients: np.ndarray, values: np.ndarray, prior_mm: float) -> np.ndarray:
    """The displacement per unit gradient, from successive differences, of which moves are rare
    outliers. Cauchy weights, narrowed step by step so that the eddy currents are no outlier."""
    x, y = np.diff(gradients, axis=0), np.diff(values)
    response, ridge = np.zeros(3), np.eye(3) / prior_mm**2
    for power in (0, 0.3, 0.6, 1, 1):
        scale = JITTER_MM**power * max(prior_mm, JITTER_MM) ** (1 - power)
        weighted = x.T / (scale**2 + (y - x @ response) ** 2)
        response = np.linalg.solve(weighted @ x + ridge, weighted @ y)
    return response


def head_pose(sightings: dict[int, Sighting], ordinal: int) -> np.ndarray:
    """The pose in one of a scan's weighted volumes, without the eddy currents' share."""
    ordinals = list(sightings)[-WINDOW:]
    parameters = np.array([sightings[n].parameters for n in ordinals])
    gradients = np.array([sightings[n].gradient for n in ordinals])
    poses, strains, at = (
        parameters[:, :RIGID],
        REACH_MM * parameters[:, RIGID:],
        ordinals.index(ordinal),
    )
    # The first has nothing to be measured against.
    power = np.median(strains[1:] ** 2, axis=0) / 0.455
    along_j, along_i = power[0] + power[1], power[3] + power[5]

    # The fit splits an in-plane shear evenly between the axes and calls the rest a rotation.
    if len(ordinals) > 4 and max(along_j, along_i) > 4 * min(along_j, along_i) + FAINT_MM**2:
        poses[:, 3] += np.sign(along_j - along_i) * (strains[:, 2] + strains[:, 4]) / (2 * REACH_MM)
    turn_mm = HEAD_RADIUS_MM * poses[:, 3]
    pose = poses[at].copy()
    pose[3] -= (
        gradients[at] @ _response(gradients, turn_mm, np.sqrt(power[2]) / 2 + 0.01) / HEAD_RADIUS_MM
    )
    for axis, strength in (1, along_j), (2, along_i):
        prior_mm = np.sqrt(4 * strength + FAINT_MM**2)
        pose[axis] -= gradients[at] @ _response(gradients, poses[:, axis], prior_mm)
    return pose


def drift(pose: np.ndarray, applied: np.ndarray) -> np.ndarray:
    """What a volume keeps of its pose beyond doubt. Noting it stops the reference from creeping."""
    size = size_mm(pose)
    return STILL if applied.any() or size < JITTER_MM else pose * (1 - JITTER_MM / size)
