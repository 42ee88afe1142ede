import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtdmri_server.console.grid import IN_PLANE, Grid

SHAPE = (9, 11, 13)


def affine_of(order, signs, tilt_deg=(0, 0, 0)):
    affine = np.eye(4)
    linear = np.eye(3)[:, order] * signs * (2, 2.5, 4)
    affine[:3, :3] = Rotation.from_rotvec(tilt_deg, degrees=True).as_matrix() @ linear
    affine[:3, 3] = (5, -30, 12)
    return affine


def positions(affine):
    """An image in which each voxel holds its own place in the scanner."""
    return np.moveaxis(np.indices(SHAPE), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


def test_all_48_storage_orders_are_cut_into_the_same_anatomical_planes():
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        affine = affine_of(order, signs)
        grid = Grid.of(SHAPE, affine)
        assert not grid.resampled
        for axis, (u, v) in IN_PLANE.items():
            plane = grid.cut(positions(affine), axis, 3)
            assert np.ptp(plane[..., axis]) == 0
            assert np.allclose(np.diff(plane[..., u], axis=1), grid.step_mm[u])
            assert np.allclose(np.diff(plane[..., v], axis=0), grid.step_mm[v])
            cell = grid.cell(tuple(plane[2, 5]))
            assert (cell[axis], cell[v], cell[u]) == (3, 2, 5)


@pytest.mark.parametrize("tilt_deg", [(30, 0, 0), (0, 45, 0), (20, -15, 25)])
def test_an_oblique_scan_is_cut_along_the_scanner_s_axes(tilt_deg):
    affine = affine_of((1, 2, 0), (1, -1, 1), tilt_deg)
    grid = Grid.of(SHAPE, affine)
    for axis, (u, v) in IN_PLANE.items():
        position = grid.size[axis] // 2
        inside = grid.cut(np.ones(SHAPE), axis, position)[..., 0] > 0.99999
        places = grid.cut(positions(affine), axis, position)[inside]
        rows, columns = np.nonzero(inside)
        assert len(places) > 80
        assert np.ptp(places[:, axis]) < 1e-3
        assert np.ptp(places[:, u] - 2 * columns) < 1e-3 and np.ptp(places[:, v] - 2 * rows) < 1e-3
    assert sorted(Grid.of(SHAPE, affine, acquired=True).size) == sorted(SHAPE)


def test_a_thin_oblique_slab_keeps_its_own_planes():
    grid = Grid.of((64, 64, 2), affine_of((0, 1, 2), (1, 1, 1), (20, 0, 0)))
    assert (grid.size, grid.resampled) == ((64, 64, 2), False)
    assert grid.tilt_deg == pytest.approx(20)


def test_needle_voxels_do_not_make_a_huge_grid():
    affine = affine_of((0, 1, 2), (1e-3, 1, 1), (0, 0, 30))
    assert max(Grid.of((400, 400, 300), affine).size) <= 513
