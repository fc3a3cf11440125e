from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from napari_polytomo import PolytomoError, Reconstruction, compare, render, simulate
from napari_polytomo.core.data.kernel import Kernel


def chord_lengths(camera_vertices, x, y):
    """By clipping each ray against every face's half-space, with no Fourier transform."""
    a, b, c, d = ConvexHull(camera_vertices).equations.T[..., None, None]
    depths = -(a * x + b * y[:, None] + d) / c
    return (np.where(c > 0, depths, np.inf).min(0) - np.where(c < 0, depths, -np.inf).max(0)).clip(
        0
    )


@pytest.mark.parametrize("kernel", ["bspline:1", "bspline:8", "gaussian:1.2"])
def test_pixels_are_blurred_chord_lengths(kernel):
    scene = simulate(n_vertices=7, n_views=2, size=48, kernel=kernel, rng=3)
    fine = (np.arange(48 * 8) - (48 * 8 - 1) / 2) / 8
    weights = Kernel.parse(kernel).profile(fine - (np.arange(48) - 23.5)[:, None]) / 8
    truth = scene.truth
    for image, rotation, shift in zip(scene.stack, truth.rotations, truth.shifts, strict=True):
        chords = chord_lengths(truth.vertices @ rotation.T + [*shift, 0], fine, fine)
        np.testing.assert_allclose(image, weights @ chords @ weights.T, atol=0.04)


def test_an_upright_box_is_exact_although_its_edges_meet_every_pole():
    box = np.array([[x, y, z] for x in (-9, 9) for y in (-5, 5) for z in (-3, 3)], float)
    truth = simulate(box, tilts_deg=[0], size=48, kernel="bspline:14").truth
    image = render(replace(truth, shifts=np.zeros((1, 2))), exact=True)[0]
    x = np.arange(48) - 23.5
    assert image.sum() == pytest.approx(18 * 10 * 6, rel=1e-12)
    assert image.sum(0) @ x**2 / image.sum() == pytest.approx(18**2 / 12 + 15 / 12, rel=1e-11)
    assert image.sum(1) @ x**2 / image.sum() == pytest.approx(10**2 / 12 + 15 / 12, rel=1e-11)


def test_what_leaves_the_frame_does_not_wrap():
    truth = simulate(n_views=1, size=64).truth
    moved = render(replace(truth, shifts=truth.shifts + np.array([30, 0])))
    np.testing.assert_allclose(moved[..., 30:], render(truth)[..., :-30], atol=1e-9)
    assert not render(replace(truth, shifts=truth.shifts + 500)).any()


def test_noise_has_the_asked_ratio():
    clean, noisy = (simulate(size=128, snr_db=snr, rng=1).stack for snr in (None, 7))
    ratios = (clean**2).mean((1, 2)) / (noisy - clean).var((1, 2))
    np.testing.assert_allclose(10 * np.log10(ratios), 7, atol=0.2)


def test_point_sources_land_where_the_geometry_says():
    scene = simulate(shape="points", size=96, rng=2)
    truth, x = scene.truth, np.arange(96) - 47.5
    centroids = np.c_[scene.stack.sum(1) @ x, scene.stack.sum(2) @ x]
    np.testing.assert_allclose(centroids, truth.amplitudes @ truth.geometry.project(truth.vertices))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"solid": "ball"}, "must be one of"),
        ({"n_vertices": 3}, "at least 4"),
        ({"size": 10**6}, "Cannot simulate"),
        ({"kernel": "bspline:2.5"}, "Cannot read the kernel"),
        ({"snr_db": np.nan, "size": 16}, "snr_db must be"),
        ({"tilts_deg": [0, np.nan]}, "finite angle"),
        ({"shape": "points", "radii": np.inf}, "positive radius"),
        ({"solid": np.zeros((0, 3))}, r"\(K, 3\)"),
        ({"solid": np.zeros((4, 2))}, r"\(K, 3\)"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(PolytomoError, match=cause):
        simulate(**options)


@pytest.mark.parametrize("mirror", [1, -1])
def test_errors_ignore_rotation_mirror_and_vertex_order(mirror):
    truth = simulate(size=32).truth
    moved = truth.turned(mirror * Rotation.random(rng=4).as_matrix())
    np.testing.assert_allclose(render(moved), render(truth), atol=1e-9)
    np.testing.assert_allclose(np.linalg.det(moved.rotations), 1)
    errors = compare(replace(moved, vertices=moved.vertices[::-1]), truth)
    assert max(errors.vertex, errors.direction, errors.direction_deg) < 1e-9


def test_errors_measure_a_known_miss():
    truth = simulate(n_views=4, size=32).truth
    rotations = truth.rotations.copy()
    rotations[0] = Rotation.from_euler("x", 8, degrees=True).as_matrix() @ rotations[0]
    wrong = Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=1.03 * truth.vertices,
        rotations=rotations,
        shifts=truth.shifts,
    )
    errors = compare(wrong, truth)
    assert errors.vertex == pytest.approx(0.03)
    assert errors.direction_deg == pytest.approx(2)
    assert errors.direction == pytest.approx((1 - np.cos(np.radians(8))) / 4)
    assert compare(replace(wrong, vertices=wrong.vertices[:5]), truth).vertex == np.inf
