from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo.core.data.geometry import Geometry
from napari_polytomo.core.markers.bundle.model import Bundle
from napari_polytomo.core.simulate.markers import simulate_marker_tracks


@pytest.fixture
def bundle():
    rng = np.random.default_rng(0)
    rig = np.array([5, -8, 0.7, 0.2, 2e-3, 0.05, -0.1, 0.3])
    return Bundle(rng.normal(0, 40, (5, 3)), rig, rng.normal(0, [2, 3, 3, 0.1, 0.1], (4, 5)))


def test_a_point_halfway_to_the_source_is_magnified_twice():
    geometry = Geometry(np.eye(3)[None], np.array([[1.0, 2]]), sources=np.array([[0, 0, -100.0]]))
    np.testing.assert_allclose(geometry.project(np.array([[3.0, -4, -50]])), [[[7, -6]]])


@pytest.mark.parametrize("is_cone", [False, True])
def test_each_marker_lies_on_the_ray_to_its_pixel(bundle, is_cone):
    geometry = bundle.geometry() if is_cone else replace(bundle.geometry(), sources=None)
    vectors = geometry.vectors()
    pixels = vectors[:, 1:2] + geometry.project(bundle.markers) @ vectors[:, 2:]
    rays = pixels - vectors[:, :1] if is_cone else vectors[:, :1]
    np.testing.assert_allclose(np.cross(bundle.markers - pixels, rays), 0, atol=1e-8)


def test_the_model_and_the_shared_geometry_agree(bundle):
    np.testing.assert_allclose(bundle.geometry().project(bundle.markers), bundle.project())


def test_changes_of_convention_keep_the_images(bundle):
    for other in (bundle.mirrored(), bundle.upended(), bundle.rezeroed(0.4)):
        assert not np.allclose(other.angles, bundle.angles)
        np.testing.assert_allclose(other.project(), bundle.project())


def test_derivatives_match_finite_differences(bundle):
    positions = bundle.project()
    columns = bundle.linearised(positions)
    for index, step in enumerate(1e-8 * np.eye(16)):
        moved = Bundle(bundle.markers + step[:3], bundle.rig + step[3:11], bundle.views + step[11:])
        change = (moved.predict() - moved.upright(positions)) / 1e-8
        np.testing.assert_allclose(columns[:, index], change, rtol=1e-4, atol=1e-4)


def test_nominal_geometry_is_the_scan_without_its_angle_errors():
    jittered, even = (simulate_marker_tracks(angle_jitter_deg=jitter) for jitter in (2.0, 0.0))
    np.testing.assert_allclose(
        jittered.nominal_geometry.rotations, even.geometry.rotations, atol=1e-12
    )


def test_a_change_of_frame_keeps_the_residuals():
    truth = simulate_marker_tracks(size=100)
    moved = truth.in_frame((120, 200))
    np.testing.assert_allclose(moved.tracks.positions, truth.tracks.positions - [50, 10])
    np.testing.assert_allclose(moved.residuals, truth.residuals, atol=1e-12)
