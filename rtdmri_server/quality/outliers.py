"""Robust statistics of a value per slice."""

import numpy as np
from numpy.typing import ArrayLike

NEIGHBOURHOOD = 5  # Fewer slices than this say nothing about each other.
MAD_TO_SD = 1.4826


def median(values: ArrayLike) -> float:
    """As `np.median`, whose overhead is ten times the work for so few values."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def against_neighbours(values: np.ndarray) -> np.ndarray:
    """Each value less the median of the five around it."""
    if len(values) < NEIGHBOURHOOD:
        return np.zeros_like(values)
    padded = np.concatenate([values[2:0:-1], values, values[-2:-4:-1]])
    return values - np.sort([padded[n : n + len(values)] for n in range(NEIGHBOURHOOD)], axis=0)[2]


def spread(values: np.ndarray) -> np.ndarray:
    """A standard deviation about zero, from the median size down the first axis, without NaN."""
    ordered = np.sort(np.abs(values).reshape(len(values), -1), axis=0)
    middle = ordered[np.isfinite(ordered).sum(axis=0) // 2, np.arange(ordered.shape[1])]
    return MAD_TO_SD * np.fmax(middle, 0).reshape(values.shape[1:])


def spread_of_best(values: np.ndarray) -> float:
    """The same from the smallest 30%, which holds when most of the slices are bad."""
    if len(values) < NEIGHBOURHOOD:
        return 0.0
    return float(np.sort(np.abs(values))[int(0.3 * len(values))] / 0.385)
