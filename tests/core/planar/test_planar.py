from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Stack, load_result
from napari_polytomo.core.base.errors import Cancelled, PolytomoError
from napari_polytomo.core.data.kernel import Kernel
from napari_polytomo.core.planar import search
from napari_polytomo.core.planar import sinogram as preparation
from napari_polytomo.core.planar.metrics import compare_2d
from napari_polytomo.core.planar.model import Figure, detector, differentiate, project, render_2d
from napari_polytomo.core.planar.reconstruct import reconstruct_2d
from napari_polytomo.core.planar.simulate import simulate_2d

SHAPES = ["polygon", "points"]
KERNEL = "bspline:12"
SQUARE = 20.0 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])


def scene(shape, **options):
    return simulate_2d(shape, **{"size": 128} | options)


def test_a_square_projects_to_a_box_and_a_hat():
    truth = scene("polygon", vertices=SQUARE, angles_deg=[0, 45, 30], kernel="bspline:0").truth
    box, hat, slanted = render_2d(replace(truth, shifts=np.zeros(3)))
    x = detector(128)
    np.testing.assert_allclose(box, 40.0 * (abs(x) < 20), atol=1e-10)
    straight = abs(x) < 27
    np.testing.assert_allclose(hat[straight], 2 * (20 * 2**0.5 - abs(x[straight])), atol=1e-10)
    assert slanted.sum() == pytest.approx(1600)


@pytest.mark.parametrize("kind", [*SHAPES, "discs"])
def test_derivatives_match_finite_differences(kind):
    amplitudes = None if kind == "polygon" else np.array([1.0, 2, 3, 4])
    radii = np.array([2.0, 3, 5, 4]) if kind == "discs" else None
    # The first view looks along two edges.
    views = np.array([[0, 0.3, 1.5, 0.1], [0.7, -1, 0.8, 0]])
    figure, grid = (
        Figure(SQUARE, amplitudes, views, Kernel("gaussian", 1.2), radii, True),
        detector(64),
    )

    def moved(shared, own):
        return project(figure.moved(shared, own), grid)

    model, shared, own = differentiate(figure, grid)
    np.testing.assert_allclose(model, project(figure, grid), atol=1e-12)
    count, h = shared.shape[1], 5e-4
    columns = np.concatenate([shared, own], axis=1).swapaxes(0, 1)
    for column, step in zip(columns, h * np.eye(count + 4), strict=True):
        slope = (moved(step[:count], step[count:]) - moved(-step[:count], -step[count:])) / (2 * h)
        np.testing.assert_allclose(column, slope, atol=2e-3 * abs(slope).max() + 1e-9)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("count", "views"), [(3, 4), (4, 3), (5, 7), (6, 3)])
def test_moments_are_exact(shape, count, views):
    for seed in range(2):
        made = scene(shape, n_vertices=count, n_views=views, rng=seed)
        given = count if seed else None
        result = reconstruct_2d(
            made.sinogram, shape=shape, n_vertices=given, kernel=KERNEL, method="moments"
        )
        assert result.reliable
        assert max(compare_2d(result, made.truth)) < 1e-6


@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_is_exact_with_nothing_given(shape):
    made = scene(shape, n_vertices=5, n_views=3, kernel="bspline:3")
    result = reconstruct_2d(made.sinogram, shape=shape)
    assert result.reliable
    assert result.kernel == "bspline:3"
    assert max(compare_2d(result, made.truth)) < 1e-8
    assert result.angles_deg[0] == 0
    assert 0 < result.angles_deg[1] < 180
    for same in (result, result.mirrored()):
        np.testing.assert_allclose(render_2d(same), made.sinogram, atol=1e-7)


@pytest.mark.parametrize(("shape", "snr_db", "views"), [("polygon", 35, 6), ("points", 15, 24)])
def test_dark_noisy_counts_are_fitted_within_their_errors(shape, snr_db, views):
    made = scene(shape, n_vertices=4, n_views=views, snr_db=snr_db, rng=1)
    gain = 20_000 / made.sinogram.max()
    counts = (30_000 - gain * made.sinogram).round().astype(np.uint16)
    result = reconstruct_2d(counts, shape=shape)
    assert result.reliable
    vertex_error, angle_error = compare_2d(result, made.truth)
    expected = np.linalg.norm(result.vertex_errors, axis=1) / np.linalg.norm(
        result.vertices, axis=1
    )
    assert 0.3 < vertex_error / expected.mean() < 2
    assert 0.3 < angle_error / result.angle_errors_deg.mean() < 2
    np.testing.assert_allclose((counts - render_2d(result)).std(axis=1), result.noise, 1e-4)
    np.testing.assert_allclose(result.noise.mean(), gain * made.truth.noise.mean(), 0.1)


@pytest.mark.parametrize("method", ["moments", "auto"])
def test_a_triangle_seen_three_times_is_doubted_and_shown_at_unit_density(method):
    made = scene("polygon", n_vertices=3, n_views=3)
    result = reconstruct_2d(made.sinogram, n_vertices=3, kernel=KERNEL, method=method)
    assert "A different object" in result.doubts[0]
    assert compare_2d(result, made.truth)[0] < 1e-6


def test_a_symmetric_polygon_is_found_but_its_angles_are_doubted():
    made = scene("polygon", vertices=SQUARE * [1, 1.6], n_views=5, snr_db=50)
    result = reconstruct_2d(made.sinogram, n_vertices=4, kernel=KERNEL)
    sides = np.linalg.norm(result.vertices - np.roll(result.vertices, 1, axis=0), axis=1)
    np.testing.assert_allclose(np.sort(sides), [40, 40, 64, 64], atol=0.3)
    assert "as well" in result.doubts[0]


@pytest.mark.parametrize("shape", SHAPES)
def test_two_directions_fix_nothing(shape):
    made = scene(shape, n_vertices=4, angles_deg=[10, 80, 190], snr_db=40)
    assert not reconstruct_2d(made.sinogram, shape=shape, n_vertices=4, kernel=KERNEL).reliable


@pytest.mark.parametrize("method", ["moments", "auto"])
def test_a_view_of_another_object_is_doubted(method, monkeypatch):
    monkeypatch.setattr(preparation, "SEARCH_SECONDS", 0.5)
    monkeypatch.setattr(search, "FINAL_SECONDS", 0.1)
    sinogram = scene("points", n_vertices=4, n_views=5).sinogram
    sinogram[3] = scene("points", n_vertices=4, rng=9).sinogram[0]
    result = reconstruct_2d(sinogram, shape="points", n_vertices=4, kernel=KERNEL, method=method)
    assert "More than noise" in result.doubts[0]


def test_a_row_of_noise_is_named_among_many():
    made = scene("points", n_vertices=4, n_views=12, snr_db=20)
    made.sinogram[4] = np.random.default_rng(0).normal(0, made.truth.noise[4], 128)
    (doubt,) = reconstruct_2d(made.sinogram, shape="points", n_vertices=4, kernel=KERNEL).doubts
    assert "does not stand out from the noise in view 4," in doubt


@pytest.mark.parametrize("method", ["moments", "auto"])
def test_excluded_rows_keep_their_places_whatever_they_hold(method, tmp_path):
    made = scene("points", n_vertices=4, n_views=6)
    made.sinogram[[0, 3]] = np.nan
    result = reconstruct_2d(
        made.sinogram, shape="points", kernel=KERNEL, method=method, exclude_views=[3, 0]
    )
    result.save(tmp_path / "result.json")
    for same in (result, load_result(tmp_path / "result.json")):
        assert same.excluded_views == (0, 3)
        assert (same.doubts, same.notes) == ((), ("Left out views 0, 3, as asked.",))
        assert same.angles_deg[1] == 0
        assert max(compare_2d(same, made.truth)) < 1e-6
        np.testing.assert_allclose(render_2d(same), np.nan_to_num(made.sinogram), atol=1e-6)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_stack_gives_its_units_and_turns_the_result_onto_its_angles(sense):
    made = scene("points", n_vertices=4, n_views=5)
    angles = sense * made.truth.angles_deg % 360
    stack = Stack(made.sinogram, angles, pixel_size=0.2, pixel_unit="nanometer")
    result = reconstruct_2d(stack, shape="points", kernel=KERNEL, method="moments")
    assert (result.pixel_size, result.pixel_unit, result.warnings) == (0.2, "nanometer", ())
    np.testing.assert_allclose(result.angles_deg, angles, atol=1e-6)
    np.testing.assert_allclose(render_2d(result), made.sinogram, atol=1e-6)


@pytest.mark.parametrize(("angles", "cause"), [(np.arange(5), "disagree"), ([0, 9], "5 rows")])
def test_unsuitable_angles_are_set_aside_aloud(angles, cause):
    stack = Stack(scene("points", n_vertices=4, n_views=5).sinogram, angles)
    result = reconstruct_2d(stack, shape="points", kernel=KERNEL, method="moments")
    assert (result.reliable, result.angles_deg[0]) == (cause != "disagree", 0)
    assert cause in result.warnings[0]


def spoiled(row, value):
    sinogram = scene("polygon").sinogram
    sinogram[row] = value
    return sinogram


@pytest.mark.parametrize(
    ("sinogram", "options", "message"),
    [
        (np.ones((3, 4, 50)), {}, "views, samples"),
        (scene("polygon").sinogram[:2], {}, "3 views are needed"),
        (scene("polygon").sinogram.T, {}, "Transpose"),
        (scene("polygon").sinogram + 0j, {}, "real samples"),
        (
            scene("polygon", snr_db=30).sinogram,
            {"method": "moments", "kernel": KERNEL},
            "noiseless",
        ),
        ("sinogram.tif", {}, "got a path"),
        (spoiled(4, 7), {"exclude_views": [0]}, "Nothing shows in view 4"),
        (scene("polygon").sinogram, {"exclude_views": [8]}, "from 0 to 7"),
        (scene("polygon").sinogram, {"exclude_views": range(6)}, "leaves 2 of the 3"),
        ([[1, 2], [3]], {}, "differ in length"),
        (spoiled(2, np.nan), {}, "NaN or infinite samples in view 2"),
        (spoiled(4, 7), {}, "Nothing shows in view 4"),
        (np.random.default_rng(0).normal(size=(6, 200)), {}, "No object"),
        (scene("polygon").sinogram, {"n_vertices": 2}, "from 3 to 16"),
        (scene("polygon").sinogram, {"shape": "polyhedron"}, "polygon, points"),
        (scene("polygon").sinogram, {"method": "moments"}, "needs the kernel"),
        (
            scene("polygon").sinogram,
            {"method": "moments", "kernel": "bspline:3", "n_vertices": 5},
            "degree 7",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(sinogram, options, message):
    with pytest.raises(PolytomoError, match=message):
        reconstruct_2d(sinogram, **options)


def test_progress_rises_and_can_cancel():
    fractions, sinogram = [], scene("points", n_vertices=4, n_views=4, snr_db=20).sinogram
    reconstruct_2d(sinogram, shape="points", progress=lambda done, _: fractions.append(done))
    assert np.diff(fractions).min() > -1e-9
    assert fractions[-1] == 1

    def cancel(*_):
        raise Cancelled

    with pytest.raises(Cancelled):
        reconstruct_2d(sinogram, progress=cancel)


def test_a_fourth_view_picks_the_one_true_triangle():
    made = scene("polygon", n_vertices=3, n_views=4)
    result = reconstruct_2d(made.sinogram, n_vertices=3, kernel=KERNEL)
    assert result.reliable
    assert compare_2d(result, made.truth)[0] < 1e-6
