"""Output folders as docs/outputs.md describes them, written without the server."""

import json
import re

import nibabel as nib
import numpy as np
import pytest

from rtdmri_server.console.report import write_report
from rtdmri_server.console.stored import StoredScan, Unreadable
from tests.console.browser import long_axis, open_picture

SHAPE = (6, 5, 4)


def make_folder(folder, shape=SHAPE, images=None, **summary):
    usual = {
        "format": 1,
        "version": "0.0",
        "series": "s",
        "shape": shape,
        "affine": np.eye(4).tolist(),
        "tr_s": 2,
        "started": "2026-03-14T09:15:02Z",
        "finished": "2026-03-14T09:20:00Z",
        "outcome": "complete",
        "volumes": {"planned": None, "received": 0, "processed": 0},
        "added_later": True,
    }
    (folder / "summary.json").write_text(json.dumps(usual | summary))
    for name, data in (images or {}).items():
        nib.save(nib.Nifti1Image(data.astype(np.float32), np.eye(4)), folder / f"{name}.nii.gz")
    return folder


def save_tracts(folder, lines):
    tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, folder / "tracts.tck")


def report(folder):
    write_report(folder)
    return (folder / "report.html").read_text()


def test_harmonics_are_found_by_voxel(tmp_path):
    random = np.random.default_rng(0)
    odf = random.normal(size=(*SHAPE, 15)) * (random.random((*SHAPE, 1)) < 0.6)
    harmonics = StoredScan(make_folder(tmp_path, images={"odf": odf})).harmonics("odf")
    assert np.allclose(harmonics.at(np.argwhere(np.ones(SHAPE))), odf.reshape(-1, 15), atol=1e-6)
    assert not harmonics.at(np.array([(-1, 0, 0), SHAPE])).any()


def test_streamlines_keep_their_ends_when_read_and_coarsened(tmp_path):
    lines = [np.outer(np.arange(size), (0.5, 0, 0)) + size for size in (2, 7, 8, 13, 40)]
    save_tracts(make_folder(tmp_path), lines)
    streamlines = StoredScan(tmp_path).streamlines()
    points, offsets = streamlines.coarse
    read = sorted(np.split(points, offsets[1:-1]), key=lambda line: line[0, 1])
    assert streamlines.total == 5 and [len(line) for line in read] == [2, 2, 3, 3, 8]
    for line, original in zip(read, lines, strict=True):
        assert np.array_equal(line[[0, -1]], original[[0, -1]])


def test_the_report_draws_a_front_to_back_bundle_green_and_that_way(tmp_path):
    along = np.outer(np.arange(60.0), (0, 1, 0))
    save_tracts(make_folder(tmp_path), [np.add(along, (x, 0, x)) for x in np.linspace(0, 5, 40)])
    source = re.search(
        r'"ASPI">\s*<img src="([^"]+)" alt="Streamlines: From the left', report(tmp_path)
    )
    pixels = np.asarray(open_picture(source[1]), float)
    lit = pixels.max(axis=2) > 60
    axis, elongation = long_axis(lit)
    red, green, blue = pixels[lit].mean(axis=0)
    assert abs(axis[0]) > 0.99 and elongation > 5 and green > 4 * max(red, blue)


def test_a_failed_scan_s_report_says_why_and_its_text_stays_text(tmp_path):
    make_folder(
        tmp_path,
        outcome="failed",
        failure="<b>No memory</b>",
        description="</title><script>",
        warnings=[{"code": "x", "message": "<i>flipped</i>", "index": 3}],
        settings={"tracking": {"include": ["<u>.nii"], "enabled": True}},
    )
    page = report(tmp_path)
    assert "<script" not in page
    for text in (
        "&lt;b&gt;No memory",
        "&lt;i&gt;flipped",
        "tracking.include</dt><dd>&lt;u&gt;.nii",
    ):
        assert text in page


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 9, 1), (1, 30, 2)])
def test_a_report_is_written_for_a_tiny_empty_scan(tmp_path, shape):
    images = {"mask": np.zeros(shape), "gfa": np.zeros(shape), "color_fa": np.zeros((*shape, 3))}
    save_tracts(make_folder(tmp_path, shape, images), [])
    page = report(tmp_path)
    assert "Generalised FA: Axial" in page and "No streamline" in page


@pytest.mark.parametrize("name", ["summary.json", "volumes.jsonl", "fa.nii.gz", "tracts.tck"])
def test_a_damaged_file_is_named(tmp_path, name):
    make_folder(tmp_path, images={"fa": np.random.default_rng(0).random(SHAPE)})
    save_tracts(tmp_path, [np.eye(3)])
    (tmp_path / "volumes.jsonl").write_text(
        '{"index":0,"kind":"baseline","b":0,"direction":[0,0,0]}'
    )
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(Unreadable, match=name):
        write_report(tmp_path)


def test_a_later_format_is_refused(tmp_path):
    with pytest.raises(Unreadable, match="later version"):
        StoredScan(make_folder(tmp_path, format=2))
