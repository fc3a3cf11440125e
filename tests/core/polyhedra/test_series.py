"""The fit of views that are tied to one axis."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from napari_polytomo import Stack, simulate
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.axis import nearest_series, series_rotations, series_tilts
from napari_polytomo.core.polyhedra.fit import fit_polyhedron
from napari_polytomo.core.prepare.views import prepare_views
from napari_polytomo.core.search.poses import Poses

TILTS = np.array([0.0, 20, -20, 40, -40, 60, -60])


def follow(stack, start, n_vertices=None):
    views = prepare_views(Stack(stack), Progress())
    poses = Poses("axis", views.indices)
    result = fit_polyhedron(
        views, poses, start=start, n_vertices=n_vertices, kernel=None, progress=Progress()
    )
    return replace(
        result,
        tilts_deg=series_tilts(result.rotations),
        tilt_errors_deg=result.direction_errors_deg,
    )


def spoilt(truth, rng, **changes):
    tilts = TILTS + rng.normal(0, 2, len(TILTS))
    return replace(truth, rotations=series_rotations(1.5, tilts), tilts_deg=tilts, **changes)


def tilt_misses(result):
    return result.tilts_deg - result.tilts_deg.mean() - TILTS


@pytest.mark.parametrize("picks", [np.arange(7), np.arange(21) // 3, np.arange(1, 7)])
def test_a_crystal_stays_one_series_and_finds_its_vertices(picks):
    scene = simulate("pentagonal bipyramid", tilts_deg=TILTS, size=96, snr_db=25)
    rng = np.random.default_rng(0)
    vertices = scene.truth.vertices[picks] + rng.normal(0, 0.5, (len(picks), 3))
    result = follow(scene.stack, spoilt(scene.truth, rng, vertices=vertices))
    assert result.reliable, result.doubts
    assert nearest_series(result.rotations).scatter_deg < 1e-6
    assert abs(tilt_misses(result)).max() < 0.3
    np.testing.assert_allclose(result.rotations, series_rotations(0, result.tilts_deg), atol=2e-3)
    np.testing.assert_allclose(
        np.sort(pdist(result.vertices)), np.sort(pdist(scene.truth.vertices)), atol=0.5
    )


def test_tilt_errors_match_the_scatter():
    scores = []
    for seed in range(8):
        scene = simulate(tilts_deg=TILTS, size=96, snr_db=15, rng=seed)
        result = follow(scene.stack, spoilt(scene.truth, np.random.default_rng(seed)), 6)
        scores.append(tilt_misses(result) / result.tilt_errors_deg)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.3)


def test_only_the_start_leaves_a_view_out():
    scene = simulate(tilts_deg=TILTS, size=96, snr_db=25)
    stack = scene.stack.copy()
    stack[3] = simulate(size=96, snr_db=25, rng=2).stack[0]
    kept = follow(stack, scene.truth, 6)
    assert kept.excluded_views == ()
    assert kept.doubts[0].code == "misfit"
    without = follow(stack, replace(scene.truth, excluded_views=(3,)), 6)
    assert without.reliable
    assert without.excluded_views == (3,)


def test_a_view_across_a_mirror_plane_has_a_finite_error_that_covers_it():
    scene = simulate("pentagonal bipyramid", tilts_deg=TILTS, size=96, snr_db=25)
    result = follow(scene.stack, scene.truth)
    assert result.tilt_errors_deg.argmax() == 0
    assert result.tilt_errors_deg.max() < 2
    assert (abs(tilt_misses(result)) < 3 * result.tilt_errors_deg).all()
