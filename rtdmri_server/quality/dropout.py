"""Finds slices that lost signal, or that a spike in k-space covered with stripes.

Each test compares a slice with its prediction, and asks how unusual the result is among the
volume's other slices, among its neighbours, and for that slice in other volumes.
"""

from typing import NamedTuple

import numpy as np

from rtdmri_server.quality.cells import Reduced
from rtdmri_server.quality.comparison import LEAST_CELLS, Comparison
from rtdmri_server.quality.predictor import Prediction

LEAST_LOSS = 0.12  # Of the true signal.
SLIVER, SLIVER_LOSS = 0.08, 0.22
SERIOUS_LOSS = 0.3
LEAST_DIMMING = 0.02  # Of the magnitude, in which the noise floor hides part of a loss.
LEAST_VOLUME_LOSS = 0.25
LEAST_ROUGHENING = 0.18
LEAST_BLIND_LOSS = 0.24  # Against a prediction of another contrast.
NEIGHBOURHOOD = 5
SMOOTHING = 1.3  # The cells overlap, which makes a mean this much less certain.
SIGMAS = 4.0
MAD_TO_SD = 1.4826


class Findings(NamedTuple):
    """The slices of one volume. What could not be judged is NaN."""

    bad: np.ndarray
    level: float  # The brightness of most slices, as a multiple of the prediction.
    deviation: np.ndarray  # ln of each slice's brightness over that.
    roughness: np.ndarray  # ln of the mean difference between neighbouring pixels.


def _local(values: np.ndarray) -> np.ndarray:
    """Each value less the median of the five around it."""
    if len(values) < NEIGHBOURHOOD:
        return np.zeros_like(values)
    padded = np.concatenate([values[2:0:-1], values, values[-2:-4:-1]])
    return values - np.sort([padded[n : n + len(values)] for n in range(NEIGHBOURHOOD)], axis=0)[2]


def _spread(values: np.ndarray) -> np.ndarray:
    """A robust standard deviation about zero, down the first axis, leaving out NaN."""
    ordered = np.sort(np.abs(values), axis=0)
    middle = np.isfinite(ordered).sum(axis=0, keepdims=True) // 2
    return MAD_TO_SD * np.nan_to_num(np.take_along_axis(ordered, middle, axis=0)[0])


def _spikes(roughness: np.ndarray, peers: list[Findings], dark: np.ndarray) -> np.ndarray:
    if not peers:
        return _local(roughness) > 2 * LEAST_ROUGHENING
    usual = np.sort([peer.roughness for peer in peers], axis=0)[(len(peers) - 1) // 2]
    excess = roughness - usual
    if dark.all():
        return dark
    excess -= np.sort(excess[~dark])[int(0.4 * np.count_nonzero(~dark))]
    limit = max(
        LEAST_ROUGHENING,
        1.5 * SIGMAS * float(_spread(excess[~dark])) * (len(excess) >= NEIGHBOURHOOD),
    )
    # A move brings rough and smooth slices to other places, but never singles one out.
    return (excess > limit) & ((_local(roughness) > 0.7 * limit) | (len(excess) < NEIGHBOURHOOD))


def _lost_everywhere(level: float, peers: list[Findings], baseline: bool) -> bool:
    """Whether the whole volume is too dark. A lasting change of gain stops counting as that."""
    if len(peers) < (1 if baseline else 4):
        return False
    levels = np.log([max(peer.level, 1e-30) for peer in peers])
    usual = np.median(levels[-3:])
    limit = max(-np.log(1 - LEAST_VOLUME_LOSS), 2 * SIGMAS * float(_spread(levels - usual)))
    return bool(np.log(max(level, 1e-30)) < usual - limit)


def _dimming(loss: float, signal: np.ndarray) -> np.ndarray:
    """The fall of ln M with a loss of true signal, where `signal` is its share of M²."""
    return -0.5 * np.log1p(signal * ((1 - loss) ** 2 - 1))


def _limit(
    values: np.ndarray, past: np.ndarray, error: np.ndarray, signal: np.ndarray
) -> np.ndarray:
    """How far below zero each slice's value may lie."""
    spread = error
    if len(values) >= NEIGHBOURHOOD:
        # The 30th percentile of a normal deviation's size is 0.385.
        spread = np.maximum(spread, np.sort(np.abs(values))[int(0.3 * len(values))] / 0.385)
    if len(past) >= 4:
        spread = np.maximum(spread, _spread(past))
    # Where a serious loss would only just show, more false alarms are worth their price.
    serious = _dimming(SERIOUS_LOSS, signal)
    bold = np.where(serious > 3 * spread, np.maximum(0.65 * serious, 2.8 * spread), np.inf)
    least = np.maximum(_dimming(LEAST_LOSS, signal), LEAST_DIMMING)
    return np.maximum(least, np.minimum(SIGMAS * spread, bold))


def _logarithm(roughness: np.ndarray) -> np.ndarray:
    return np.log(roughness + 1e-3 * roughness.max() + 1e-30)


def without_prediction(reduced: Reduced) -> Findings:
    """All that can be said of a scan's first volume."""
    roughness = _logarithm(reduced.roughness)
    return Findings(
        _spikes(roughness, [], np.zeros(len(roughness), bool)),
        reduced.scale,
        np.full((2, len(roughness)), np.nan),
        roughness,
    )


def find_bad_slices(
    comparison: Comparison,
    reduced: Reduced,
    prediction: Prediction,
    peers: list[Findings],
    areas: np.ndarray,
    slack_mm: float,
) -> Findings:
    """`peers` are other volumes of the same shell, oldest first.

    `areas` is the brain in each slice, over that in the fullest, and `slack_mm` how far across the
    slices the prediction may lie from its right place.
    """
    uncertainty, baseline = prediction.uncertainty, prediction.sources[0].contrast.baseline
    scale, roughness = reduced.scale, _logarithm(reduced.roughness)
    bad, deviation = np.zeros(len(roughness), bool), np.full((2, len(roughness)), np.nan)
    judged = (comparison.cells >= LEAST_CELLS) & (comparison.pp > 1e-4 * comparison.cells)
    if not judged.any():
        return Findings(bad, scale, deviation, roughness)
    slices = Comparison(*(sums[judged] for sums in comparison))
    logs = np.log(np.maximum(slices.gain, 1e-3))
    floor = prediction.floor()
    signal = np.clip(1 - floor**2 * slices.cells / slices.pp, 0, 1)
    if peers and min(floor, reduced.floor) > 0:
        # The noise floor stays where it is when the brain's brightness changes with direction.
        logs -= (1 - signal) * np.clip(np.log(reduced.floor / floor), -0.3, 0.3)
    several = len(logs) >= NEIGHBOURHOOD
    # The level is that of the brighter slices, in case half have dropped out.
    bright = np.sort(logs)[int(0.7 * len(logs))]
    usual = np.median(logs[logs >= bright - (0.15 if several else 0.05)])
    off = logs - usual
    level, local = scale * float(np.exp(usual)), _local(off)

    deviation[:, judged] = off / uncertainty, local / uncertainty

    misfit = np.sqrt(slices.misfit / slices.cells)
    noise = SMOOTHING * misfit / np.sqrt(slices.pp) / np.exp(np.maximum(logs, usual))
    error = np.hypot(noise, slack_mm * slices.steepness)
    if peers:
        # In a sliver of brain, one fibre tract or one beat of the pulse sways the whole slice.
        sliver = SLIVER_LOSS * np.clip(2 - areas[judged] / SLIVER, 0, 1)
        past = np.array([peer.deviation for peer in peers]).transpose(1, 0, 2)[:, :, judged]
        wide, narrow = (
            np.maximum(_limit(values, earlier * uncertainty, error, signal), sliver)
            for values, earlier in zip((off, local), past, strict=True)
        )
        # A poor prediction errs smoothly from slice to slice, unlike most dropouts.
        alone = (local < -narrow) & (off < -0.7 * narrow)
        dark = alone | (off < -wide * (1 if len(peers) >= 4 else 2))
    else:
        dark = local < -np.maximum(LEAST_BLIND_LOSS, 2 * SIGMAS * error)
        # At the ends of the brain, another contrast cannot tell a dropout from a change of tissue.
        dark &= areas[judged] > 0.25
        dark &= _local(np.log(slices.oo / slices.cells + 1e-9)) / 2 < -0.7 * LEAST_BLIND_LOSS
    striped = (local > 0.15) & (_local(np.log(misfit + 1e-6)) > np.log(2))
    bad[judged] = dark | _lost_everywhere(level, peers, baseline)
    bad |= _spikes(roughness, peers, bad)
    bad[judged] |= striped
    return Findings(bad, level, deviation, roughness)
