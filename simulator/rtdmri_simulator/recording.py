"""A scan as the simulator holds it, whether read from files or made up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdmri_protocol.messages import Encoding


class InputError(Exception):
    """Bad input. The message is one sentence: the file or key, the cause and the remedy."""


@dataclass(frozen=True)
class Recording:
    """Volumes indexed [i, j, k], whose true values are `slope * pixels + intercept`.

    `volumes` may load or compute each item on demand. `table` is in scanner RAS+.
    """

    volumes: Sequence[np.ndarray]
    table: tuple[Encoding, ...]
    shape: tuple[int, int, int]
    affine: np.ndarray
    tr_s: float
    slope: float = 1.0
    intercept: float = 0.0
    channels: float | None = None
    description: str = ""
