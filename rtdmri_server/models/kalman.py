"""The Kalman filter of a linear model whose observations all have the same variance.

The gain then depends on the design rows alone, so it is computed once for all voxels, in float64.
A voxel only needs x ← x + k·(y − a·x) (Poupon et al. 2008, eq. 11).
"""

from typing import NamedTuple

import numpy as np

from rtdmri_server.jit.compile import kernel
from rtdmri_server.jit.lanes import WIDTH, aligned, block, splat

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


@kernel
def update(
    state: np.ndarray,
    observations: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    innovation: np.ndarray,
) -> None:
    """Take in observations (blocks + 1, n, 16), with a row and a gain for each of the n.

    `innovation` (blocks + 1, 2, 16) receives ν and k·x from before the last of them.
    """
    for index in range(len(state) - 1):
        x, y, out = block(state, index), block(observations, index), block(innovation, index)
        for step in range(len(rows)):
            nu, along_gain = y[step], splat(0)
            for j in range(rows.shape[1]):
                nu -= x[j] * rows[step, j]
                along_gain += x[j] * gains[step, j]
            for j in range(rows.shape[1]):
                x[j] += nu * gains[step, j]
            out[0], out[1] = nu, along_gain


class SharedFilter:
    """The gain, and the state of some blocks, with `spare` components after the coefficients."""

    def __init__(self, blocks: int, precision: np.ndarray, spare: int = 0) -> None:
        self.gain = SharedGain(precision)
        self.state = aligned(blocks, len(precision) + spare, WIDTH)
        self.innovation = aligned(blocks, 2, WIDTH)

    def observe(self, observations: np.ndarray, *rows: np.ndarray) -> Gain:
        """Returns the gain of the last row."""
        steps = [self.gain.observe(row) for row in rows]
        design, gains = np.array([s.row for s in steps]), np.array([s.gain for s in steps])
        update(self.state, observations, design, gains, self.innovation)
        return steps[-1]
