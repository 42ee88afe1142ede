import tomllib

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from rtdmri_simulator.phantoms import Label, head


def save(path, array, phantom):
    nib.save(nib.Nifti1Image(np.asarray(array, np.float32), phantom.affine), path)
    return path


def saved_scan(folder, channels=4, b=3000, directions=30, air=True):
    """The phantom, and the arguments that name it."""
    phantom = head((80, 96, 6), voxel_mm=2.2, b=b, snr=30, channels=channels, directions=directions)
    data = np.stack(phantom.recording.volumes, -1) * (phantom.mask | air)[..., None]
    np.savetxt(folder / "dwi.b", [(*row.direction, row.b) for row in phantom.table])
    return phantom, [save(folder / "dwi.nii", data, phantom), "--grad", folder / "dwi.b"]


def advice(result):
    assert result.status == 0, result.err
    return tomllib.loads(result.out.split("\n\n")[1])["noise"]


@pytest.mark.parametrize("channels", [1, 4, 8])
def test_the_peak_lies_near_the_true_n_with_given_or_found_regions(rtdmri, tmp_path, channels):
    phantom, scan = saved_scan(tmp_path, channels)
    ventricles = ndimage.binary_erosion(phantom.labels == Label.CSF, np.ones((3, 3, 1)))
    white = save(tmp_path / "white.nii", phantom.labels >= Label.BUNDLE, phantom)
    fluid = save(tmp_path / "fluid.nii", ventricles, phantom)
    for regions in ["--white", white, "--fluid", fluid], ["--fluid", fluid], []:
        result = rtdmri("channels", *scan, *regions)
        n, sigma = advice(result)["channels"], advice(result)["sigma"]
        # At b = 3000 the ratio peaks early, but the pair still gives the true noise floor.
        assert 0.5 * channels < n < 1.2 * channels
        assert n * sigma**2 == pytest.approx(channels * phantom.sigma**2, rel=0.1)
        assert "Do not rely" not in result.out


def test_fluid_that_still_has_signal_earns_a_warning(rtdmri, tmp_path):
    _, scan = saved_scan(tmp_path, b=700, directions=8)
    assert "Do not rely" in rtdmri("channels", *scan).out


def test_scans_and_regions_that_cannot_work_are_refused(complaint, tmp_path):
    assert "six directions" in complaint("channels", *saved_scan(tmp_path, directions=3)[1])
    phantom, scan = saved_scan(tmp_path, directions=6, air=False)
    assert "no air" in complaint("channels", *scan)
    brain = save(tmp_path / "brain.nii", phantom.mask, phantom)
    assert "overlap" in complaint("channels", *scan, "--white", brain, "--fluid", brain)
