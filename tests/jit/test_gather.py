import numba
import numpy as np
import pytest

from rtdmri_server.jit.gather import gather_rows
from rtdmri_server.jit.lanes import WIDTH, address, aligned, block


@pytest.mark.parametrize("columns", [1, 10, 16])
def test_each_lane_gets_its_own_row_and_no_more_columns_are_written(columns):
    @numba.njit
    def gather(table, offsets, out):
        gather_rows(address(table, 0), offsets, 3, columns, block(out, 0))

    table = np.arange(1, 500, dtype=np.float32)
    offsets = np.random.default_rng(0).permutation(480)[: 3 + WIDTH]
    out = aligned(1, WIDTH + 1, WIDTH)
    gather(table, offsets, out)
    np.testing.assert_array_equal(out[0, :columns], table[offsets[3:] + np.c_[:columns]])
    assert not out[0, columns:].any()
