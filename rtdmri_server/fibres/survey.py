"""All the streamlines of one field, without holding their points.

At 27 seeds a voxel a brain's streamlines take gigabytes. So every seed is traced once to learn the
size of its streamline, and points are traced again for whoever wants them.
Work is split by seeds into pure, picklable calls whose results do not depend on the split.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # Loads `spatial`, which is large, on first use.

from rtdmri_server.fibres.field import Field
from rtdmri_server.fibres.seeds import Seeds, priorities
from rtdmri_server.fibres.tracing import Rules, Streamlines, measure, trace
from rtdmri_server.jit.parallel import Parallel

BATCH_POINTS = 2**20

_BATCHES_AT_ONCE = 8
_CHANGE_SEEDS = 1000
_CHUNK_SEEDS = 4096
_MAX_CHUNKS = 256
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
    """The seeds whose streamlines are kept, and how many points each has."""

    job: Job
    numbers: np.ndarray
    sizes: np.ndarray

    @classmethod
    def run(cls, job: Job, parallel: Parallel) -> "Survey":
        seeds = job.seeds
        chunks = min(_MAX_CHUNKS, 1 + len(seeds) // _CHUNK_SEEDS)
        parts = parallel(_survey, [(job, part) for part in np.array_split(seeds.voxels, chunks)])
        return cls(job, *map(np.concatenate, zip(*parts, strict=True)))

    def thinned(self, count: int) -> Streamlines:
        """An even sample of `count` streamlines, from the same seeds in every tractogram.

        They come in their order of priority, so the first part is an even sample too.
        """
        return self._traced(_first(self.numbers, count))

    def change_from(self, other: "Survey") -> float:
        """The share of streamline length that is over a voxel from the same seed's in the other.

        A streamline that only one of the two has counts in full. Judged on a sample of the seeds.
        """
        firsts = [(each, _first(each.numbers, _CHANGE_SEEDS)) for each in (self, other)]
        sample = np.union1d(*(each.numbers[first] for each, first in firsts))
        sample = np.sort(sample[_first(sample, _CHANGE_SEEDS)])
        voxel_mm = np.linalg.norm(self.job.field.to_scanner[:, :3], axis=0).min()
        clouds = []
        for each, first in firsts:
            chosen = first[np.isin(each.numbers[first], sample)]
            lines = each._traced(chosen)
            # A fourth coordinate keeps the points of different seeds apart.
            apart = 2 * voxel_mm * np.searchsorted(sample, each.numbers[chosen[: len(lines)]])
            clouds.append(np.column_stack([lines.points, np.repeat(apart, np.diff(lines.offsets))]))
        distances = [
            scipy.spatial.KDTree(theirs, 32, False, balanced_tree=False).query(
                ours, distance_upper_bound=voxel_mm
            )[0]
            for ours, theirs in (clouds, clouds[::-1])
        ]
        return float(np.isinf(np.concatenate(distances)).mean()) if len(sample) else 0.0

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

    def _traced(self, chosen: np.ndarray) -> Streamlines:
        return _streamlines((self.job, self.numbers[chosen], self.sizes[chosen]))


def _first(numbers: np.ndarray, count: int) -> np.ndarray:
    """The places in `numbers` of the `count` seeds that come first by priority, in that order."""
    keys = priorities(numbers)
    chosen = np.argpartition(keys, count)[:count] if count < len(keys) else np.arange(len(keys))
    return chosen[np.argsort(keys[chosen])]


def _survey(item: tuple[Job, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    job, voxels = item
    numbers = job.seeds.numbers(voxels)
    sizes = np.zeros(len(numbers), np.int32)
    for first in range(0, len(numbers), _SEEDS_AT_ONCE):
        some = slice(first, first + _SEEDS_AT_ONCE)
        sizes[some] = measure(job.field, job.rules, job.starts(numbers[some]))
    return numbers[sizes > 0], sizes[sizes > 0]


def _streamlines(item: tuple[Job, np.ndarray, np.ndarray]) -> Streamlines:
    job, numbers, sizes = item
    return trace(job.field, job.rules, job.starts(numbers), sizes)
