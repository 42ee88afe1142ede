"""What is still unknown after the volumes so far, and what would tell the most."""

import math
from functools import cache

import numpy as np

from rtdmri_server.models import harmonics, qball, tensor
from rtdmri_server.models.kalman import SharedGain
from rtdmri_server.models.signal import Weighting

CANDIDATES = harmonics.hemisphere(600)
LONGEST_FORECAST = 100_000


@cache
def _candidate_harmonics(order: int) -> np.ndarray:
    return harmonics.basis(CANDIDATES, order)


class Design:
    """The covariances of the unweighted filters, which depend on the encodings alone."""

    def __init__(self, qball_order: int | None) -> None:
        self.tensor = tensor.TensorDesign()
        self._order = qball_order or 4
        self._harmonics = SharedGain(qball.penalty(self._order))
        self._has_qball = qball_order is not None
        self.baselines = self.tensor_volumes = self.qball_volumes = 0

    def add(self, weighting: Weighting) -> None:
        if weighting.for_tensor:
            self.tensor.add(weighting)
        if weighting.baseline:
            self.baselines += 1
            return
        self.tensor_volumes += weighting.for_tensor
        if weighting.for_qball:
            self.qball_volumes += 1
            self._harmonics.observe(harmonics.basis(np.array(weighting.direction), self._order))

    def next_direction(self) -> tuple[float, float, float]:
        """The one that lowers the trace of P most: the tensor's at first, then the Q-ball's."""
        if self._has_qball and self.tensor.determined:
            rows, covariance = _candidate_harmonics(self._order), self._harmonics.covariance
        else:
            rows = tensor.design_row(self.tensor.highest_b or 1, CANDIDATES)
            covariance = self.tensor.gain.covariance
            # A prior of the size of real tensors, or every unmeasured direction would tie.
            covariance = np.linalg.inv(np.linalg.inv(covariance) + 0.1 * np.eye(len(covariance)))
        spread = rows @ covariance
        x, y, z = CANDIDATES[np.argmax((spread**2).sum(1) / (1 + (spread * rows).sum(1)))].tolist()
        return x, y, z


def volumes_to_target(error: float, target: float, used: int, acquired: int) -> int:
    """How many more volumes, if the error falls as 1/√used and the same share of them is used."""
    if error <= target or not used:
        return 0
    return math.ceil(min(((error / target) ** 2 - 1) * acquired, LONGEST_FORECAST))
