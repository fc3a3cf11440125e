from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.polyhedra.bounds import joint_bound, projected_vertex_bound
from napari_polytomo.core.render import render
from napari_polytomo.core.simulate.scenes import simulate

STEP = 1e-4


@pytest.fixture(scope="module")
def truth():
    return simulate(n_vertices=5, n_views=3, size=48, snr_db=15, rng=2).truth


def pixel_information(images_at, n_parameters, noise):
    """Fisher information from central differences of rendered pixels."""
    slopes = [
        (images_at(step) - images_at(-step)) / (2 * STEP) for step in STEP * np.eye(n_parameters)
    ]
    slopes = (np.array(slopes) / noise[:, None, None]).reshape(n_parameters, -1)
    return slopes @ slopes.T


def test_joint_bound_matches_finite_differences(truth):
    n = truth.vertices.size

    def images_at(step):
        poses = step[n:].reshape(-1, 5)
        moved = replace(
            truth,
            vertices=truth.vertices + step[:n].reshape(-1, 3),
            rotations=Rotation.from_rotvec(poses[:, :3]).as_matrix() @ truth.rotations,
            shifts=truth.shifts + poses[:, 3:],
        )
        return render(moved)

    information = pixel_information(images_at, n + 15, truth.noise)
    turns = np.cross(np.eye(3)[:, None], truth.vertices).reshape(3, -1)
    held = np.pad(np.r_[turns, np.tile(np.eye(3), 5)], [(0, 0), (0, 15)])
    bordered = np.block([[information, held.T], [held, np.zeros((6, 6))]])
    variances = np.linalg.inv(bordered).diagonal()[:-6]

    bound = joint_bound(truth)
    np.testing.assert_allclose(
        np.einsum("kii->ki", bound.vertex_covariances).ravel(), variances[:n], rtol=0.01
    )
    directions = np.degrees(np.sqrt(variances[n:].reshape(-1, 5)[:, :2].sum(axis=1)))
    np.testing.assert_allclose(bound.direction_errors_deg, directions, rtol=0.01)


def test_projected_bound_matches_finite_differences(truth):
    camera = truth.vertices @ truth.rotations[1].T
    view = replace(truth, rotations=np.eye(3)[None], shifts=np.zeros((1, 2)))
    # Three depths are held, in place of the plane that a projection cannot see.
    free = np.setdiff1d(range(15), [2, 5, 8])

    def images_at(step):
        return render(replace(view, vertices=camera + (step @ np.eye(15)[free]).reshape(-1, 3)))

    variances = np.linalg.inv(pixel_information(images_at, 12, truth.noise[1:2])).diagonal()
    expected = np.sqrt(variances[free % 3 < 2]).reshape(-1, 2)
    np.testing.assert_allclose(projected_vertex_bound(truth)[1], expected, rtol=0.01)


def test_expected_vertex_error_is_the_mean_of_draws(truth):
    bound, rng = joint_bound(truth), np.random.default_rng(0)
    misses = [
        np.linalg.norm(rng.multivariate_normal(np.zeros(3), covariance, 20_000), axis=1).mean()
        for covariance in bound.vertex_covariances
    ]
    assert bound.vertex == pytest.approx(
        np.mean(misses / np.linalg.norm(truth.vertices, axis=1)), rel=0.01
    )


def test_bound_depends_on_noise_over_gain(truth):
    louder = replace(truth, noise=6 * truth.noise, gains=np.full(3, -2.0))
    assert joint_bound(louder).vertex == pytest.approx(3 * joint_bound(truth).vertex)


@pytest.mark.parametrize("change", [{"noise": None}, {"noise": np.zeros(3)}, {"shape": "points"}])
def test_bound_refuses_what_has_none(truth, change):
    with pytest.raises(PolytomoError, match="bound"):
        joint_bound(replace(truth, **change))
