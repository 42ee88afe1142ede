"""Real scans through `rtdmri run`, judged with MRtrix3 and by anatomy."""

import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

from rtdmri_server.cli.main import execute
from tests.resources import real_data, tool


def run(name, folder):
    scan = str(real_data(name) / "dwi.nii.gz")
    options = "--first", "21", "--set", "tracking.enabled=true", "--set", "qball.order=4"
    assert execute(["run", scan, "--out", str(folder), *options]) == 0
    return nib.load(folder / "fa.nii.gz"), nib.load(folder / "mask.nii.gz").get_fdata() > 0


@pytest.mark.parametrize("name", ["siemens-mosaic-oblique", "canon-enhanced-sagittal"])
def test_mrtrix_finds_the_track_density_on_the_white_matter(name, tmp_path):
    image, mask = run(name, tmp_path)
    count = json.loads((tmp_path / "summary.json").read_text())["tracts"]["count"]
    info = subprocess.check_output([tool("tckinfo"), "-count", "tracts.tck"], cwd=tmp_path)
    assert f"actual count in file: {count}\n" in info.decode()
    command = [tool("tckmap"), "tracts.tck", "density.nii", "-template", "fa.nii.gz", "-quiet"]
    subprocess.run(command, check=True, cwd=tmp_path)
    mapped = nib.load(tmp_path / "density.nii")
    np.testing.assert_allclose(mapped.affine, image.affine, atol=1e-3)
    density, fa = mapped.get_fdata(), image.get_fdata()
    assert density[mask].sum() > 0.995 * density.sum()
    assert density[fa > 0.2].sum() > 0.8 * density.sum()
    assert (density[fa > 0.4] > 0).mean() > 0.95
    # No shift of the density by a voxel fits FA better.
    shifted = [np.roll(density, by, axis) for axis in range(3) for by in (-1, 1)]
    assert (density * fa).sum() > max((each * fa).sum() for each in shifted)


def test_the_corpus_callosum_and_both_corticospinal_tracts_are_found(tmp_path):
    image, mask = run("siemens-trio-retest", tmp_path)
    brain = apply_affine(image.affine, np.argwhere(mask))
    centre, top = brain.mean(axis=0), brain[:, 2].max()
    lines = nib.streamlines.load(tmp_path / "tracts.tck").streamlines
    ends = np.array([line[[0, -1]] for line in lines]) - centre
    (left, right), height = np.sort(ends[..., 0], axis=1).T, ends[..., 2]
    # Only callosal fibres join the upper halves of the hemispheres.
    assert ((left < -10) & (right > 10) & (height.min(axis=1) > 15)).sum() > 500
    # From the brainstem to within 30 mm of the vertex.
    upper = ends[np.arange(len(ends)), height.argmax(axis=1)]
    long = (height.min(axis=1) < -30) & (upper[:, 2] > top - centre[2] - 30)
    assert (long & (upper[:, 0] < -8)).sum() > 100
    assert (long & (upper[:, 0] > 8)).sum() > 100
