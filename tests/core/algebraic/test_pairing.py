import numpy as np
import pytest

from napari_polytomo.core.algebraic.pairing import pair_vertices
from napari_polytomo.core.base.errors import Cancelled, PolytomoError
from napari_polytomo.core.data.points import Detections
from napari_polytomo.core.simulate.scenes import simulate

FRAME = (256, 256)


def projected(n_vertices, n_views=6, sigma=0.0, seed=0, solid="random", **options):
    truth = simulate(
        solid, n_vertices=n_vertices, n_views=n_views, shape="points", rng=seed, **options
    ).truth
    positions = truth.geometry.project(truth.vertices)
    return positions + np.random.default_rng(seed).normal(0, sigma, positions.shape)


def shuffled(views, **fields):
    rng = np.random.default_rng(1)
    views = [rng.permutation(view[np.isfinite(view[:, 0])]) for view in views]
    return Detections(tuple(views), FRAME, **fields)


def share_right(tracks, positions):
    """The share of the true tracks' entries, gaps included, that the best found tracks repeat."""
    found, true = np.nan_to_num(tracks.positions), np.nan_to_num(positions)
    assert found.shape == true.shape
    return (found[:, :, None] == true[:, None]).all(axis=-1).mean(axis=0).max(axis=0).mean()


@pytest.mark.parametrize("n_vertices", [4, 5, 7, 10])
def test_three_exact_views_suffice(n_vertices):
    for seed in range(3):
        positions = projected(n_vertices, 3, seed=seed)
        tracks = pair_vertices(shuffled(positions))
        assert share_right(tracks, positions) == 1
        assert not tracks.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"n_vertices": 6, "sigma": 1.0},
        {"n_vertices": 6, "n_views": 80, "sigma": 0.2},
        {"n_vertices": 50, "n_views": 10, "sigma": 0.2},
        {"n_vertices": 9, "sigma": 0.2, "tilts_deg": np.linspace(-60, 60, 21)},
        {"n_vertices": 30, "sigma": 0.1, "tilts_deg": np.linspace(-60, 60, 9)},
    ],
)
def test_noisy_views(options):
    positions = projected(**options)
    tracks = pair_vertices(shuffled(positions))
    assert share_right(tracks, positions) > 0.98
    assert not tracks.doubts


@pytest.mark.parametrize("n_vertices", [7, 30])
def test_missing_and_false_points(n_vertices):
    positions = projected(n_vertices, sigma=0.1)
    positions[0, 1] = positions[2, 3] = positions[3, 3] = np.nan
    views = list(positions)
    views[2], views[4] = np.r_[views[2], [[90, -85]]], np.r_[views[4], [[-3, 11]]]
    tracks = pair_vertices(shuffled(views))
    assert share_right(tracks, positions) == 1
    assert "views 2, 4" in tracks.warnings[0]
    assert not tracks.doubts


def test_a_point_missing_from_one_of_three_views_is_kept():
    positions = projected(8, 3)
    positions[1, 5] = np.nan
    assert share_right(pair_vertices(shuffled(positions)), positions) == 1


def test_a_view_of_another_object_is_left_out():
    positions = projected(20, sigma=0.1)
    views = [*positions[:5], projected(20, seed=1)[0]]
    positions[5] = np.nan
    tracks = pair_vertices(shuffled(views))
    assert share_right(tracks, positions) == 1
    assert "view 5" in tracks.warnings[0]


def test_many_unrelated_views_are_a_doubt_although_the_rest_match_in_full():
    others = [projected(12, 1, seed=seed)[0, :10] for seed in range(1, 6)]
    tracks = pair_vertices(shuffled([*projected(12, 8), *others]))
    assert tracks.seen[:8].all()
    assert "views 8, 9, 10, 11, 12 do not match" in tracks.doubts[0]


def test_a_symmetric_solid_is_doubted():
    tracks = pair_vertices(shuffled(projected(8, solid="cube", sigma=0.05)))
    assert tracks.seen.all()
    assert "symmetric" in tracks.doubts[0]


def test_amplitudes_follow_their_points():
    views = shuffled(projected(6)).positions
    tracks = pair_vertices(Detections(views, FRAME, tuple(view[:, 0] + 500 for view in views)))
    np.testing.assert_array_equal(tracks.amplitudes, tracks.positions[..., 0] + 500)


def test_cancelling():
    def cancel(fraction, message):
        raise Cancelled

    with pytest.raises(Cancelled):
        pair_vertices(shuffled(projected(6)), progress=cancel)


@pytest.mark.parametrize(
    ("views", "message"),
    [
        (projected(6)[:2], "3 views"),
        (projected(6)[:, :3], "4 or more points"),
        ((), "3 views"),
        (np.zeros((3, 5, 2)), "coincide"),
        (np.full((3, 5, 2), np.nan), "view 0"),
        (np.zeros((3, 301, 2)), "up to 300"),
    ],
)
def test_bad_input(views, message):
    with pytest.raises(PolytomoError, match=message):
        pair_vertices(Detections(tuple(views), FRAME))
