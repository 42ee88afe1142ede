"""Tells the head's pose from the apparent one, which eddy currents have a share in.

Eddy currents shift, stretch and shear a weighted volume along the phase-encoding axis, in
proportion to its gradient. Stretch and shear show in the volume itself, and reveal that axis. The
shift is just like a move, but for its following the gradient from volume to volume.
"""

from typing import NamedTuple

import numpy as np

from rtdmri_server.quality.geometry import HEAD_RADIUS_MM, RIGID, STILL, size_mm

JITTER_MM = 0.2  # Usual error of a still head's apparent pose.
CREEP_MM = 0.03  # How far a still head wanders from one volume to the next.
FAINT_MM = 0.1  # Eddy currents this weak are expected even where no strain shows them.
REACH_MM = 80.0  # A strain comes with a shift about as large as it is this far from the centre.
LINGERING, DECAY = 0.03, 0.6  # The share of their variance that outlasts a volume, and its decay.
WINDOW = 40


class Sighting(NamedTuple):
    """A weighted volume's pose, strains and gradient, each less that of its prediction."""

    parameters: np.ndarray
    gradient: np.ndarray
    error_mm: float


def _eddy_share(
    gradients: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    jolts: np.ndarray,
    priors: np.ndarray,
) -> np.ndarray:
    """The part of each row of displacements, one for each prior, that follows the gradient.

    The rest is noise and the head's position, a random walk whose steps are mostly nil. Their
    variances start from `jolts` and are learnt in a few rounds of reweighting. All are in mm².
    """
    order = np.arange(len(gradients))
    eddy = gradients @ gradients.T + LINGERING * (DECAY**order)[np.abs(order[:, None] - order)]
    known = priors[:, None, None] * eddy
    known[:, order, order] += noise
    earlier = np.minimum.outer(order, order)
    variances = jolts + 0.5 + 0.3 * np.diff(values, prepend=0) ** 2
    for _ in range(4):
        covariance = known + variances.cumsum(1).take(earlier, axis=1)
        weights = np.linalg.solve(covariance, values[..., None])[..., 0]
        steps = variances * weights[:, ::-1].cumsum(1)[:, ::-1]
        variances = jolts + CREEP_MM**2 + 2 * steps**2
    return priors[:, None] * (weights @ eddy)


def _eddy_power(gradients: np.ndarray, strains: np.ndarray) -> np.ndarray:
    """The variance per unit gradient of each strain, less what a poor prediction would explain."""
    spare = len(strains) - 3
    energy = max(float(np.sum(gradients**2)), 1e-6) / 3
    total = np.sum(strains**2, axis=0)
    if spare < 2:
        return total / energy
    misfit = np.sum((strains - gradients @ np.linalg.lstsq(gradients, strains)[0]) ** 2, axis=0)
    explained = 1 - misfit / (total + 1e-12)
    return explained**2 * np.maximum(total - misfit * len(strains) / spare, 0) / energy


def head_pose(sightings: dict[int, Sighting], ordinal: int) -> np.ndarray:
    """The pose in one of a scan's weighted volumes, without the eddy currents' share."""
    ordinals = list(sightings)[-WINDOW:]
    columns = zip(*(sightings[n] for n in ordinals), strict=True)
    parameters, gradients, errors = map(np.array, columns)
    arcs = np.repeat([1, HEAD_RADIUS_MM], 3)
    poses, strains = parameters[:, :RIGID] * arcs, parameters[:, RIGID:] * REACH_MM
    power = _eddy_power(gradients[1:], strains[1:])
    along_j, along_i = power[0] + power[1], power[3] + power[5]

    # The fit splits an in-plane shear evenly between the axes and calls the rest a rotation.
    if len(ordinals) > 5 and abs(along_j - along_i) > 0.6 * (along_j + along_i) + FAINT_MM**2:
        shear = (strains[:, 2] + strains[:, 4]) * HEAD_RADIUS_MM / REACH_MM
        poses[:, 3] += np.sign(along_j - along_i) * shear / 2

    # Eddy currents leave the other three components alone, so a change in those is a move.
    jolts = np.sum(np.diff(poses[:, [0, 4, 5]], axis=0, prepend=0) ** 2, axis=1)
    jolts = np.maximum(jolts - 2 * JITTER_MM**2 - 8 * errors**2, 0)
    jolts[0] = poses[0] @ poses[0]
    at = ordinals.index(ordinal)
    pose = poses[at].copy()
    priors = np.array([along_j + FAINT_MM**2, along_i + FAINT_MM**2, power[2] / 2])
    noise = errors**2 + JITTER_MM**2 + 0.005 * priors[:, None]
    pose[1:4] -= _eddy_share(gradients, poses[:, 1:4].T, noise, jolts, 1.5 * priors)[:, at]
    return pose / arcs


def drift(pose: np.ndarray, applied: np.ndarray) -> np.ndarray:
    """What a volume keeps of its pose beyond doubt. Noting it stops the reference from creeping."""
    size = size_mm(pose)
    return STILL if applied.any() or size < JITTER_MM else pose * (1 - JITTER_MM / size)
