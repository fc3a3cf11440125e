"""Sources with a size, on an uneven background and in a tilt series."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_polytomo.core.base.budget import Budget
from napari_polytomo.core.data.axis import series_rotations
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.fit_images import fit_images
from napari_polytomo.core.prepare.background import without_padding
from napari_polytomo.core.render import render
from napari_polytomo.core.search.verdict import GAVE_UP
from napari_polytomo.core.simulate.scenes import simulate
from napari_polytomo.core.sources import fit as driver

POINTS = [[-22, 5, 9], [3, -24, 14], [20, 17, -6], [-4, 22, 21], [12, -6, -24], [-15, -13, -15]]
RADII = np.array([3.0, 4, 5, 5.5, 6, 7])
TILTS = np.linspace(-60, 60, 9)
GOLD = Path(os.environ.get("POLYTOMO_REAL_DATA", "absent")) / "gold-cluster"


def balls(**options):
    truth = simulate(POINTS, shape="points", size=96, kernel="gaussian:0.8", **options).truth
    return replace(truth, radii=RADII, amplitudes=RADII**3 / 2)


def counts(truth, mottle=0.2):
    rng, images = np.random.default_rng(0), render(truth)
    film = ndimage.gaussian_filter(rng.normal(size=images.shape), (0, 12, 12))
    return rng.poisson(200 * (images + 1 + mottle * film / film.std()))


def test_a_ball_projects_to_its_chords():
    truth = replace(balls(n_views=1), radii=np.full(6, 9.0), amplitudes=np.eye(6)[0])
    x, y = truth.geometry.project(truth.vertices)[0, 0] + 47.5
    fine = (np.arange(96 * 5) - 2) / 5
    chords = 2 * np.sqrt(np.maximum(81 - (fine - x) ** 2 - (fine[:, None] - y) ** 2, 0))
    expected = ndimage.gaussian_filter(chords, 4)[2::5, 2::5] / (4 / 3 * np.pi * 9**3)
    assert np.linalg.norm(render(truth)[0] - expected) < 0.01 * np.linalg.norm(expected)


def test_balls_on_a_mottled_film_are_counted_placed_and_sized():
    truth = balls(n_views=6)
    result = fit_images(counts(truth), shape="points")
    assert result.reliable
    assert result.tilts_deg is None
    assert compare(result, truth).vertex < 0.005
    np.testing.assert_allclose(np.sort(result.radii), RADII, atol=0.15)
    assert any("uneven" in text for text in result.assumptions)


@pytest.mark.parametrize("order", [np.arange(9), [4, 5, 3, 6, 2, 7, 1, 0, 8]], ids=["up", "mixed"])
def test_a_series_gets_its_tilts_within_their_errors(order):
    truth = replace(balls(n_views=9), rotations=series_rotations(20, TILTS[order]))
    result = fit_images(counts(truth), shape="points")
    assert result.reliable
    tilts = TILTS[order] * np.sign(result.tilts_deg @ TILTS[order])
    sigmas = (result.tilts_deg - tilts) / result.tilt_errors_deg
    assert 0.3 < sigmas.std() < 2
    np.testing.assert_allclose(result.rotations, series_rotations(20, result.tilts_deg), atol=0.01)
    assert abs(result.tilts_deg - tilts).max() < 0.6


def test_a_wide_haze_in_the_background_is_no_source():
    truth = balls(n_views=6)
    haze = replace(
        truth, vertices=np.zeros((6, 3)), radii=np.full(6, 16.0), amplitudes=np.full(6, 6.0)
    )
    result = fit_images(counts(truth) + 200 * render(haze), shape="points")
    np.testing.assert_allclose(np.sort(result.radii), RADII, atol=0.2)


def test_views_off_the_axis_make_no_series():
    truth = balls(tilts_deg=TILTS)
    rolls = series_rotations(2, np.zeros(9))
    rotations = np.where(np.arange(9)[:, None, None] % 2, rolls @ truth.rotations, truth.rotations)
    truth = replace(truth, rotations=rotations)
    result = fit_images(counts(truth, mottle=0), shape="points")
    assert result.reliable
    assert result.tilts_deg is None
    assert compare(result, truth).vertex < 0.005


def test_views_beyond_those_searched_are_placed_and_an_outlier_left_out(monkeypatch):
    monkeypatch.setattr(driver, "SEARCHED_VIEWS", 12)  # Enough to be followed from view to view.
    tilts = np.linspace(-60, 60, 15)
    stack = counts(balls(tilts_deg=tilts))
    stack[5] = stack[5].T
    result = fit_images(stack, shape="points")
    assert result.reliable
    assert result.excluded_views == (5,)
    assert abs(np.delete(result.tilts_deg - tilts, 5)).max() < 0.6


def test_unrelated_views_are_given_up_alike_each_time(monkeypatch):
    monkeypatch.setattr(driver, "Budget", lambda: Budget(0.4))
    scenes = [simulate(shape="points", n_vertices=9, size=64, snr_db=10, rng=n) for n in range(5)]
    stack = np.array([scene.stack[0] for scene in scenes])
    first, second = (fit_images(stack, shape="points") for _ in range(2))
    assert first.doubts[-1] == GAVE_UP
    assert len(first.doubts) > 1
    np.testing.assert_array_equal(first.vertices, second.vertices)


def test_padding_is_filled_and_a_clean_background_is_not():
    image = 5 + np.random.default_rng(0).normal(size=(30, 40)) / 10
    filled = without_padding(np.pad(image, [(3, 0), (2, 6)]))
    np.testing.assert_array_equal(filled[3:, 2:-6], image)
    assert abs(filled - 5).max() < 0.5
    clean = np.pad(np.ones((4, 4)), 10)
    np.testing.assert_array_equal(without_padding(clean), clean)


@pytest.mark.skipif(not GOLD.exists(), reason="needs the real data")
def test_six_real_gold_particles_give_the_stage_angles():
    stage = np.loadtxt(GOLD / "angles.csv", delimiter=",", skiprows=1)[3::9, 1]
    result = fit_images(tifffile.imread(GOLD / "stack.tif")[3::9, 60:170, 80:190], shape="points")
    assert result.reliable
    assert len(result.vertices) == 6
    assert (result.tilts_deg - stage).std() < 2
