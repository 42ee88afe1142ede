import numba
import numpy as np
import pytest

from rtdmri_server.jit.scalars import median, solve


@numba.njit
def median_of(values):
    return median(values)


@numba.njit
def solve_in_place(matrix, vector):
    solve(matrix, vector)


def test_the_median_is_numpys_and_leaves_the_values_sorted():
    random = np.random.default_rng(0)
    for size in (*range(1, 20), 70, 513):
        values = random.normal(size=size).round(1)
        ordered = values.copy()
        assert median_of(ordered) == np.median(values)
        np.testing.assert_array_equal(ordered, np.sort(values))


@pytest.mark.parametrize("size", [1, 3, 15, 40])
def test_a_solution_needs_only_the_upper_triangle_whatever_the_scales(size):
    random = np.random.default_rng(size)
    scales = 10 ** random.uniform(-9, 9, size)
    root, solution = (
        random.normal(size=(2 * size, size)) * scales,
        random.normal(size=size) / scales,
    )
    matrix = root.T @ root
    vector = matrix @ solution
    matrix[np.tril_indices(size, -1)] = np.nan
    solve_in_place(matrix, vector)
    np.testing.assert_allclose(vector, solution, rtol=1e-9)
