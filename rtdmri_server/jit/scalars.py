"""Statistics and algebra of a few float64 numbers, for kernels.

numba has NumPy's versions of these, but each takes seconds to compile.
"""

import numpy as np

from rtdmri_server.jit.compile import subroutine


@subroutine
def sort(values: np.ndarray) -> None:
    """In place, by Shell's method. There must be no NaN."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for n in range(gap, len(values)):
            value, place = values[n], n
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value


@subroutine
def median(values: np.ndarray) -> float:
    """Of at least one value. It leaves them sorted."""
    sort(values)
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@subroutine
def solve(matrix: np.ndarray, vector: np.ndarray) -> None:
    """v ← M⁻¹v for a positive definite M, whose upper triangle is read and overwritten."""
    size = np.uintp(len(vector))
    for pivot in range(size):
        for i in range(pivot + np.uintp(1), size):
            factor = matrix[pivot, i] / matrix[pivot, pivot]
            vector[i] -= factor * vector[pivot]
            for j in range(i, size):
                matrix[i, j] -= factor * matrix[pivot, j]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= matrix[i, i]
        for above in range(i):
            vector[above] -= matrix[above, i] * vector[i]
