import math
from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from dipy.sims.voxel import multi_tensor
from scipy import stats

from rtdmri_simulator.phantoms import (
    Label,
    crossing,
    from_tensors,
    head,
    noncentral_chi,
    reference,
    shell_table,
    uniform_directions,
)


def dipy_table(table):
    return gradient_table([row.b for row in table], bvecs=np.array([r.direction for r in table]))


def positions(phantom, inside):
    return np.argwhere(inside) @ phantom.affine[:3, :3].T + phantom.affine[:3, 3]


@pytest.mark.parametrize("channels", [0.5, 1, 2.5, 4])
@pytest.mark.parametrize("signal", [0, 30])
def test_noise_is_noncentral_chi(channels, signal):
    clean = np.full((100, 200), signal, np.float32)
    noisy = noncentral_chi(clean, 10, channels, np.random.default_rng(0))
    expected = stats.ncx2(2 * channels, (signal / 10) ** 2)
    assert stats.kstest((noisy.ravel() / 10) ** 2, expected.cdf).pvalue > 0.001


def test_dipy_recovers_the_heads_truth_from_its_volumes():
    phantom = head((30, 36, 26), tilt_deg=(20, 5, 0), b=1000, snr=math.inf, dtype=np.float32)
    data = np.stack(phantom.recording.volumes, -1)[phantom.mask]
    fit = TensorModel(dipy_table(phantom.table), fit_method="OLS").fit(data)
    np.testing.assert_allclose(fit.fa, phantom.fa[phantom.mask], atol=1e-3)
    np.testing.assert_allclose(fit.md, phantom.md[phantom.mask], rtol=1e-3)
    bundle = phantom.labels[phantom.mask] == Label.BUNDLE
    cosines = np.abs(np.sum(fit.evecs[..., 0] * phantom.fibres[phantom.mask][:, 0], -1))
    assert np.median(cosines[bundle]) > 0.999
    assert np.abs(np.sum(fit.evecs[..., 0] * phantom.v1[phantom.mask], -1))[bundle].min() > 0.99


@pytest.mark.parametrize(
    "grid",
    [{}, {"flip": True}, {"orientation": "sagittal"}, {"orientation": "coronal"}],
    ids=str,
)
@pytest.mark.parametrize("tilt_deg", [(0, 0, 0), (25, -10, 15)])
def test_the_head_is_upright_in_the_scanner_on_any_grid(grid, tilt_deg):
    phantom = head((48, 48, 48), tilt_deg=tilt_deg, **grid)
    x, y, _ = positions(phantom, phantom.labels == Label.MARKER).mean(0)
    assert x < -20 and y > 20
    assert 1300 < phantom.mask.sum() * abs(np.linalg.det(phantom.affine)) / 1000 < 1600
    for name, axis in [("callosum", 0), ("cingulum_left", 1), ("corticospinal_right", 2)]:
        assert np.abs(phantom.v1[phantom.bundles[name]]).mean(0).argmax() == axis
    assert positions(phantom, phantom.bundles["arcuate_left"])[:, 0].max() < 0


@pytest.mark.parametrize("shape", [(32, 38, 28), (64, 76, 54)])
def test_the_cingulum_is_two_voxels_wide_and_bundles_cross(shape):
    phantom = head(shape)
    assert phantom.bundles["cingulum_left"].any((1, 2)).sum() == 2
    both = phantom.bundles["callosum"] & phantom.bundles["corticospinal_left"]
    assert both.any() and (phantom.labels[both] == Label.CROSSING).all()
    first, second = phantom.fibres[both].swapaxes(0, 1)
    assert np.abs(np.sum(first * second, -1)).max() < np.cos(np.radians(40))


def test_a_volume_depends_only_on_seed_and_index():
    phantom = head((16, 20, 14), seed=3)
    later = phantom.recording.volumes[5]
    again = list(head((16, 20, 14), seed=3).recording.volumes[:6])
    np.testing.assert_array_equal(again[5], later)
    assert (replace(phantom, seed=4).recording.volumes[5] != later).mean() > 0.9


def test_the_reference_job_is_as_stated():
    phantom = reference()
    baseline = phantom.recording.volumes[0]
    assert (baseline.shape, baseline.dtype) == ((128, 128, 70), np.int16)
    assert phantom.mask.sum() == pytest.approx(335_000, rel=0.01)
    assert [row.b for row in phantom.table] == [0] + [3000] * 60
    air = baseline[phantom.s0 == 0].astype(float)
    sigma = np.sqrt(np.mean(air**2) / (2 * 4))
    assert np.median(baseline[phantom.labels == Label.WHITE]) / sigma == pytest.approx(30, rel=0.02)


def test_the_crossing_matches_dipys_simulation():
    phantom = crossing(sigma=0, directions=12)
    assert phantom.mask.sum() == 27 * 31 * 27
    centre = [volume[17, 19, 13] for volume in phantom.recording.volumes]
    expected, sticks = multi_tensor(
        dipy_table(phantom.table),
        np.array([[1.7e-3, 0.3e-3, 0.3e-3]] * 2),
        S0=200,
        angles=[(90, 60), (90, 120)],
        snr=None,
    )
    np.testing.assert_allclose(centre, expected, rtol=1e-5)
    np.testing.assert_allclose(phantom.fibres[17, 19, 13], sticks, atol=1e-6)


def test_any_tensor_field_gives_the_stejskal_tanner_signal():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 4, 5, 3, 3)) * 0.02
    tensors, s0 = roots @ roots.swapaxes(-1, -2), rng.uniform(50, 100, (3, 4, 5))
    phantom = from_tensors(tensors, s0, table=shell_table(6, (700, 2000), baselines=(2, 7)))
    assert [row.b for row in phantom.table] == [700, 2000, 0, 700, 2000, 700, 2000, 0]
    for row, volume in zip(phantom.table, phantom.recording.volumes, strict=True):
        g = np.array(row.direction)
        np.testing.assert_allclose(volume, s0 * np.exp(-row.b * tensors @ g @ g), rtol=1e-5)


def test_directions_are_spread():
    def least_angle(g):
        return np.degrees(np.arccos(np.abs(np.triu(g @ g.T, 1)).max()))

    assert least_angle(uniform_directions(6)) == pytest.approx(63.43, abs=0.5)  # An icosahedron.
    assert least_angle(uniform_directions(60)) > 16
    assert least_angle(uniform_directions(60)[:12]) > 25
