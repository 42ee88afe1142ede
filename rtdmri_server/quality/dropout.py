"""Finds slices that lost signal, or that a spike in k-space covered with stripes.

Each test compares a slice with its prediction, and asks how unusual the result is among the
volume's other slices, among its neighbours, and for that slice in other volumes.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rtdmri_server.quality.cells import Reduced
from rtdmri_server.quality.comparison import Comparison

LEAST_LOSS = 0.12  # Of the true signal.
LEAST_DIMMING = 0.025  # Of the magnitude, in which the noise floor hides part of a loss.
LEAST_VOLUME_LOSS = 0.25
LEAST_ROUGHENING = 0.18
LEAST_BLIND_LOSS = 0.24  # Against a prediction of another contrast.
NEIGHBOURHOOD = 5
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
    return values - ndimage.median_filter(values, 5, mode="mirror")


def _spread(values: np.ndarray) -> np.ndarray:
    """A robust standard deviation about zero, down the first axis, leaving out NaN."""
    ordered = np.sort(np.abs(values), axis=0)
    middle = np.isfinite(ordered).sum(axis=0, keepdims=True) // 2
    return MAD_TO_SD * np.nan_to_num(np.take_along_axis(ordered, middle, axis=0)[0])


def _spikes(roughness: np.ndarray, peers: list[Findings]) -> np.ndarray:
    if not peers:
        return (_local(roughness) > 2 * LEAST_ROUGHENING) & (len(roughness) >= 5)
    usual = np.sort([peer.roughness for peer in peers], axis=0)[(len(peers) - 1) // 2]
    excess = roughness - usual
    excess -= np.quantile(excess, 0.4, method="lower")
    limit = max(LEAST_ROUGHENING, 1.5 * SIGMAS * float(_spread(excess)) * (len(excess) >= 5))
    # A move brings rough and smooth slices to other places, but never singles one out.
    return (excess > limit) & ((_local(roughness) > 0.7 * limit) | (len(excess) < 5))


def _lost_everywhere(level: float, peers: list[Findings], baseline: bool) -> bool:
    """Whether the whole volume is too dark. A lasting change of gain stops counting as that."""
    if len(peers) < (1 if baseline else 4):
        return False
    levels = np.log([max(peer.level, 1e-30) for peer in peers])
    usual = np.median(levels[-3:])
    limit = max(-np.log(1 - LEAST_VOLUME_LOSS), 2 * SIGMAS * float(_spread(levels - usual)))
    return bool(np.log(max(level, 1e-30)) < usual - limit)


def _logarithm(roughness: np.ndarray) -> np.ndarray:
    return np.log(roughness + 1e-3 * roughness.max() + 1e-30)


def without_prediction(reduced: Reduced) -> Findings:
    """All that can be said of a scan's first volume."""
    roughness = _logarithm(reduced.roughness)
    return Findings(
        _spikes(roughness, []), reduced.scale, np.full(len(roughness), np.nan), roughness
    )


def find_bad_slices(
    comparison: Comparison,
    reduced: Reduced,
    peers: list[Findings],
    baseline: bool,
    slack_mm: float,
) -> Findings:
    """`peers` are other volumes of the same shell, oldest first.

    `slack_mm` is how far across the slices the prediction may lie from its right place.
    """
    scale, roughness = reduced.scale, _logarithm(reduced.roughness)
    bad, deviation = _spikes(roughness, peers), np.full(len(roughness), np.nan)
    judged = (comparison.cells >= 4) & (comparison.pp > 1e-4 * comparison.cells)
    if not judged.any():
        return Findings(bad, scale, deviation, roughness)
    slices = Comparison(*(sums[judged] for sums in comparison))
    logs = np.log(np.maximum(slices.gain, 1e-3))
    several = len(logs) >= NEIGHBOURHOOD
    # The level is that of the brighter slices, in case half have dropped out.
    bright = np.sort(logs)[int(0.7 * len(logs))]
    usual = np.median(logs[logs >= bright - (0.15 if several else 0.05)])
    off = deviation[judged] = logs - usual
    level, local = scale * float(np.exp(usual)), _local(off) * several

    misfit = np.sqrt(slices.misfit / slices.cells)
    noise = ERR * misfit / np.sqrt(slices.pp) / np.exp(np.maximum(logs, usual))
    error = np.hypot(noise, slack_mm * slices.steepness)
    if peers:
        signal = np.clip(1 - reduced.floor**2 * slices.cells / slices.pp, 0, 1)
        least = np.maximum(-0.5 * np.log1p(signal * ((1 - LEAST_LOSS) ** 2 - 1)), LEAST_DIMMING)
        # The 30th percentile of a normal deviation's size is 0.385.
        spread = np.maximum(error, np.sort(np.abs(off))[int(0.3 * len(off))] / 0.385 * several)
        if len(peers) >= 4:
            spread = np.maximum(spread, _spread(np.array([p.deviation for p in peers]))[judged])
        dark = off < -np.maximum(least, SIGMAS * spread)
        if len(peers) < 4:
            # A poor prediction errs smoothly from slice to slice, unlike a dropout.
            dark = (dark | (off < -2 * least)) & (local < -np.maximum(least, SIGMAS * error)) | (
                off < -np.maximum(3 * least, 2 * SIGMAS * spread)
            )
    else:
        dark = local < -np.maximum(LEAST_BLIND_LOSS, 2 * SIGMAS * error)
        # At the ends of the brain, another contrast cannot tell a dropout from a change of tissue.
        dark &= slices.pp > 0.25 * slices.pp.max()
    striped = (local > 0.15) & (_local(np.log(misfit + 1e-6)) > np.log(2))
    bad[judged] |= dark | striped | _lost_everywhere(level, peers, baseline)
    DEBUG.update(locals())
    return Findings(bad, level, deviation, roughness)


ERR = 2.0
DEBUG: dict = {}
