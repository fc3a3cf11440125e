import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_polytomo.core.algebraic.factorisation import factorise
from napari_polytomo.core.algebraic.metric import upgrade_metric
from napari_polytomo.core.algebraic.refine import alternate, place_points
from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.data.geometry import Geometry, tilt_rotations, turn_views
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.data.points import Tracks
from napari_polytomo.core.simulate.scenes import simulate


def scene(n_vertices=7, n_views=6, **options):
    truth = simulate(n_vertices=n_vertices, n_views=n_views, shape="points", **options).truth
    return truth, truth.geometry.project(truth.vertices)


def jitter(positions, sigma, seed=0):
    return positions + np.random.default_rng(seed).normal(0, sigma, positions.shape)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(
    "options", [{"n_vertices": 4, "n_views": 3}, {"n_vertices": 12}, {"tilts_deg": [-40, 5, 30]}]
)
def test_exact_positions_give_the_exact_answer(options, refine):
    truth, positions = scene(**options)
    result = factorise(Tracks(positions), shape="points", refine=refine)
    errors = compare(result, truth)
    assert errors.vertex < 1e-9
    assert errors.direction_deg < 1e-7
    assert (errors.order == np.arange(len(truth.vertices))).all()
    np.testing.assert_allclose(result.shifts, truth.shifts, atol=1e-8)
    assert result.reliable


def test_tracks_that_each_span_a_few_views():
    truth, positions = scene(n_vertices=20, n_views=12)
    positions[(np.arange(20) - 2 * np.arange(12)[:, None]) % 20 >= 9] = np.nan
    assert compare(factorise(Tracks(positions), shape="points"), truth).vertex < 1e-8


def test_a_sparse_view_and_a_lone_point_are_left_out_and_named():
    truth, positions = scene()
    positions[2, 3:] = positions[1:, 6] = np.nan
    result = factorise(Tracks(positions), shape="points")
    assert result.excluded_views == (2,)
    assert len(result.vertices) == 6
    assert result.reliable
    assert "view 2" in result.notes[0]
    assert "[6]" in result.notes[1]
    assert compare(result, truth).direction_deg < 1e-7
    assert not factorise(Tracks(positions)).reliable


def test_an_indefinite_metric_still_gives_rotations():
    angles = np.array([-0.6, 0.1, 0.8])
    hyperbolic = np.array([[[np.cosh(a), 0, np.sinh(a)], [0, 1, 0]] for a in angles])
    rotations = upgrade_metric(hyperbolic)
    np.testing.assert_allclose(rotations @ rotations.mT, np.tile(np.eye(3), (3, 1, 1)), atol=1e-12)
    np.testing.assert_allclose(np.linalg.det(rotations), 1)


def test_alternation_alone_pulls_the_views_back():
    truth, positions = scene()
    turns = np.random.default_rng(0).normal(0, 0.3, (6, 3))
    start = place_points(positions, turn_views(truth.rotations, turns))
    before, after = (
        np.linalg.norm(geometry.project(points) - positions)
        for points, geometry in (start, alternate(positions, start))
    )
    assert after < before / 20


def test_standard_errors_match_the_scatter():
    truth, positions = scene()
    vertex_scores, direction_scores = [], []
    for seed in range(30):
        result = factorise(Tracks(jitter(positions, 0.3, seed)), shape="points")
        turn = compare(result, truth).alignment
        result = result.turned(turn)
        vertex_scores.append((result.vertices - truth.vertices) / result.vertex_errors)
        gaps = np.degrees(np.linalg.norm(result.directions - truth.directions, axis=1))
        direction_scores.append(gaps / result.direction_errors_deg)
    for scores in (vertex_scores, direction_scores):
        assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.15)


def test_a_swapped_pair_is_doubted_and_its_view_named():
    positions = scene()[1]
    positions[4, [0, 1]] = positions[4, [1, 0]]
    assert "view 4" in factorise(Tracks(positions), shape="points").doubts[0]


@pytest.mark.parametrize("sigma", [0, 0.3])
def test_flat_points_are_doubted(sigma):
    truth = scene()[0]
    positions = truth.geometry.project(truth.vertices * [1, 1, sigma / 100])
    assert not factorise(Tracks(jitter(positions, sigma)), shape="points").reliable


@pytest.mark.parametrize(("tilts", "sigma"), [([0, 0, 40], 0), ([0, 180, 40], 0), ([0, 2, 4], 0.3)])
def test_views_that_leave_the_depth_free_are_doubted(tilts, sigma):
    geometry = Geometry(tilt_rotations(np.array(tilts)), np.zeros((3, 2)))
    positions = jitter(geometry.project(scene()[0].vertices), sigma)
    assert not factorise(Tracks(positions), shape="points").reliable


def test_no_gross_error_is_reliable():
    gross = trusted = 0
    for seed in range(60):
        truth, positions = scene(4 + seed % 2, 3 + seed % 3, rng=seed)
        result = factorise(Tracks(jitter(positions, 0.1 * 2 ** (seed % 7), seed)), shape="points")
        errors = compare(result, truth)
        wrong = errors.vertex > 0.05 or errors.direction_deg > 5
        assert not (wrong and result.reliable)
        gross, trusted = gross + wrong, trusted + result.reliable
    assert gross > 5
    assert trusted > 5


def test_a_vertex_inside_the_hull_is_doubted():
    vertices = 50.0 * np.r_[np.eye(3), -np.eye(3), [[0.1, 0, 0.2]]]
    geometry = Geometry(Rotation.random(4, 0).as_matrix(), np.zeros((4, 2)))
    assert "[6] lie inside" in factorise(Tracks(geometry.project(vertices))).doubts[0]


@pytest.mark.parametrize(
    "positions",
    [
        scene()[1][:2],
        scene()[1][:, :3],
        np.full((4, 5, 2), np.nan),
        np.ones((4, 5, 2)),
        np.ones((4, 5, 3)),
        np.empty((0, 0, 2)),
    ],
)
def test_bad_input(positions):
    with pytest.raises(PolytomoError):
        factorise(Tracks(positions))


def test_an_excluded_view_takes_no_part():
    truth, positions = scene()
    positions[0] = jitter(positions[0], 20)
    result = factorise(Tracks(positions), shape="points", exclude_views=[0])
    assert (result.excluded_views, result.reliable) == ((0,), True)
    assert compare(result, truth).vertex < 1e-8
    with pytest.raises(PolytomoError, match="from 0 to 5"):
        factorise(Tracks(positions), exclude_views=[6])
