"""Denoising the tensor filter's state, afresh after each volume.

The state x has the known covariance P. Take the mean μ and covariance Σ of a voxel's neighbours.
Along a direction where they vary λ times as much as noise would, move x towards μ by the share
f = c²/(c² + λ²): fully where there is only noise, hardly at all across anatomy. In matrix form

    δ = P·Im[(Σ/c − iP)⁻¹]·(μ − x)

which needs no eigenvectors, and is no worse conditioned than λ itself. Noise makes δ differ from
voxel to voxel, whereas blur makes it alike in neighbours. So the result is x + δ − ⟨δ⟩.
"""

from collections.abc import Sequence

import numpy as np

from rtdmri_server.jit.blocks import Blocks, allocate
from rtdmri_server.jit.compile import helper, kernel
from rtdmri_server.jit.functions import clamp
from rtdmri_server.jit.lanes import (
    Address,
    Lanes,
    block,
    local,
    maximum,
    minimum,
    shifted,
    splat,
    sqrt,
)
from rtdmri_server.jit.matrices import at, complex_factor, dot, imaginary_solve, invert, multiply
from rtdmri_server.models.anisotropy import fa_error, fa_gradient, factorise
from rtdmri_server.models.tensor import SIZE, TRIANGLE, TensorFilter

STRENGTH = 4.0
"""c: the ratio of local to noise variance at which half of x − μ is removed."""
TAPS = 27


class TensorDenoiser:
    """Needs the state of two slices on either side of those it is asked for."""

    def __init__(self, blocks: Blocks, spacing_mm: Sequence[float], own: slice) -> None:
        self._blocks = blocks
        steps = np.argwhere(np.ones((3, 3, 3))) - 1
        nearness = np.exp(-0.5 * ((steps * spacing_mm / np.min(spacing_mm)) ** 2).sum(1))
        self._nearness = nearness.astype(np.float32)
        # Where f = 1 the result is x − (1 − G)²x for the window G, whose noise these two give.
        response = (
            1
            - np.fft.fftn(np.roll(np.pad(nearness.reshape(3, 3, 3), (0, 5)), -1, (0, 1, 2))).real
            / nearness.sum()
        )
        self._spread = float(np.mean(response**2)), float(np.mean(response**4))
        starts, slices = blocks.starts, len(blocks.starts) - 1
        self._near = starts[max(own.start - 1, 0)], starts[min(own.stop + 1, slices)]
        self._own = starts[own.start], starts[own.stop]
        self._correction = allocate(blocks, SIZE)
        self.state, self.error = allocate(blocks, SIZE), allocate(blocks)

    def filter(self, source: TensorFilter, variance: np.ndarray) -> None:
        """Set `state`, and `error`, the standard error of its FA."""
        shared = source.state, self._blocks, self._nearness
        _correct(
            *shared,
            *self._near,
            source.information,
            source.prior,
            variance,
            STRENGTH,
            *self._spread,
            self._correction,
            self.error,
        )
        _sharpen(*shared, *self._own, self._correction, self.state)


@helper
def _gather(packed: np.ndarray, near: Address, first: int, count: int, out: Address) -> None:
    """out[27·c + tap] ← component first + c of the 27 neighbours, from their blocks' numbers."""
    for row in range(9):
        left, centre = block(packed, near[3 * row]), block(packed, near[3 * row + 1])
        right = block(packed, near[3 * row + 2])
        for c in range(count):
            value, place = centre[first + c], TAPS * c + 3 * row
            out[place] = shifted(left[first + c], value, 15)
            out[place + 1] = value
            out[place + 2] = shifted(value, right[first + c], 1)


@helper
def _look_around(blocks: Blocks, index: int, near: np.ndarray) -> None:
    for row in range(9):
        cell = blocks.cell[index] + (row // 3 - 1) * blocks.plane + (row % 3 - 1) * blocks.row
        for column in range(3):
            near[3 * row + column] = blocks.numbers[np.uint64(cell + column - 1)]


@helper
def _weigh(state: np.ndarray, near: np.ndarray, nearness: np.ndarray, weights: Address) -> Lanes:
    """Gaussian weights, lowered for neighbours whose precision differs, and 1 / their sum.

    Otherwise the noise of fluid, whose signal has decayed, would leak into the tissue beside it.
    """
    _gather(state, near, SIZE, 1, weights)
    own, summed = maximum(weights[TAPS // 2], 1e-30), splat(1e-30)
    for tap in range(TAPS):
        weights[tap] = minimum(weights[tap], own) / maximum(weights[tap], own) * nearness[tap]
        summed += weights[tap]
    return 1 / summed


@helper
def _moments(
    around: Address, weights: Address, scale: Lanes, mean: Address, second: Address
) -> None:
    """The first and second moments of the neighbours, about the voxel's own state."""
    for i in range(SIZE):
        own = around[TAPS * i + TAPS // 2]
        for tap in range(TAPS):
            around[TAPS * i + tap] -= own
    # Rows are taken whole, wasting a few products, so that their sums stay in registers.
    sums = local(8)
    for i in range(SIZE):
        for j in range(SIZE + 1):
            sums[j] = splat(0)
        for tap in range(TAPS):
            weighted = around[TAPS * i + tap] * weights[tap]
            for j in range(SIZE):
                sums[j] += weighted * around[TAPS * j + tap]
            sums[SIZE] += weighted
        for j in range(SIZE):
            if j <= i:
                second[at(i, j)] = sums[j] * scale
        mean[i] = sums[SIZE] * scale


@kernel
def _correct(
    state: np.ndarray,
    blocks: Blocks,
    nearness: np.ndarray,
    first: int,
    last: int,
    information: np.ndarray,
    prior: np.ndarray,
    variance: np.ndarray,
    strength: float,
    second_spread: float,
    fourth_spread: float,
    correction: np.ndarray,
    error: np.ndarray,
) -> None:
    near = np.empty(TAPS, np.uint32)
    around, weights = local(189), local(TAPS)
    real, imaginary, covariance = local(TRIANGLE), local(TRIANGLE), local(TRIANGLE)
    mean, moved, gradient, pulled = local(SIZE), local(SIZE), local(SIZE), local(SIZE)
    for index in range(first, last):
        noise, delta = block(variance, index)[0], block(correction, index)
        factorise(block(information, index), prior[0], noise * prior[1], real)
        invert(real, noise, covariance, SIZE)

        _look_around(blocks, index, near)
        scale = _weigh(state, near, nearness, weights)
        _gather(state, near, 0, SIZE, around)
        _moments(around, weights, scale, mean, real)
        for i in range(SIZE):
            real[at(i, i)] *= 1 + 1e-5  # Definite in spite of rounding.
            for j in range(i + 1):
                real[at(i, j)] = (real[at(i, j)] - mean[i] * mean[j]) * (1 / strength)
                imaginary[at(i, j)] = -covariance[at(i, j)]
        complex_factor(real, imaginary, SIZE)
        imaginary_solve(real, imaginary, mean, SIZE)
        multiply(covariance, mean, moved, SIZE)
        for i in range(SIZE):
            limit = minimum(8 * sqrt(covariance[at(i, i)]), 1e3)
            delta[i] = clamp(moved[i], -limit, limit)
            moved[i] = block(state, index)[i] + delta[i]

        # Along each direction the noise passes through 1 − f·(1 − G)².
        fa_gradient(moved, gradient)
        multiply(covariance, gradient, mean, SIZE)
        plain = dot(gradient, mean, SIZE)
        for i in range(SIZE):
            pulled[i] = mean[i]
        imaginary_solve(real, imaginary, pulled, SIZE)
        multiply(covariance, pulled, gradient, SIZE)
        removed = dot(mean, pulled, SIZE) * (2 * second_spread)
        added = dot(pulled, gradient, SIZE) * fourth_spread
        block(error, index)[0] = fa_error(moved, plain - removed + added)


@kernel
def _sharpen(
    state: np.ndarray,
    blocks: Blocks,
    nearness: np.ndarray,
    first: int,
    last: int,
    correction: np.ndarray,
    out: np.ndarray,
) -> None:
    near = np.empty(TAPS, np.uint32)
    around, weights = local(189), local(TAPS)
    for index in range(first, last):
        _look_around(blocks, index, near)
        scale = _weigh(state, near, nearness, weights)
        _gather(correction, near, 0, SIZE, around)
        for i in range(SIZE):
            blur = splat(0)
            for tap in range(TAPS):
                blur += around[TAPS * i + tap] * weights[tap]
            kept = block(correction, index)[i] - blur * scale
            block(out, index)[i] = block(state, index)[i] + kept
