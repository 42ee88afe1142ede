"""Indices of image quality. Images are [i, j, k], and local moments are taken within a slice."""

import numpy as np
from scipy import ndimage


def _local(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image.astype(float), 1.5, radius=5, axes=(0, 1))


def _covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _local(a.astype(float) * b) - _local(a) * _local(b)


def _agreement(a: np.ndarray, b: np.ndarray, constant: float = 0.0) -> np.ndarray:
    return (2 * a * b + constant) / (a * a + b * b + constant)


def mse(image: np.ndarray, truth: np.ndarray, mask: np.ndarray) -> float:
    return float(np.mean((image - truth)[mask] ** 2, dtype=float))


def ssim(image: np.ndarray, truth: np.ndarray, mask: np.ndarray, peak: float = 255) -> float:
    """Structural similarity: local means, and local covariance against the local variances."""
    brightness = _agreement(_local(image), _local(truth), (0.01 * peak) ** 2)
    constant, spread = (0.03 * peak) ** 2, _covariance(image, image) + _covariance(truth, truth)
    structure = (2 * _covariance(image, truth) + constant) / (spread + constant)
    return float(np.mean((brightness * structure)[mask]))


def qilv(image: np.ndarray, truth: np.ndarray, mask: np.ndarray) -> float:
    """The quality index of local variance: its mean, its spread and its correlation."""
    a, b = _covariance(image, image)[mask], _covariance(truth, truth)[mask]
    alike = _agreement(a.mean(), b.mean()) * _agreement(a.std(), b.std())
    return float(alike * np.corrcoef(a, b)[0, 1])
