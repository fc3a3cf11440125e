from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import cdist

from napari_polytomo.core.base.errors import Cancelled, PolytomoError
from napari_polytomo.core.data.kernel import Kernel
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.find_vertices import find_vertices
from napari_polytomo.core.fit_images import fit_images
from napari_polytomo.core.render import render
from napari_polytomo.core.simulate.scenes import simulate
from napari_polytomo.core.sources.view import (
    PointSpread,
    Spots,
    spot_image,
    spot_products,
    spot_residual,
)


def scene(solid="random", **options):
    defaults = {"n_vertices": 8, "n_views": 5, "size": 96, "snr_db": 10}
    return simulate(solid, shape="points", **defaults | options)


def fit(stack, **options):
    return fit_images(stack, shape="points", **options)


def noisy(images, sigma=0.005):
    return images + sigma * np.random.default_rng(1).normal(size=images.shape)


@pytest.mark.parametrize(("radii", "knots"), [([], None), ([9.0, 16.0], None), ([9.0, 16.0], 12)])
def test_products_match_finite_differences(radii, knots):
    image = np.random.default_rng(0).normal(size=(20, 27))
    numbers = np.array([1.2, -3.1, 2.0, -2.4, 3.0, 5.0, *radii, 0.1, 0.02, -0.01, 1.3])

    def spots(p):
        psf = PointSpread(Kernel("gaussian", p[-1] ** 0.5), True, len(radii), knots)
        sizes = np.sqrt(p[6:8]) if radii else np.zeros(2)
        return Spots(p[:4].reshape(2, 2), p[4:6], sizes, p[-4:-1], psf)

    columns = [
        (spot_image((20, 27), spots(numbers + h)) - spot_image((20, 27), spots(numbers - h))) / 2e-6
        for h in 1e-6 * np.eye(len(numbers))
    ]
    columns.append(image - spot_image((20, 27), spots(numbers)))
    flat = [spot_residual(column, Spots.none(spots(numbers).psf)) for column in columns]
    expected = np.einsum("ayx,byx->ab", columns, flat)
    np.testing.assert_allclose(spot_products(image, spots(numbers)), expected, 1e-5, 1e-5)


def test_spots_are_found_with_their_amplitudes_and_an_overlap_is_split():
    points = [[-20, 5, 3], [-17.5, 5, 3], [10, 25, -9], [22, -18, 14], [0, -20, -20]]
    made = scene(points, tilts_deg=[0, 10, 20], snr_db=25)
    found = find_vertices(made.stack, shape="points", method="spots")
    expected = made.truth.geometry.project(made.truth.vertices)
    for positions, amplitudes, true in zip(
        found.positions, found.amplitudes, expected, strict=True
    ):
        gaps = cdist(true, positions)
        assert gaps.shape == (5, 5)
        assert gaps.min(axis=1).max() < 0.05
        np.testing.assert_allclose(amplitudes[gaps.argmin(axis=1)], made.truth.amplitudes, 0.05)


def test_noiseless_sources_and_their_kernel_come_back_exactly():
    made = scene(snr_db=None, n_views=3)
    result = fit(made.stack)
    assert result.reliable
    assert not result.notes
    assert result.kernel == "bspline:8"
    assert compare(result, made.truth).vertex < 1e-9
    np.testing.assert_allclose(np.sort(result.amplitudes), np.sort(made.truth.amplitudes), 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"n_vertices": 4, "n_views": 3},
        {"n_vertices": 30, "n_views": 8, "size": 64},
        {"tilts_deg": np.linspace(-60, 60, 9)},
        {"snr_db": -4},
        {"kernel": "gaussian:2", "size": 128},
    ],
    ids=["fewest", "crowded", "one axis", "faint", "wide"],
)
def test_sources_are_counted_and_placed(options):
    made = scene(**options)
    result = fit(made.stack)
    assert result.reliable
    assert not result.excluded_views
    assert compare(result, made.truth).vertex < 0.005


def test_dark_counts_on_a_ramp_are_modelled_to_the_noise():
    made = scene()
    gains = np.linspace(800, 1200, 5)[:, None, None]
    counts = (5000 + np.arange(96) - gains * made.stack).round().astype(np.uint16)
    result = fit(counts)
    assert result.reliable
    assert (result.gains < 0).all()
    assert compare(result, made.truth).vertex < 0.002
    left = (counts - render(result)).std(axis=(1, 2))
    np.testing.assert_allclose(left, gains.ravel() * made.truth.noise, 0.03)
    np.testing.assert_allclose(result.noise, left, 0.01)


def test_two_sources_that_overlap_in_every_view_are_split():
    points = np.random.default_rng(3).uniform(-20, 20, (7, 3))
    points[1] = points[0] + [1.2, 0.5, 0.3]
    made = scene(points, snr_db=20)
    assert compare(fit(made.stack), made.truth).vertex < 0.003


def test_a_source_too_faint_for_any_one_view_is_found():
    truth = scene(n_views=12).truth
    amplitudes = np.r_[0.07, truth.amplitudes[1:]]  # About four sigmas in a view.
    result = fit(noisy(render(replace(truth, amplitudes=amplitudes))), kernel="bspline:8")
    assert len(result.vertices) == 8
    assert result.amplitudes.min() == pytest.approx(0.07, abs=0.02)


@pytest.mark.parametrize("photons", [None, 1000])
def test_standard_errors_match_the_scatter(photons):
    sigmas = []
    for seed in range(4):
        made = scene(rng=seed, snr_db=None if photons else 5, size=64)
        rng = np.random.default_rng(seed)
        result = fit(rng.poisson(photons * made.stack + 2) if photons else made.stack)
        expected = np.linalg.norm(result.vertex_errors, axis=1) / np.linalg.norm(
            result.vertices, axis=1
        )
        sigmas.append(compare(result, made.truth).vertex / expected.mean())
    # The mean length of a 3D Gaussian error is 0.92 of its root mean square.
    assert 0.75 < np.mean(sigmas) < 1.15


def test_a_view_of_another_object_is_named_and_left_out():
    made = scene(n_views=6)
    made.stack[2] = scene(rng=7).stack[0]
    result = fit(made.stack)
    assert result.reliable
    assert result.excluded_views == (2,)
    assert "view 2" in result.notes[0]
    assert len(result.vertices) == 8


def test_hot_pixels_and_a_speck_add_no_source():
    made = scene()
    made.stack[[0, 1, 2, 3, 4], [9, 80, 33, 50, 12], [70, 8, 85, 7, 15]] += 4
    speck = np.zeros((96, 96))
    speck[88, 85] = 4
    made.stack[1] += ndimage.gaussian_filter(speck, 0.9)
    result = fit(made.stack)
    assert result.reliable
    assert compare(result, made.truth).vertex < 0.002
    assert any("extra or missing" in note and "view 1" in note for note in result.notes)


def test_an_unsuitable_kernel_is_set_aside_aloud():
    made = scene()
    result = fit(made.stack, kernel="gaussian:2")
    assert "gaussian:2" in result.notes[0]
    assert compare(result, made.truth).vertex < 0.002


@pytest.mark.parametrize("count", [7, 9])
def test_a_wrong_number_of_sources_is_doubted(count):
    result = fit(scene().stack, n_vertices=count)
    assert not result.reliable
    assert len(result.vertices) == min(count, 8)


def test_a_rough_start_is_used_and_a_useless_one_replaced():
    made = scene()
    nudges = np.random.default_rng(0).normal(size=(8, 3))
    result = fit(made.stack, start=replace(made.truth, vertices=made.truth.vertices + nudges))
    # In the start's own order and orientation.
    np.testing.assert_allclose(result.vertices, made.truth.vertices, atol=1.5)
    assert compare(result, made.truth).vertex < 0.002
    result = fit(made.stack, start=scene(rng=5).truth)
    assert result.reliable
    assert compare(result, made.truth).vertex < 0.002


def untrustworthy(name):
    one, other = (scene(n_vertices=5, n_views=6, rng=seed, size=64).stack for seed in (0, 1))
    clean = scene(n_vertices=4, snr_db=None, size=64).stack
    flat = np.random.default_rng(0).uniform(-25, 25, (9, 3)) * [1, 1, 0]
    return {
        "noise": lambda: noisy(np.zeros((4, 64, 64))),
        "a solid": lambda: simulate(n_views=3, size=48, snr_db=20).stack,
        "two objects": lambda: np.r_[one[:3], other[3:]],
        "one direction": lambda: noisy(clean[[0, 0, 0, 0]]),
        "two directions": lambda: noisy(clean[[0, 1, 0, 1]]),
        "coplanar": lambda: scene(flat).stack,
    }[name]()


@pytest.mark.parametrize(
    "name", ["noise", "a solid", "two objects", "one direction", "two directions", "coplanar"]
)
def test_what_fixes_no_answer_is_refused_or_doubted(name):
    stack = untrustworthy(name)
    try:
        reliable = fit(stack).reliable
    except PolytomoError:
        reliable = False
    assert not reliable


def test_symmetric_sources_leave_the_directions_in_doubt():
    truth = replace(scene("octahedron").truth, amplitudes=np.ones(6))
    assert "Another direction" in fit(noisy(render(truth))).doubts[0]


def test_progress_rises_and_can_cancel():
    fractions, stack = [], scene().stack
    fit(stack, progress=lambda fraction, _: fractions.append(fraction))
    assert np.diff(fractions).min() > -1e-9
    assert fractions[-1] == 1

    def cancel(fraction, _):
        if fraction > 0.7:
            raise Cancelled

    with pytest.raises(Cancelled):
        fit(stack, progress=cancel)


def test_an_astigmatic_blur_splits_no_source():
    made = scene(snr_db=30)
    result = fit(ndimage.gaussian_filter(made.stack, (0, 0.9, 0)))
    assert compare(result, made.truth).vertex < 0.005
