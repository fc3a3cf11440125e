from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Cancelled, Stack, compare, fit_images, reconstruct, render, simulate
from napari_polytomo.core.base import threads
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.axis import series_rotations
from napari_polytomo.core.polyhedra import fit, model
from napari_polytomo.core.polyhedra.model import Model, linearise
from napari_polytomo.core.polyhedra.spectra import measure_spectra
from napari_polytomo.core.prepare.views import prepare_views


def assert_recovered(result, truth, limit):
    errors = compare(result, truth)
    assert result.reliable, result.warnings
    assert errors.vertex < limit
    assert errors.direction_deg < 200 * limit


@pytest.mark.parametrize(
    ("n_vertices", "n_views", "snr_db", "limit"),
    [(4, 6, 5, 0.006), (5, 6, 5, 0.006), (6, 3, 15, 0.004), (6, 24, -2, 0.006), (16, 8, 20, 0.004)],
)
def test_noisy_scenes(n_vertices, n_views, snr_db, limit):
    scene = simulate(n_vertices=n_vertices, n_views=n_views, snr_db=snr_db)
    assert_recovered(
        reconstruct(scene.stack, n_vertices=n_vertices, kernel="bspline:8"), scene.truth, limit
    )


@pytest.mark.parametrize(
    ("tilts", "axis_deg"),
    [(np.linspace(-60, 60, 7), 90), (np.arange(0, 360, 35), 0), ([40, -55, 5, 70, -20, -75], 0)],
)
def test_tilt_series_in_any_order_with_the_axis_either_way(tilts, axis_deg):
    scene = simulate(n_vertices=7, tilts_deg=tilts, size=96, snr_db=23)
    truth = replace(scene.truth, rotations=series_rotations(-axis_deg, np.array(tilts)))
    stack = np.rot90(scene.stack, axis_deg // 90, (1, 2))
    assert_recovered(reconstruct(stack), truth, 0.005)


def test_nothing_given_and_the_model_reproduces_the_counts():
    scene = simulate(n_vertices=8, size=128, snr_db=20, kernel="gaussian:1.5", rng=5)
    counts = (30_000 - 37 * scene.stack + np.arange(128)).round().astype(">u2")
    result = reconstruct(counts)
    assert_recovered(result, scene.truth, 0.005)
    assert float(result.kernel.split(":")[1]) == pytest.approx(1.5, abs=0.05)
    np.testing.assert_allclose(result.gains, -37, rtol=0.01)
    np.testing.assert_allclose(result.shifts, scene.truth.shifts, atol=0.2)
    np.testing.assert_allclose(result.noise, 37 * scene.truth.noise, rtol=0.05)
    np.testing.assert_allclose(
        (counts - render(result)).std((1, 2)), 37 * scene.truth.noise, rtol=0.03
    )
    assert all(word in " ".join(result.assumptions) for word in ("8 vertices", "blur", "dark"))


def test_noiseless_data_is_fitted_exactly():
    scene = simulate(size=128, exact=True)
    assert_recovered(reconstruct(scene.stack, kernel="bspline:8"), scene.truth, 1e-6)


@pytest.mark.parametrize(
    ("name", "facets"), [("cube", 6), ("octahedron", 8), ("hexagonal prism", 8)]
)
def test_crystals_have_flat_facets_and_ambiguous_poses(name, facets):
    scene = simulate(name, size=128, snr_db=20)
    result = reconstruct(scene.stack)
    assert result.reliable
    assert len(result.facets) == facets
    assert result.volume == pytest.approx(scene.truth.volume, rel=0.01)
    assert "equivalent poses" in result.notes[0]


def test_standard_errors_match_the_scatter():
    vertex_scores, direction_scores, volume_scores = [], [], []
    for seed in range(8):
        scene = simulate(size=96, snr_db=15, rng=seed)
        result = fit_images(scene.stack, start=scene.truth, n_vertices=6)
        volume_scores.append((result.volume - scene.truth.volume) / result.volume_error)
        errors = compare(result, scene.truth)
        misses = result.vertices[errors.order] - scene.truth.vertices @ errors.alignment
        vertex_scores.append(misses / result.vertex_errors[errors.order])
        chords = np.linalg.norm(
            result.directions - scene.truth.directions @ errors.alignment, axis=1
        )
        direction_scores.append(np.degrees(chords) / result.direction_errors_deg)
    assert np.sqrt(np.mean(np.square(vertex_scores))) == pytest.approx(1, abs=0.2)
    assert np.sqrt(np.mean(np.square(direction_scores))) == pytest.approx(1, abs=0.25)
    assert np.sqrt(np.mean(np.square(volume_scores))) == pytest.approx(1, abs=0.5)


@pytest.fixture(scope="module")
def scene():
    return simulate(size=96, snr_db=25, rng=1)


def test_a_good_start_is_kept_and_a_bad_one_replaced_aloud(scene, monkeypatch):
    moved = scene.truth.vertices + np.random.default_rng(0).normal(0, 1.5, (6, 3))
    followed = fit_images(scene.stack, start=replace(scene.truth, vertices=moved))
    np.testing.assert_allclose(followed.vertices, scene.truth.vertices, atol=3)
    assert not followed.notes
    astray = fit_images(scene.stack, start=replace(scene.truth, shifts=scene.truth.shifts + 200))
    np.testing.assert_allclose(astray.shifts, scene.truth.shifts, atol=0.2)
    monkeypatch.setattr(fit, "finish", lambda _, stuck: stuck)
    rescued = fit_images(scene.stack, start=simulate(size=96, rng=2).truth)
    assert_recovered(rescued, scene.truth, 0.003)
    assert "fresh search" in rescued.notes[0]


def test_nominal_angles_orient_the_result_unless_they_are_wrong():
    tilts = np.linspace(-60, 60, 7)
    scene = simulate(tilts_deg=tilts, size=64, snr_db=28)
    result = reconstruct(Stack(scene.stack, angles_deg=tilts, pixel_size=2.0, pixel_unit="nm"))
    np.testing.assert_allclose(compare(result, scene.truth).alignment, np.eye(3), atol=0.01)
    assert (result.pixel_size, result.pixel_unit, result.handedness_known) == (2.0, "nm", True)
    result = reconstruct(Stack(scene.stack, angles_deg=np.radians(tilts) * 3))
    assert not result.handedness_known
    assert [doubt.code for doubt in result.doubts] == ["stage-disagrees"]


def test_threads_and_repeats_give_the_same_bits(scene, monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 1)
    first = reconstruct(scene.stack)
    monkeypatch.setattr(threads, "THREADS", 3)
    monkeypatch.setattr(model, "FACES_PER_THREAD", 10)
    np.testing.assert_array_equal(reconstruct(scene.stack).vertices, first.vertices)


def test_progress_rises_to_one_and_cancels(scene):
    fractions = []
    reconstruct(scene.stack, progress=lambda fraction, _: fractions.append(fraction))
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)

    def cancel(fraction, _):
        if fraction > 0.2:
            raise Cancelled

    with pytest.raises(Cancelled):
        reconstruct(scene.stack, progress=cancel)


def test_gradients_match_finite_differences(scene):
    views = prepare_views(Stack(scene.stack), Progress())
    spectra = measure_spectra(views, None, Progress()).coarsest(128)
    truth = scene.truth
    start = Model(
        truth.vertices, truth.rotations, np.ones((6, 2)), spectra.masses / truth.volume, 2.0
    )
    equations, rng = linearise(start, spectra), np.random.default_rng(0)
    for _ in range(4):
        shared, own = 1e-4 * rng.normal(size=19), 1e-6 * rng.normal(size=(6, 6))
        ahead, behind = (linearise(start.moved(s * shared, s * own), spectra).cost for s in (1, -1))
        slope = shared @ equations.shared_gradient + (own * equations.own_gradient).sum()
        assert (behind - ahead) / 4 == pytest.approx(slope, rel=1e-5)
