"""A tiny awkward scan, and the papers' equations in plain NumPy. Images are [i, j, k]."""

from dataclasses import replace

import numpy as np
from dipy.reconst.shm import real_sh_tournier
from scipy import ndimage
from scipy.special import eval_legendre

from rtdmri_simulator.phantoms import axial_tensor, from_tensors, shell_table

SIGMA, CHANNELS = 30.0, 2.0
NOISE = {"sigma": SIGMA, "channels": CHANNELS}
SHAPE = (19, 7, 8)
MASK = np.ones(SHAPE, bool)
MASK[:3, :2] = MASK[9, 3, 4] = False


def two_bundles(directions=12, b=1500, baselines=(0,)):
    """(recording, volumes): an edge between two bundles, under a ramp of S₀."""
    i, _, k = np.indices(SHAPE)
    axes = np.where((i + k < 13)[..., None], (1.0, 0, 0), (0, 0.6, 0.8))
    table = shell_table(directions, b, baselines)
    tensors, s0 = axial_tensor(axes, 1.5e-3, 0.4e-3), 700 + 20.0 * i
    recording = from_tensors(tensors, s0, table=table, sigma=SIGMA, channels=CHANNELS).recording
    volumes = list(recording.volumes)
    return replace(recording, volumes=volumes), np.array(volumes, float)


def local_mean(image):
    return ndimage.uniform_filter(image, 5, mode="nearest")


def lmmse(image, mean=local_mean, variance=SIGMA**2, floor=CHANNELS * SIGMA**2):
    second = mean(image**2)
    spread = np.maximum(mean(image**4) - second**2, 1e-9)
    gain = 1 - 4 * variance * np.maximum(second - floor, floor) / spread
    power = second - 2 * floor + np.clip(gain, 0, 1) * (image**2 - second)
    return np.sqrt(np.maximum(power, variance / 4))


def sh_rows(directions, order):
    """DIPY's harmonics in the MRtrix3 basis, and their degrees."""
    x, y, z = np.atleast_2d(directions).T
    rows, _, degrees = real_sh_tournier(order, np.arccos(z), np.arctan2(y, x), legacy=False)
    return rows, degrees


def smoothing(degrees):
    return np.diag(0.006 * (degrees * (degrees + 1.0)) ** 2 + 1e-6)


def clamped(e):
    """Brion 2013, 3.25."""
    e, knee = np.clip(e, 0, 1), 0.002
    low, high = knee / 2 + e**2 / (2 * knee), 1 - knee / 2 - (1 - e) ** 2 / (2 * knee)
    return np.select([e < knee, e > 1 - knee], [low, high], e)


def to_odf(coefficients, degrees, model):
    funk = eval_legendre(degrees, 0)
    if model == "aqbi":
        return coefficients * 2 * np.pi * funk
    odf = coefficients * -degrees * (degrees + 1) * funk / (8 * np.pi)
    odf[..., 0] = 0.5 / np.sqrt(np.pi)
    return odf


def tensor_rows(table):
    """For xx yy zz xy xz yz in µm²/ms, and ln S₀."""
    x, y, z = np.array([row.direction for row in table]).T
    terms = np.array([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    return np.c_[(terms * [-row.b / 1000 for row in table]).T, np.ones(len(table))]


def weighted_fit(rows, y, weights, prior=0.0):
    """`y` and `weights` are (volumes, voxels); the prior is scaled by each voxel's mean weight."""
    weights = weights / weights.mean(0)
    information = np.einsum("nv,ni,nj->vij", weights, rows, rows, optimize=True) + prior
    return np.linalg.solve(information, ((weights * y).T @ rows)[..., None])[..., 0]
