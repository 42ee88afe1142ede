import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from rtdmri_server.fibres.field import Field, region_bits
from rtdmri_server.fibres.seeds import Seeds
from rtdmri_server.fibres.tracing import Rules, measure, trace
from rtdmri_simulator.phantoms import grid_affine


def streamlines(directions, fa, mask, affine, rules, starts):
    bits = region_bits(mask, (), ())
    field = Field.build(mask, affine, directions[mask], fa[mask], bits, rules.step_mm)
    starts = np.asarray(starts) + field.margin
    sizes = measure(field, rules, starts)
    return trace(field, rules, starts, sizes), (field, rules, starts)


def plain_streamline(directions, fa, mask, affine, rules, start):
    """The kernel's twin, for one seed and without a length limit."""
    directions, fa, mask = (
        np.pad(image, [(3, 3)] * 3 + [(0, 0)] * (image.ndim - 3))
        for image in (directions, fa * mask, mask)
    )
    step = np.linalg.inv(affine[:3, :3]) * rules.step_mm

    def steer(at, heading):
        total, anisotropic, support = np.zeros(3), 0, 0
        for corner in np.floor(at).astype(int) + np.argwhere(np.ones((2, 2, 2))):
            weight = np.prod(1 - np.abs(at - corner)) * (fa[*corner[::-1]] >= rules.min_fa)
            cosines = directions[*corner[::-1]] @ heading
            best = np.abs(cosines).argmax()
            anisotropic += weight
            if abs(cosines[best]) >= rules.min_cosine:
                support += weight
                weight *= fa[*corner[::-1]] * min(1, abs(cosines[best]) / 0.94) ** 16
                total += weight * np.sign(cosines[best]) * directions[*corner[::-1], best]
        if anisotropic >= 0.25 and support >= 0.05:
            return total / np.linalg.norm(total)

    def half(at, heading):
        while (heading := steer(at + step @ heading / 2, heading)) is not None:
            at = at + step @ heading
            if not mask[*np.rint(at).astype(int)[::-1]]:
                return
            yield at, heading

    start = start + 3
    fibres = directions[*np.rint(start).astype(int)[::-1]]
    first = fibres[np.abs(fibres @ (start - np.rint(start))).argmax()]
    onward = list(half(start, first))
    back = list(half(start, -(onward[0][1] if onward else first)))
    points = np.array([at for at, _ in [*back[::-1], (start, first), *onward]]) - 3
    return points @ affine[:3, :3].T + affine[:3, 3]


@pytest.fixture(scope="module")
def tangle():
    rng = np.random.default_rng(0)
    shape = 9, 11, 13
    directions = gaussian_filter(rng.normal(size=(*shape, 3, 3)), (2, 2, 2, 0, 0))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    directions *= rng.choice([-1, 1], (*shape, 3, 1))
    directions[rng.random(shape) < 0.3, 2] = 0
    mask = rng.random(shape) < 0.98
    affine = np.array([[0, -1.9, 0.8, 7], [1.5, 0, 0, -20], [0.1, 0.6, 2.9, 3], [0, 0, 0, 1]])
    seeds = Seeds.within(mask, 1)
    starts = seeds.positions(seeds.numbers(seeds.voxels[::31]))
    rules = Rules(0.9, np.cos(np.radians(35)), 0.25, 1, 1000, 0)
    return directions, rng.uniform(0.1, 0.9, shape), mask, affine, rules, starts


def test_the_kernel_equals_its_twin(tangle):
    found, _ = streamlines(*tangle)
    assert len(found.points) > 10 * len(found) > 10 * 32
    for points, start in zip(found, tangle[-1], strict=True):
        np.testing.assert_allclose(points, plain_streamline(*tangle[:-1], start), atol=0.01)


def test_steps_and_turns_keep_to_the_rules(tangle):
    for points in streamlines(*tangle)[0]:
        steps = np.diff(points, axis=0) / 0.9
        np.testing.assert_allclose(np.linalg.norm(steps, axis=1), 1, atol=1e-4)
        assert ((steps[1:] * steps[:-1]).sum(axis=1) > np.cos(np.radians(35.01))).all()


def test_a_streamline_does_not_depend_on_its_company(tangle):
    together, _ = streamlines(*tangle)
    for points, start in zip(together, tangle[-1], strict=True):
        assert np.array_equal(points, streamlines(*tangle[:-1], [start])[0].points)


def test_sizes_from_another_processor_are_corrected(tangle):
    right, job = streamlines(*tangle)
    again = trace(*job, np.diff(right.offsets)[::-1])
    assert np.array_equal(again.points, right.points)
    assert np.array_equal(again.offsets, right.offsets)


def test_a_circle_is_followed_without_drifting_outwards():
    shape = 3, 24, 24
    affine = grid_affine(shape[::-1])
    ijk = np.moveaxis(np.indices(shape)[::-1], 0, -1)
    tangents = np.cross([0, 0, 1], ijk @ affine[:3, :3].T + affine[:3, 3])[..., None, :]
    rules = Rules(1.0, 0.7, 0.1, 2, 201, 0)
    ones = np.ones(shape)
    found, _ = streamlines(tangents, ones, ones > 0, affine, rules, [[17.5, 11.5, 1]])
    assert len(found.points) == 201
    # Euler's method would be at a radius of √(12² + 200) = 18.5 mm by now.
    assert np.linalg.norm(found.points[:, :2], axis=1) == pytest.approx(12, abs=0.1)


def test_one_voxel_of_low_fa_stops_every_streamline():
    fa = np.full((3, 3, 15), 0.8)
    fa[..., 9] = 0.1
    starts = np.linspace([2, 1, 1], [3, 1, 1], 23, endpoint=False) + np.array([0.01, 0, 0])
    along = np.broadcast_to([1.0, 0, 0], (*fa.shape, 1, 3))
    found, _ = streamlines(along, fa, fa > 0, np.eye(4), Rules(0.5, 0.7, 0.15, 2, 99, 0), starts)
    assert all(8.5 <= points[:, 0].max() <= 9 for points in found)
    assert len(found) == 23


def test_seeds_fill_their_voxel_and_do_not_move_with_the_region():
    region = np.zeros((20, 30, 40), bool)
    region[11, 22, 33] = True
    alone, among = Seeds.within(region, 27), Seeds.within(np.ones_like(region), 27)
    places = alone.positions(alone.numbers(alone.voxels))
    assert (np.rint(places) == [33, 22, 11]).all()
    assert len(np.unique(places > [33, 22, 11], axis=0)) == 8
    assert np.array_equal(places, among.positions(among.numbers(alone.voxels)))
