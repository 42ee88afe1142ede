"""Deterministic streamlines through a field of up to three fibre directions per voxel.

Each of the eight voxels around a position offers its direction that is closest to the heading,
and the offers are averaged with trilinear weights. They are taken half a step ahead, which makes
the integration second-order at one evaluation a step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtdmri_server.jit.compile import helper, kernel

MAX_INCLUDES = 62

_FA = 9
_MIN_SUPPORT = 0.25
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)

Triple = tuple[np.float32, np.float32, np.float32]


class Field(NamedTuple):
    """What streamlines run through. Row 0 stands for every voxel outside the mask.

    `rows` is int32 [k, j, i] with an empty margin that no step can cross, and positions are
    (i, j, k) in that padded grid.
    """

    rows: np.ndarray
    fibres: np.ndarray  # Per row: three unit vectors in scanner axes, or zeros, and then FA.
    regions: np.ndarray  # Per row: its `region_bits`.
    to_scanner: np.ndarray  # (3, 4)
    to_voxels: np.ndarray  # (3, 3), for directions
    margin: int

    @classmethod
    def build(
        cls,
        mask: np.ndarray,
        affine: np.ndarray,
        directions: np.ndarray,
        fa: np.ndarray,
        regions: np.ndarray,
        step_mm: float,
    ) -> "Field":
        """From `directions` (n, 1 to 3, 3) of any length, `fa` and `regions`, in `mask`'s order."""
        to_voxels = np.linalg.inv(affine[:3, :3])
        margin = int(np.ceil(0.5 + step_mm * np.linalg.norm(to_voxels, axis=1).max())) + 1
        padded = np.pad(mask, margin)
        rows = np.zeros(padded.shape, np.int32)
        rows[padded] = np.arange(1, len(fa) + 1, dtype=np.int32)
        fibres = np.zeros((len(fa) + 1, _FA + 1), np.float32)
        _normalise(np.require(directions, np.float32, "CW"), fibres)
        fibres[1:, _FA] = fa
        to_scanner = np.column_stack([affine[:3, :3], affine[:3] @ [-margin, -margin, -margin, 1]])
        return cls(
            rows,
            fibres,
            np.concatenate([[0], regions], dtype=np.int64),
            np.ascontiguousarray(to_scanner, np.float32),
            np.ascontiguousarray(to_voxels, np.float32),
            margin,
        )


class Rules(NamedTuple):
    """When a streamline ends, and which ones are kept."""

    step_mm: float
    min_cosine: float
    min_fa: float
    min_points: int
    max_points: int
    includes: int


@dataclass(frozen=True)
class Streamlines:
    """Streamline s is `points[offsets[s]:offsets[s + 1]]`, float32 in scanner mm."""

    points: np.ndarray
    offsets: np.ndarray

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.points[start:stop] for start, stop in pairwise(self.offsets))


def region_bits(
    mask: np.ndarray, include: Sequence[np.ndarray], exclude: Sequence[np.ndarray]
) -> np.ndarray:
    """For each voxel of the mask: bit 0 if it is excluded, and bit n if in the nth include."""
    bits = np.zeros(np.count_nonzero(mask), np.int64)
    for bit, region in *((0, region) for region in exclude), *enumerate(include, 1):
        bits[region[mask]] |= 1 << bit
    return bits


def measure(field: Field, rules: Rules, starts: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Trace from each position, and return the streamlines' numbers of points, 0 if rejected.

    The points are only counted, into `density`: int32, an entry for each of the field's rows.
    """
    return _run(field, rules, starts, density, np.empty((0, 3), np.float32))


def trace(field: Field, rules: Rules, starts: np.ndarray, points: int) -> Streamlines:
    """The streamlines from these positions, which `measure` found to have `points` in all."""
    stored = np.empty((points, 3), np.float32)
    sizes = _run(field, rules, starts, np.zeros(len(field.fibres), np.int32), stored)
    offsets = np.concatenate([[0], np.cumsum(sizes[sizes > 0], dtype=np.int64)])
    if offsets[-1] > points:  # Measured on a processor that rounds otherwise.
        return trace(field, rules, starts, offsets[-1])
    return Streamlines(stored[: offsets[-1]], offsets)


def _run(
    field: Field, rules: Rules, starts: np.ndarray, density: np.ndarray, stored: np.ndarray
) -> np.ndarray:
    sizes = np.zeros(len(starts), np.int32)
    path = np.empty((2 * rules.max_points + 1, 3), np.float32)
    visited = np.empty(len(path), np.int32)
    # Arrays that come from another process may be read-only, which would compile a second kernel.
    rows, fibres, regions, to_scanner, to_voxels = (np.require(a, None, "CW") for a in field[:5])
    _trace(
        *(rows, fibres, regions, to_scanner, to_voxels * np.float32(rules.step_mm)),
        *(np.float32(rules.min_cosine), np.float32(rules.min_fa)),
        *(rules.min_points, rules.max_points, 2 ** (rules.includes + 1) - 2),
        *(np.require(starts, np.float32, "CW"), path, visited, sizes, density, stored),
    )
    return sizes


@kernel
def _normalise(directions: np.ndarray, fibres: np.ndarray) -> None:
    for voxel in range(len(directions)):
        for p in range(directions.shape[1]):
            x, y, z = directions[voxel, p, 0], directions[voxel, p, 1], directions[voxel, p, 2]
            length = np.sqrt(x * x + y * y + z * z)
            if 0 < length < np.inf:
                for axis in range(3):
                    fibres[voxel + 1, 3 * p + axis] = directions[voxel, p, axis] / length


@helper
def _moved(at: Triple, matrix: np.ndarray, by: Triple, share: np.float32) -> Triple:
    x, y, z = by[0] * share, by[1] * share, by[2] * share
    return (
        at[0] + matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        at[1] + matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        at[2] + matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )


@helper
def _nearest(rows: np.ndarray, at: Triple) -> np.uint32:
    # Unsigned indices spare numba's test for negative ones.
    i, j, k = np.uint32(at[0] + _HALF), np.uint32(at[1] + _HALF), np.uint32(at[2] + _HALF)
    return np.uint32(rows[k, j, i])


@helper
def _steer(
    rows: np.ndarray,
    fibres: np.ndarray,
    at: Triple,
    heading: Triple,
    min_cosine: np.float32,
    min_fa: np.float32,
) -> tuple[bool, Triple]:
    """Whether a streamline goes on at a position, and in which direction."""
    i, j, k = np.uint32(at[0]), np.uint32(at[1]), np.uint32(at[2])
    u, v, w = at[0] - np.float32(i), at[1] - np.float32(j), at[2] - np.float32(k)
    hx, hy, hz = heading
    sx = sy = sz = fa = support = _ZERO
    for corner in range(8):
        di, dj, dk = np.uint32(corner & 1), np.uint32(corner >> 1 & 1), np.uint32(corner >> 2)
        row = np.uint32(rows[k + dk, j + dj, i + di])
        weight = (u if di else _ONE - u) * (v if dj else _ONE - v) * (w if dk else _ONE - w)
        weight *= fibres[row, _FA]
        x = y = z = cosine = _ZERO
        for p in range(0, _FA, 3):
            a, b, c = fibres[row, p], fibres[row, p + 1], fibres[row, p + 2]
            dot = a * hx + b * hy + c * hz
            if abs(dot) > abs(cosine):
                x, y, z, cosine = a, b, c, dot
        fa += weight
        weight = weight if abs(cosine) >= min_cosine else _ZERO
        support += weight
        weight = np.copysign(weight, cosine)
        sx, sy, sz = sx + weight * x, sy + weight * y, sz + weight * z
    length = np.sqrt(sx * sx + sy * sy + sz * sz)
    goes_on = fa >= min_fa and support >= np.float32(_MIN_SUPPORT) * fa and length > 1e-6
    return goes_on, (sx / length, sy / length, sz / length)


@kernel
def _trace(
    rows: np.ndarray,
    fibres: np.ndarray,
    regions: np.ndarray,
    to_scanner: np.ndarray,
    step: np.ndarray,
    min_cosine: np.float32,
    min_fa: np.float32,
    min_points: int,
    max_points: int,
    required_regions: int,
    starts: np.ndarray,
    path: np.ndarray,
    visited: np.ndarray,
    sizes: np.ndarray,
    density: np.ndarray,
    stored: np.ndarray,
) -> None:
    origin = to_scanner[0, 3], to_scanner[1, 3], to_scanner[2, 3]
    used = 0
    for seed in range(len(starts)):
        start = starts[seed, 0], starts[seed, 1], starts[seed, 2]
        home = _nearest(rows, start)
        first = fibres[home, 0], fibres[home, 1], fibres[home, 2]
        alive, first = _steer(rows, fibres, start, first, min_cosine, min_fa)
        if not alive:
            continue
        low = high = max_points
        path[low, 0], path[low, 1], path[low, 2] = start
        visited[low] = home
        met = regions[home]
        for side in range(2):
            at = start
            heading = (-first[0], -first[1], -first[2]) if side else first
            while high - low + 1 < max_points:
                ahead = _moved(at, step, heading, _HALF)
                alive, heading = _steer(rows, fibres, ahead, heading, min_cosine, min_fa)
                if not alive:
                    break
                at = _moved(at, step, heading, _ONE)
                row = _nearest(rows, at)
                if row == 0:
                    break
                low, high = low - side, high + 1 - side
                slot = low if side else high
                path[slot, 0], path[slot, 1], path[slot, 2] = at
                visited[slot] = row
                met |= regions[row]
        size = high - low + 1
        if size < min_points or met != required_regions:
            continue
        sizes[seed] = size
        for slot in range(low, high + 1):
            density[visited[slot]] += 1
        if used + size <= len(stored):
            for n in range(size):
                at = path[low + n, 0], path[low + n, 1], path[low + n, 2]
                point = _moved(origin, to_scanner, at, _ONE)
                stored[used + n, 0], stored[used + n, 1], stored[used + n, 2] = point
        used += size
