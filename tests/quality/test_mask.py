import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from rtdmri_server.quality.mask import brain_mask
from rtdmri_server.quality.morphology import fill_holes
from tests.resources import BRAINS, real_data

SPACING = (3.0, 3.0, 3.0)


def noisy(signal, sigma, channels=1, seed=0):
    rng = np.random.default_rng(seed)
    return sigma * np.sqrt(rng.noncentral_chisquare(2 * channels, (signal / sigma) ** 2 + 1e-9))


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def head():
    """An ellipsoid with ventricles, a dark nucleus, a scalp and two eyes on stalks."""
    z, y, x = np.ogrid[-72:72:3.0, -108:108:3.0, -96:96:3.0]
    depth = np.sqrt((z / 56) ** 2 + (y / 80) ** 2 + (x / 66) ** 2)
    brain = depth < 1
    image = 100.0 * brain + 70.0 * ((depth > 1.1) & (depth < 1.18))
    image[depth < 0.2] = 300
    image[z**2 + y**2 + (x - 30) ** 2 < 64] = 20
    image[(abs(z) < 3) & (abs(abs(x) - 27) < 3) & (y > 70) & (y < 95)] = 100
    eyes = z**2 + (y - 96) ** 2 + (abs(x) - 27) ** 2 < 120
    image[eyes] = 350
    return image, brain, eyes, np.broadcast_to(np.exp(y / 130), image.shape)


@pytest.mark.parametrize("kind", ["plain", "bias", "noisy", "zeroed air", "negative"])
def test_the_brain_is_found_without_scalp_or_eyes(head, kind):
    signal, brain, eyes, bias = head
    image = {
        "plain": lambda: noisy(signal, 3),
        "bias": lambda: noisy(signal * bias, 3),
        "noisy": lambda: noisy(signal, 12, channels=4),
        "zeroed air": lambda: noisy(signal, 3) * (signal > 0),
        "negative": lambda: signal + np.random.default_rng(0).normal(0, 5, signal.shape),
    }[kind]()
    mask = brain_mask(image, SPACING, baseline=True)
    assert mask[brain].mean() > 0.99
    assert dice(mask, brain) > 0.95
    assert mask[eyes].mean() < 0.02


def test_two_distant_slices_are_masked_separately(head):
    signal, brain, _, _ = head
    mask = brain_mask(noisy(signal[[16, 38]], 3), SPACING, baseline=True)
    assert min(dice(mask[0], brain[16]), dice(mask[1], brain[38])) > 0.95


def test_a_slice_of_air_in_a_thin_stack_stays_out(head):
    mask = brain_mask(noisy(head[0][[0, 16]], 3), SPACING, baseline=True)
    assert [plane.any() for plane in mask] == [False, True]


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 3), (1, 20, 20), (5, 6, 7), (12, 24, 24)])
@pytest.mark.parametrize(("sigma", "channels"), [(0, 1), (2, 1), (8, 4)])
def test_an_image_without_air_is_all_brain(shape, sigma, channels):
    signal = np.full(shape, 100.0)
    image = noisy(signal, sigma, channels) if sigma else signal
    assert brain_mask(image, SPACING, baseline=True).all()


def test_two_tissues_that_fill_the_view_are_both_kept():
    signal = np.full((10, 24, 24), 100.0)
    signal[:, 8:16, 8:16] = 250
    assert brain_mask(noisy(signal, 3), SPACING, baseline=True).all()


@pytest.mark.parametrize("side", [1, 2, 3, 5, 9])
def test_a_tiny_object_is_kept_whole(side):
    cube = np.zeros((14, 16, 16), bool)
    cube[3 : 3 + side, 4 : 4 + side, 5 : 5 + side] = True
    np.testing.assert_array_equal(brain_mask(100.0 * cube, SPACING, baseline=True), cube)
    if side > 2:
        mask = brain_mask(noisy(100.0 * cube, 3), SPACING, baseline=True)
        np.testing.assert_array_equal(mask, cube)


@pytest.mark.parametrize("value", [0.0, -5.0])
@pytest.mark.parametrize("slices", [2, 8])
def test_an_image_without_signal_has_no_brain(value, slices):
    assert not brain_mask(np.full((slices, 9, 9), value), SPACING, baseline=True).any()


@pytest.mark.parametrize("name", BRAINS)
def test_real_brains_are_one_solid_piece_from_either_kind_of_volume(name):
    scan = nib.load(real_data(f"{name}/dwi.nii.gz"))
    spacing = scan.header.get_zooms()[2::-1]
    baseline, weighted = (
        brain_mask(np.asarray(scan.dataobj[..., n]).T, spacing, baseline=n == 0) for n in (0, 1)
    )
    assert 950 < baseline.sum() * np.prod(spacing) / 1000 < 1700  # an adult's, in mL
    assert ndimage.label(baseline, np.ones((3, 3, 3)))[1] == 1
    np.testing.assert_array_equal(ndimage.binary_fill_holes(baseline), baseline)
    assert dice(baseline, weighted) > 0.93


def test_the_simulated_head_is_masked_as_it_was_drawn(small_head):
    spacing = np.linalg.norm(small_head.affine[:3, 2::-1], axis=0)
    mask = brain_mask(small_head.recording.volumes[0].T, spacing, baseline=True)
    assert dice(mask, small_head.mask.T) > 0.97


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("shape", [(9, 23, 17), (1, 30, 2)])
@pytest.mark.parametrize("share", [0, 0.4, 0.7, 1])
def test_holes_are_filled_plane_by_plane_as_scipy_does(shape, axis, share):
    mask = np.random.default_rng(0).random(shape) < share
    planes = [ndimage.binary_fill_holes(plane) for plane in np.moveaxis(mask, axis, 0)]
    np.testing.assert_array_equal(fill_holes(mask, axis), np.stack(planes, axis))
