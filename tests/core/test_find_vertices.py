import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import comb

from napari_polytomo.core.algebraic import analytic
from napari_polytomo.core.algebraic.moments import count_roots, dual_moments, prony
from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.data.kernel import Kernel
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.find_vertices import find_vertices
from napari_polytomo.core.reconstruct import reconstruct
from napari_polytomo.core.simulate.scenes import simulate

ROOTS = np.array([-0.7, 0.1 + 0.5j, 0.3 - 0.6j, 0.8])
WEIGHTS = np.array([1, -2j, 0.5, 3])


def exact_scene(n_vertices, kernel="bspline:16", **options):
    return simulate(
        n_vertices=n_vertices, n_views=3, size=192, kernel=kernel, exact=True, **options
    )


def misses(detections, truth):
    """(J, K) distances from the true projections, and which detection each is."""
    distances = [
        cdist(*pair)
        for pair in zip(truth.geometry.project(truth.vertices), detections.positions, strict=True)
    ]
    matches = [linear_sum_assignment(each) for each in distances]
    return np.array([each[at] for each, at in zip(distances, matches, strict=True)]), matches


def test_prony_recovers_roots_and_weights():
    sums = ROOTS ** np.arange(11)[:, None] @ WEIGHTS
    roots, weights = prony(sums[:8], 4)
    order = np.argsort(roots)
    np.testing.assert_allclose([roots[order], weights[order]], [ROOTS, WEIGHTS], atol=1e-10)
    assert count_roots(sums) == 4
    assert count_roots(sums + np.random.default_rng(0).normal(0, 1e-4, 11)) == 0


@pytest.mark.parametrize("text", ["bspline:6", "gaussian:1.5"])
def test_kernels_reproduce_polynomials(text):
    kernel, samples, t = Kernel.parse(text), np.arange(-30.0, 31), np.linspace(-9, 9, 40)
    r = np.arange(7)
    mixing = comb(r[:, None], r) * dual_moments(kernel, 6, 10)[abs(r[:, None] - r)]
    sums = mixing @ (samples / 10) ** r[:, None] @ kernel.profile(t - samples[:, None])
    np.testing.assert_allclose(sums, (t / 10) ** r[:, None], atol=1e-11)


def test_the_annihilating_filter_of_appendix_b_is_exact():
    poles = 1.2 * np.exp(2j * np.pi * np.arange(50) / 50)
    measured = analytic.Measurements(poles, 1 / (poles[:, None] - ROOTS) @ WEIGHTS, np.eye(50), 0)
    np.testing.assert_allclose(np.sort(analytic.annihilating_roots(measured, 4)), ROOTS, atol=1e-8)


@pytest.mark.parametrize(
    ("n_vertices", "kernel"), [(4, "bspline:16"), (10, "bspline:16"), (7, "gaussian:1.3")]
)
def test_theorem_1_three_views_are_exact(n_vertices, kernel):
    scene = exact_scene(n_vertices, kernel)
    result = reconstruct(scene.stack, n_vertices=n_vertices, kernel=kernel, method="moments")
    assert compare(result, scene.truth).vertex < 1e-7
    assert result.reliable


@pytest.mark.parametrize(("method", "tolerance"), [("moments", 1e-7), ("analytic", 1e-2)])
def test_point_sources_come_with_amplitudes(method, tolerance):
    scene = exact_scene(6, shape="points")
    found = find_vertices(40 * scene.stack, shape="points", kernel="bspline:16", method=method)
    distances, matches = misses(found, scene.truth)
    assert distances.max() < tolerance
    for amplitudes, (_, order) in zip(found.amplitudes, matches, strict=True):
        np.testing.assert_allclose(amplitudes[order], 40 * scene.truth.amplitudes, rtol=tolerance)


@pytest.mark.parametrize(("kernel", "name"), [("gaussian:1.3", "round"), ("bspline:14",) * 2])
def test_moments_need_neither_the_count_nor_the_kernel(kernel, name):
    scene = exact_scene(7, kernel)
    found = find_vertices(scene.stack, method="moments")
    assert misses(found, scene.truth)[0].max() < 1e-5
    assert name in found.warnings[0]
    assert "Counted 7" in found.warnings[1]


@pytest.mark.parametrize(("snr_db", "limit"), [(30, 0.005), (5, 0.076)])
def test_analytic_tetrahedron_in_noise(snr_db, limit):
    scene = simulate(n_vertices=4, snr_db=snr_db)
    result = reconstruct(scene.stack, n_vertices=4, kernel="bspline:8", method="analytic")
    assert compare(result, scene.truth).vertex < limit


@pytest.mark.parametrize("n_vertices", [4, 5])
def test_analytic_counts_a_dark_object_with_no_kernel_given(n_vertices):
    scene = simulate(n_vertices=n_vertices, snr_db=35)
    found = find_vertices(900 - 3 * scene.stack, method="analytic")
    assert [len(view) for view in found.positions] == [n_vertices] * 6
    assert np.median(misses(found, scene.truth)[0]) < 0.5


def test_moments_in_noise_are_not_called_reliable():
    stack = simulate(snr_db=20, size=96).stack
    assert not reconstruct(stack, n_vertices=6, kernel="bspline:8", method="moments").reliable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "moments", "n_vertices": 10, "kernel": "bspline:8"}, "degree 16"),
        (
            {"method": "moments", "n_vertices": 5, "kernel": "bspline:8", "shape": "points"},
            "degree 9",
        ),
        ({"method": "moments", "n_vertices": 5, "kernel": "gaussian:0.5"}, "sigma 1"),
        ({"method": "moments"}, "Give n_vertices"),
        ({"method": "spots"}, "shape='points'"),
        ({"method": "outlines", "shape": "points"}, "shape='polyhedron'"),
        ({"method": "guess"}, "method must be"),
        ({"n_vertices": 3}, "whole number"),
        ({"n_vertices": 30}, "up to 24"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(PolytomoError, match=message):
        find_vertices(simulate(snr_db=20, size=48).stack, **options)
