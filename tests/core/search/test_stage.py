"""What the stage's angles and the recorded axis do to whole fits."""

import numpy as np
import pytest
from scipy import ndimage

from napari_polytomo import Stack, reconstruct, simulate, simulate_microscope
from napari_polytomo.core.data.axis import series_axis_deg, tilt_gap_deg

TILTS = np.linspace(-64, 64, 9)


def codes(remarks):
    return [remark.code for remark in remarks]


@pytest.fixture(scope="module")
def grain():
    return simulate_microscope(
        "random", size=64, radius=22, tilts_deg=TILTS, rounding=0.15, counts=800
    )


def test_a_round_rod_along_the_axis_needs_the_stage():
    y, x = np.indices((72, 40)) - np.array([35.5, 19.5])[:, None, None]
    chords = np.sqrt((9**2 - x**2 - (abs(y) - 18).clip(0) ** 2).clip(0))
    images = np.random.default_rng(0).poisson(
        2 + 5 * ndimage.gaussian_filter(chords, 1), (9, 72, 40)
    )
    result = reconstruct(Stack(images, TILTS))
    assert result.reliable
    assert result.volume == pytest.approx(np.pi * 9**2 * (36 + 12), rel=0.04)
    assert not reconstruct(Stack(images, TILTS), angles="ignore").reliable


@pytest.mark.parametrize("stage", [1.3 * TILTS, np.random.default_rng(0).permutation(TILTS)])
def test_wrong_angles_are_a_doubt_and_spoil_nothing(grain, stage):
    result = reconstruct(Stack(grain.stack, stage))
    assert codes(result.doubts) == ["stage-disagrees"]
    assert not result.handedness_known
    assert tilt_gap_deg(result.tilts_deg, TILTS) < 1.5
    assert result.volume == pytest.approx(grain.truth.volume, rel=0.03)


def test_a_wrong_angle_is_named_a_left_out_one_is_the_stages_and_the_axis_settles_the_hand(grain):
    axis, stage = series_axis_deg(grain.truth.rotations) - 90, TILTS + 14 * (np.arange(9) == 2)
    turned = np.rot90(grain.stack, axes=(1, 2))
    result = reconstruct(Stack(turned, stage, axis_deg=axis), exclude_views=[6])
    assert result.reliable
    assert "view 2" in result.notes[codes(result.notes).index("stage-slipped")]
    np.testing.assert_allclose(result.tilts_deg, TILTS, atol=1.5)
    assert all(remark.code != "other" for remark in result.warnings + result.assumptions)
    assert result.handedness_known
    assert series_axis_deg(result.rotations) == pytest.approx(axis, abs=2)
    found, true = (np.cov(each.surface[0].T)[1, 2] for each in (result, grain.truth))
    assert found * true > 0


@pytest.mark.parametrize("shape", ["polyhedron", "points"])
@pytest.mark.parametrize("scale", [1.01, 1.25])
def test_held_angles_stay_and_are_doubted_if_wrong(shape, scale):
    scene = simulate(
        shape=shape, n_vertices=5, tilts_deg=TILTS, size=48, snr_db=10, kernel="gaussian:1"
    )
    result = reconstruct(
        Stack(scene.stack, scale * TILTS), shape=shape, n_vertices=5, angles="fixed"
    )
    np.testing.assert_array_equal(result.tilts_deg, scale * TILTS)
    np.testing.assert_allclose(
        result.directions[:, 0], -np.sin(np.radians(scale * TILTS)), atol=1e-9
    )
    assert ("stage-disagrees" in codes(result.doubts)) == (scale > 1.1)


def test_many_views_about_a_wobbling_axis_with_several_faults():
    tilts, rng = np.linspace(-65, 65, 27), np.random.default_rng(0)
    scene = simulate_microscope(
        "random", size=64, radius=20, tilts_deg=tilts, rounding=0.15, counts=3000, jitter=0
    )
    stack = np.array(
        [
            ndimage.rotate(view, rng.normal(0, 2), reshape=False, mode="nearest")
            for view in scene.stack
        ]
    )
    result = reconstruct(Stack(stack, tilts, axis_deg=50))
    assert result.reliable
    assert {"wobble", "axis-disagrees"} <= set(codes(result.notes))
    assert not result.handedness_known
    np.testing.assert_allclose(result.tilts_deg, tilts, atol=2)


def test_several_doubts_all_reach_the_result(grain):
    stack = np.concatenate([grain.stack[:, 30:], np.full_like(grain.stack[:6, 30:], 7)])
    result = reconstruct(Stack(stack, np.arange(15.0)))
    assert {"cut", "views-dropped", "stage-disagrees"} <= set(codes(result.doubts))
