"""Gradient tables for phantoms."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from rtdmri_protocol.messages import Encoding

BASELINE = Encoding(kind="baseline", b=0.0, direction=(0.0, 0.0, 0.0))


@cache
def uniform_directions(count: int) -> np.ndarray:
    """(count, 3) axes spread by electrostatic repulsion, each next one far from those before."""
    n = np.arange(count) + 0.5
    z, azimuth = n / count, n * np.pi * (3 - np.sqrt(5))
    g = np.stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], 1)
    # Beyond a few hundred directions the spiral is even enough as it is.
    for step in np.geomspace(0.3, 0.003, 120 if 1 < count <= 300 else 0) / np.sqrt(count):
        minus, plus = _inverse_distances(g)
        force = (plus**3 - minus**3) @ g
        force -= g * np.sum(force * g, 1, keepdims=True)
        g = g + step * force / (np.abs(force).max() + 1e-12)
        g /= np.linalg.norm(g, axis=1, keepdims=True)
    energy = np.add(*_inverse_distances(g))
    order, total = [], np.zeros(count)
    for _ in range(count):
        order.append(int(total.argmin()))
        total += energy[order[-1]]
        total[order[-1]] = np.inf
    g = g[order]
    g.flags.writeable = False
    return g


def _inverse_distances(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1/|gᵢ − gⱼ| and 1/|gᵢ + gⱼ|, with zero diagonals."""
    cosines = g @ g.T
    np.fill_diagonal(cosines, 0)
    others = 1 - np.eye(len(g))
    return others / np.sqrt(2 - 2 * cosines), others / np.sqrt(2 + 2 * cosines)


def make_table(bvals: ArrayLike, directions: ArrayLike) -> tuple[Encoding, ...]:
    """A table from b-values and (n, 3) scanner directions; a zero of either is a baseline."""
    table = []
    for b, g in zip(np.asarray(bvals, float), np.asarray(directions, float), strict=True):
        length = np.linalg.norm(g)
        if b == 0 or length == 0:
            table.append(BASELINE)
        else:
            table.append(Encoding(kind="weighted", b=b, direction=tuple(g / length)))
    return tuple(table)


def shell_table(
    directions: int, b: float | Sequence[float] = 1000, baselines: Sequence[int] = (0,)
) -> tuple[Encoding, ...]:
    """`directions` weighted volumes, which take the b-values in turn, and baselines at indices."""
    table = list(make_table(np.resize(b, directions), uniform_directions(directions)))
    for index in sorted(baselines):
        table.insert(index, BASELINE)
    return tuple(table)
