"""The diffusion tensor as a Kalman filter on ln S = ln S₀ − b·gᵀDg (Casaseca et al. 2012).

The state is five orthonormal trace-free components of D, then MD, both in µm²/ms, then ln S₀, so a
baseline is an observation like any other. Weights differ from voxel to voxel, and the filter runs
in information form, J += w·aᵀa and h += w·y·aᵀ, which is stable in float32.
"""

import numpy as np

from rtdmri_server.jit.blocks import Blocks, allocate
from rtdmri_server.jit.compile import kernel
from rtdmri_server.jit.functions import clamp, exp, log
from rtdmri_server.jit.lanes import block, local, maximum, prefetch, splat, where
from rtdmri_server.jit.matrices import at, backward, dot, forward
from rtdmri_server.models.anisotropy import fa_error, fa_gradient, factorise
from rtdmri_server.models.kalman import Gain, SharedFilter, SharedGain
from rtdmri_server.models.signal import Signal, Weighting

SIZE, TRIANGLE = 7, 28
TYPICAL_MD = 0.8
DARKEST = 0.002
"""Stands in for a pixel that has no logarithm: about one grey level."""
ISOTROPY = 0.5
"""The prior precision of b·D's trace-free part, where the noise floor is removed."""
ESTIMATE_NOISE = 0.3
"""The variance of Ŝ, as a share of a measurement's."""
MODEL_ERROR = 0.15
"""How far tissue strays from a tensor, in ln S."""

# Rows: the state's six components as tensors xx yy zz xy xz yz.
BASIS = np.zeros((6, 6))
BASIS[0, :3] = np.array([1, -1, 0]) / np.sqrt(2)
BASIS[1, :3] = np.array([-1, -1, 2]) / np.sqrt(6)
BASIS[2:5, 3:] = np.eye(3) / np.sqrt(2)
BASIS[5, :3] = 1


def design_row(b: float, direction: np.ndarray | tuple[float, float, float]) -> np.ndarray:
    """(..., 7) for directions (..., 3) and b in ms/µm²."""
    g = np.asarray(direction, float)
    terms = g[..., [0, 1, 2, 0, 0, 1]] * g[..., [0, 1, 2, 1, 2, 2]] * [1, 1, 1, 2, 2, 2]
    return np.concatenate([-b * terms @ BASIS.T, np.ones((*g.shape[:-1], 1))], -1)


class TensorDesign:
    """What the encodings so far can tell about a tensor, whatever the pixels."""

    def __init__(self) -> None:
        self.gain = SharedGain(np.zeros(SIZE))
        self._lowest_b, self.highest_b = np.inf, 0.0

    def add(self, weighting: Weighting) -> tuple[np.ndarray, Gain]:
        row = design_row(weighting.b, weighting.direction)
        self._lowest_b = min(self._lowest_b, weighting.b)
        self.highest_b = max(self.highest_b, weighting.b)
        return row, self.gain.observe(row)

    @property
    def one_shell(self) -> bool:
        """Then S₀ and MD cannot be told apart, even if jitter in b makes it look so."""
        return self._lowest_b > 0.9 * self.highest_b

    @property
    def determined(self) -> bool:
        worst = np.diag(self.gain.covariance)[:6].max() * min(self.highest_b, 1) ** 2
        return not self.one_shell and self.highest_b > 0.05 and bool(worst < 1e4)


class TensorFilter:
    """`state` is (blocks + 1, 8, 16): x, and a precision to compare voxels by, 0 off the mask.

    `information` is J and then h. Its weights leave σ² out, so x has the covariance σ²J⁻¹ for
    whatever σ is believed later.
    """

    def __init__(self, blocks: Blocks, weighted: bool) -> None:
        self.design = TensorDesign()
        self.state = allocate(blocks, SIZE + 1)
        self.information = allocate(blocks, TRIANGLE + SIZE)
        self.prior = np.zeros(3, np.float32)
        """A ridge on D as a share of all the weight, one on its trace-free part over σ², and MD."""
        self._inside = blocks.inside
        self.observation = allocate(blocks, 4)
        """The last y and its weight, then two sums by which `plain_error` corrects σ²J⁻¹."""
        self._unweighted = None if weighted else SharedFilter(len(self.state), np.zeros(SIZE))

    def add(self, weighting: Weighting, signal: Signal) -> None:
        row, gain = self.design.add(weighting)
        determined = self.design.determined
        self.prior[:] = (
            0 if determined else 1e-3,
            ISOTROPY * self.design.highest_b**2 * signal.floor_removed,
            TYPICAL_MD * (self.design.one_shell and not weighting.baseline),
        )
        weighted, doubt = self._unweighted is None, gain.inflation - 1
        _observe(*signal, weighted, self.state, gain.row, doubt, self.observation)
        _update(
            self.information,
            self.observation,
            gain.row,
            self.prior,
            signal.variance,
            self._inside,
            self.state,
        )
        if self._unweighted:
            self._unweighted.observe(self.observation, row)
            if determined:
                self.state[:, :SIZE] = self._unweighted.state


@kernel
def _observe(
    measured: np.ndarray,
    estimate: np.ndarray,
    observed: np.ndarray,
    variance: np.ndarray,
    channels: np.ndarray,
    floor_removed: bool,
    weighted: bool,
    state: np.ndarray,
    row: np.ndarray,
    doubt: float,
    out: np.ndarray,
) -> None:
    """y and its weight. `doubt` is the variance of the prediction over that of a measurement.

    M² − 2nσ² is an unbiased S² at any SNR, but may be negative. Its logarithm is taken to first
    order, at the price of a variance that only a weighted fit can bear. Ŝ shares this volume's
    noise, so near the floor the expansion is about the filter's own prediction instead.
    """
    for index in range(len(out) - 1):
        m, s = block(measured, index)[0], block(estimate, index)[0]
        value, power, result = block(observed, index)[0], s * s, block(out, index)
        if floor_removed and weighted:
            noise, x = block(variance, index)[0], block(state, index)
            floor, predicted = noise * block(channels, index)[0], splat(0)
            for i in range(SIZE):
                predicted += x[i] * row[i]
            spread, point = noise * (power + floor) / (power * power), log(s)
            trust = ESTIMATE_NOISE * spread / ((ESTIMATE_NOISE + doubt) * spread + MODEL_ERROR**2)
            point = maximum(point + trust * clamp(predicted - point, -2, 2), log(0.05 * noise) / 2)
            power = exp(2 * point)
            result[0] = point + clamp(0.5 * (m * m - 2 * floor) / power - 0.5, -1e3, 1e3)
            result[1] = power * (power / (power + floor))
        else:
            if floor_removed:
                value = maximum(value, 0.5 * s)
            result[0], result[1] = log(where(value > 1e-12, value, DARKEST)), power
            # Near the floor, ln M varies less than the weights suppose.
            floor = block(variance, index)[0] * block(channels, index)[0]
            spread = (power + floor) / ((power + 2 * floor) * (power + 2 * floor))
            weight = power if weighted else splat(1)
            result[2] += weight * weight * spread * row[5] ** 2
            result[3] += weight * row[5] ** 2


@kernel
def _update(
    information: np.ndarray,
    observation: np.ndarray,
    row: np.ndarray,
    prior: np.ndarray,
    variance: np.ndarray,
    inside: np.ndarray,
    state: np.ndarray,
) -> None:
    factor, x = local(TRIANGLE), local(SIZE)
    for index in range(len(state) - 1):
        sums, y, out = block(information, index), block(observation, index), block(state, index)
        for i in range(TRIANGLE + SIZE):
            prefetch(block(information, index + 3), i)
        for i in range(SIZE):
            weighted = y[1] * row[i]
            for j in range(i + 1):
                sums[at(i, j)] += weighted * row[j]
            sums[TRIANGLE + i] += weighted * y[0]
            x[i] = sums[TRIANGLE + i]
        factorise(sums, prior[0], block(variance, index)[0] * prior[1], factor)
        x[5] += sums[TRIANGLE - 1] * (prior[0] * prior[2])
        forward(factor, x, SIZE)
        backward(factor, x, SIZE)
        for i in range(SIZE):
            out[i] = clamp(x[i], -1e4, 1e4)
        out[SIZE] = (sums[at(5, 5)] + 1e-12) * block(inside, index)[0]


@kernel
def plain_error(
    state: np.ndarray,
    information: np.ndarray,
    prior: np.ndarray,
    observation: np.ndarray,
    variance: np.ndarray,
    error: np.ndarray,
) -> None:
    """FA's standard error for the state as it is."""
    factor, gradient = local(TRIANGLE), local(SIZE)
    for index in range(len(state) - 1):
        x, noise = block(state, index), block(variance, index)[0]
        factorise(block(information, index), prior[0], noise * prior[1], factor)
        fa_gradient(x, gradient)
        forward(factor, gradient, SIZE)
        spread, weight = block(observation, index)[2], block(observation, index)[3]
        noise *= where(
            weight > 0, spread / weight * block(information, index)[at(5, 5)] / weight, 1
        )
        block(error, index)[0] = fa_error(x, dot(gradient, gradient, SIZE) * noise)
