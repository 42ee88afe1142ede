"""All the streamlines of one field, without holding their points.

At 27 seeds a voxel a brain's streamlines take gigabytes. So every seed is traced once to learn the
size of its streamline and the track density, and points are traced again for whoever wants them.
Work is split by seeds into pure, picklable calls whose results do not depend on the split.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdmri_server.fibres.field import Field
from rtdmri_server.fibres.seeds import Seeds, priorities
from rtdmri_server.fibres.tracing import Rules, Streamlines, measure, trace

Parallel = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

BATCH_POINTS = 2**20

_BATCHES_AT_ONCE = 8
_CHUNK_SEEDS = 4096
_MAX_CHUNKS = 128
_SEEDS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Job:
    """What it takes to trace any seed, on any machine."""

    field: Field
    rules: Rules
    seeds: Seeds

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        return self.seeds.positions(numbers) + self.field.margin


@dataclass(frozen=True)
class Survey:
    """The seeds whose streamlines are kept, and how many points each has and each voxel holds."""

    job: Job
    numbers: np.ndarray
    sizes: np.ndarray
    density: np.ndarray  # [k, j, i]

    @classmethod
    def run(cls, job: Job, parallel: Parallel) -> "Survey":
        seeds = job.seeds
        chunks = min(_MAX_CHUNKS, 1 + len(seeds) // _CHUNK_SEEDS)
        parts = parallel(_survey, [(job, part) for part in np.array_split(seeds.voxels, chunks)])
        numbers, sizes, visited, visits = zip(*parts, strict=True)
        per_row = np.zeros(len(job.field.regions), np.int32)
        for rows, counts in zip(visited, visits, strict=True):
            per_row[rows] += counts
        unpadded = (slice(job.field.margin, -job.field.margin),) * 3
        density = per_row[job.field.rows[unpadded]]
        return cls(job, np.concatenate(numbers), np.concatenate(sizes), density)

    def thinned(self, count: int) -> Streamlines:
        """An even sample of `count` streamlines, from the same seeds in every tractogram.

        They come in their order of priority, so the first part is an even sample too.
        """
        keys = priorities(self.numbers)
        chosen = np.argpartition(keys, count)[:count] if count < len(keys) else np.arange(len(keys))
        chosen = chosen[np.argsort(keys[chosen])]
        return _streamlines((self.job, self.numbers[chosen], self.sizes[chosen]))

    def batches(self, parallel: Parallel) -> Iterator[Streamlines]:
        """Every streamline, in the order of the seeds, about BATCH_POINTS points at a time."""
        ends = np.cumsum(self.sizes, dtype=np.int64)
        cuts = np.flatnonzero(np.diff(ends // BATCH_POINTS)) + 1
        items = [
            (self.job, numbers, sizes)
            for numbers, sizes in zip(
                np.split(self.numbers, cuts), np.split(self.sizes, cuts), strict=True
            )
            if len(numbers)
        ]
        for first in range(0, len(items), _BATCHES_AT_ONCE):
            yield from parallel(_streamlines, items[first : first + _BATCHES_AT_ONCE])


def density_change(one: np.ndarray, other: np.ndarray) -> float:
    """Σ|a − b| / Σ(a + b) of two track densities: 0 when equal, 1 when they share no voxel."""
    both = int(one.sum(dtype=np.int64) + other.sum(dtype=np.int64))
    return int(np.abs(one - other).sum(dtype=np.int64)) / both if both else 0.0


def _survey(item: tuple[Job, np.ndarray]) -> tuple[np.ndarray, ...]:
    job, voxels = item
    density = np.zeros(len(job.field.regions), np.int32)
    numbers = job.seeds.numbers(voxels)
    sizes = np.zeros(len(numbers), np.int32)
    for first in range(0, len(numbers), _SEEDS_AT_ONCE):
        some = slice(first, first + _SEEDS_AT_ONCE)
        sizes[some] = measure(job.field, job.rules, job.starts(numbers[some]), density)
    rows = np.flatnonzero(density > 0).astype(np.int32)
    return numbers[sizes > 0], sizes[sizes > 0], rows, density[rows]


def _streamlines(item: tuple[Job, np.ndarray, np.ndarray]) -> Streamlines:
    job, numbers, sizes = item
    return trace(job.field, job.rules, job.starts(numbers), sizes)
