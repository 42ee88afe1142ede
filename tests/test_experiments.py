"""Small forms of the papers' experiments, held to the papers' conclusions."""

import numpy as np
import pytest

from benchmarks.experiments import convergence, crossing, indices, sequential, strips


def test_weighting_saves_most_directions_on_prolate_tensors():
    curves = sequential.errors("prolate", 4)
    for data in "MŜ":
        assert (
            sequential.directions_to_match(curves[f"WLS on {data}"], curves[f"OLS on {data}"]) < 30
        )


def test_the_filters_rank_as_in_the_thesis_on_a_crossing():
    error = crossing.errors(16, 30, 3)
    assert error["feedback"] < error["lmmse"] < error["Rician lmmse"] < error["none"]
    assert max(error["pkf"], error["state"]) < error["lmmse"]


def test_joint_beats_single_beats_none_on_the_sphere():
    found = strips.qualities(6, side=96)
    none, single, joint = (found[name] for name in ("none", "lmmse", "joint"))
    assert joint.distance < single.distance < none.distance
    assert max(joint.mse, single.mse) < none.mse
    assert joint.ssim > single.ssim > none.ssim


def test_the_online_fit_reaches_the_offline_one():
    for name, curve in convergence.distances((20, 24, 16), 20).items():
        assert curve[-1] < 1e-8 < 1e-6 < curve[-2] < curve[6], name


def test_the_indices_have_their_closed_forms():
    image = np.random.default_rng(0).uniform(50, 200, (40, 40, 1))
    mask, flat = np.ones(image.shape, bool), np.ones(image.shape)
    assert indices.mse(image + 3, image, mask) == pytest.approx(9)
    assert indices.qilv(image + 30, image, mask) == pytest.approx(1)
    assert indices.qilv(2 * image, image, mask) == pytest.approx((8 / 17) ** 2)
    assert indices.ssim(2 * image, image, mask, peak=0) == pytest.approx((4 / 5) ** 2)
    assert indices.ssim(100 * flat, 200 * flat, mask) == pytest.approx(0.8, abs=1e-3)
