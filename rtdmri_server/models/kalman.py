"""The Kalman filter of a linear model whose observations all have the same variance.

The gain then depends on the design rows alone, so it is computed once for all voxels, in float64.
A voxel only needs x ← x + k·(y − a·x) (Poupon et al. 2008, eq. 11).
"""

from typing import NamedTuple

import numpy as np

VAGUE = 1e-6
"""The precision of a prior that says nothing."""


class Gain(NamedTuple):
    row: np.ndarray
    gain: np.ndarray
    inflation: float
    """The variance of the innovation over that of the noise."""


class SharedGain:
    """Starts from x = 0 and a diagonal prior precision, which carries any regularisation."""

    def __init__(self, precision: np.ndarray) -> None:
        self._prior = np.diag(np.asarray(precision, float) + VAGUE)
        self._design = np.zeros_like(self._prior)
        self.covariance = np.linalg.inv(self._prior)

    def observe(self, row: np.ndarray) -> Gain:
        inflation = 1 + float(row @ self.covariance @ row)
        # Inverting the information afresh keeps rounding from building up over a long scan.
        self._design += np.outer(row, row)
        self.covariance = np.linalg.inv(self._prior + self._design)
        gain = self.covariance @ row
        return Gain(row.astype(np.float32), gain.astype(np.float32), inflation)

    @property
    def noise(self) -> np.ndarray:
        """The covariance of x due to noise of unit variance, without the prior's share."""
        return self.covariance @ self._design @ self.covariance
