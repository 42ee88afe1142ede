"""σ and n from the air around the head, if that air behaves like noise.

Without signal, M² has a gamma distribution of shape n and scale 2σ². Scanners zero the air, round
it to a few grey levels, or fill it with ghosts, so each property of that distribution is tested.
"""

from typing import NamedTuple

import numpy as np

TILE = 8
FEWEST_TILES, MOST_TILES = 30, 600


class Air(NamedTuple):
    sigma: float
    channels: float


def air_tiles(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """M² in squares that hold neither brain nor scalp, a row for each. Arrays are [k, j, i]."""
    step = max(image.size // (4 * MOST_TILES * TILE**2), 1)

    def tiles(array: np.ndarray) -> np.ndarray:
        rows, columns = array.shape[1] // TILE, array.shape[2] // TILE
        cut = array[::step, : rows * TILE, : columns * TILE]
        cut = cut.reshape(len(cut), rows, TILE, columns, TILE)
        return cut.swapaxes(2, 3).reshape(-1, TILE**2)

    power = tiles(image)[~tiles(mask).any(1)].astype(float) ** 2
    if not len(power):
        return power
    levels = power.mean(1)
    power = power[levels <= 1.7 * np.percentile(levels, 25)]
    # A sliver of scalp hardly moves a tile's mean, but it makes the tile's pixels unlike.
    for statistic in np.std, np.mean, np.std:
        values = statistic(power, 1)
        low, middle = np.percentile(values, [10, 40])
        power = power[values <= middle + 5 * (middle - low)]
    return power


def measure_air(image: np.ndarray, mask: np.ndarray) -> Air | None:
    """None when there is too little air, or it is not noncentral-χ noise."""
    power = air_tiles(image, mask)
    if len(power) < FEWEST_TILES or np.mean(power == 0) > 0.02 or len(np.unique(power[:20])) < 12:
        return None
    levels = power.mean(1, keepdims=True)
    # Against its own tile's mean, so that a σ which drifts over the image does not lower n.
    excess = power / levels - 1
    variance = float(np.mean(excess**2))
    if not 1 / 128 < variance < 1.25:
        return None
    channels = (1 - (1 + variance) / TILE**2) / variance
    skewness = np.mean(excess**2 * excess) / variance**1.5
    unevenness = np.var(levels / levels.mean()) * TILE**2 * channels
    if abs(skewness * np.sqrt(channels) / 2 - 1) > 0.3 or unevenness > 8:
        return None
    channels = max(channels, 1.0)
    return Air(float(np.sqrt(levels.mean() / (2 * channels))), channels)
