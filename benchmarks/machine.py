"""What this machine can do at best: bytes through memory, and arithmetic."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from rtdmri_server.jit.lanes import WIDTH, aligned, block, local, splat, total

CHAINS, ROUNDS, MEGABYTES = 6, 2_000_000, 256
TRYING_S = 3
"""A short trial can fall wholly in a slow moment, and a low peak would flatter every stage."""


@numba.njit(nogil=True)
def _touch(memory: np.ndarray) -> None:
    for index in range(len(memory)):
        block(memory, index)[0] += 1


@numba.njit(nogil=True)
def _multiply_add(seed: float, chains: int) -> float:
    """Independent chains hide the latency: 6 fill AVX2's registers, and 12 suit AVX-512."""
    values, result = local(12), splat(0)
    for chain in range(12):
        values[chain] = splat(seed + chain)
    if chains == CHAINS:
        for _ in range(ROUNDS):
            for chain in range(CHAINS):
                values[chain] = values[chain] * 0.999 + seed
    else:
        for _ in range(ROUNDS // 2):
            for chain in range(2 * CHAINS):
                values[chain] = values[chain] * 0.999 + seed
    for chain in range(12):
        result += values[chain]
    return total(result)


def _best_s(function: Any, arguments: list[tuple]) -> float:
    function(*arguments[0])
    times, until = [], time.perf_counter() + TRYING_S
    with ThreadPoolExecutor(len(arguments)) as threads:
        while (started := time.perf_counter()) < until:
            list(threads.map(lambda each: function(*each), arguments))
            times.append(time.perf_counter() - started)
    return min(times)


def bytes_per_s(threads: int) -> float:
    """Read plus written, updating arrays far larger than the cache in place."""
    arrays = [(aligned(MEGABYTES * 2**20 // (4 * WIDTH), 1, WIDTH),) for _ in range(threads)]
    return 2 * threads * MEGABYTES * 2**20 / _best_s(_touch, arrays)


def operations_per_s(threads: int) -> float:
    """Float32 multiply-adds, each counted as one operation."""
    best_s = min(_best_s(_multiply_add, [(0.5, n)] * threads) for n in (CHAINS, 2 * CHAINS))
    return threads * CHAINS * ROUNDS * WIDTH / best_s
