from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.geometry import Geometry, tilt_rotations, turn_views
from napari_polytomo.core.data.points import Tracks
from napari_polytomo.core.data.result import MIRROR_NOTE
from napari_polytomo.core.markers.bundle.scale import scaled
from napari_polytomo.core.simulate.markers import simulate_marker_tracks

TILTS = {"beam": "parallel", "angles_deg": np.arange(-60, 61, 6.0), "shift_jitter": 10}
CLOUD = np.random.default_rng(5).uniform(-150, 150, (8, 3))


def simulate(**options):
    return simulate_marker_tracks(**{"n_views": 24, "size": 512, **options})


@pytest.mark.parametrize(("beam", "roll_deg"), [("parallel", 87), ("cone", 0), ("cone", -140)])
def test_exact_tracks_give_the_exact_geometry(beam, roll_deg):
    truth = simulate(beam=beam, roll_deg=roll_deg, noise=0)
    result = calibrate(truth.tracks, nominal_angles_deg=truth.nominal_angles_deg)
    assert (result.beam, result.warnings) == (beam, ())
    offset = np.mean(truth.angles_deg - truth.nominal_angles_deg)
    np.testing.assert_allclose(result.angles_deg, truth.angles_deg - offset, atol=1e-3)
    assert result.mean_residual < 1e-3
    np.testing.assert_allclose(pdist(result.markers), pdist(truth.markers), rtol=0.01)
    assert result.handedness_known == (beam == "cone") != (MIRROR_NOTE in result.assumptions)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_cone_beam_gives_the_handedness_and_the_source(sense):
    truth = simulate(angles_deg=sense * np.arange(0, 360, 15.0), roll_deg=4)
    result = calibrate(truth.tracks)
    volumes = [np.linalg.det(c.markers[1:4] - c.markers[0]) for c in (result, truth)]
    assert volumes[0] == pytest.approx(volumes[1], rel=0.05)
    assert result.source_distance == pytest.approx(truth.source_distance, rel=0.02)
    np.testing.assert_allclose(result.detector_angles_deg[:, 0] % 180, 4, atol=0.1)
    assert result.angles_deg[0] == 0
    assert (np.diff(result.angles_deg) > 0).all()


def test_each_views_shift_roll_and_magnification_are_recovered():
    rng = np.random.default_rng(0)
    rolls, zooms = rng.normal(0, 0.02, 21), 1 + rng.normal(0, 0.01, 21)
    rotations = turn_views(tilt_rotations(TILTS["angles_deg"]), rolls[:, None] * [0, 0, 1])
    positions = Geometry(rotations, rng.normal(0, 20, (21, 2)), zooms).project(CLOUD)
    result = calibrate(Tracks(positions + rng.normal(0, 0.05, positions.shape)))
    assert result.reliable
    np.testing.assert_allclose(result.detector_angles_deg[:, 0], np.degrees(rolls), atol=0.05)
    assert np.std(result.geometry.magnifications / zooms) < 5e-4


def test_a_leaning_axis_is_measured(angle_errors):
    angles = np.arange(0, 360, 15.0)
    rotations = turn_views(tilt_rotations(angles), np.tile([np.radians(25), 0, 0], (24, 1)))
    positions = Geometry(rotations, np.zeros((24, 2))).project(CLOUD)
    result = calibrate(Tracks(positions + np.random.default_rng(0).normal(0, 0.1, positions.shape)))
    assert result.beam == "parallel"
    np.testing.assert_allclose(abs(result.detector_angles_deg[:, 1]), 25, atol=0.1)
    assert angle_errors(result.angles_deg, angles).std() < 0.05


def test_shuffled_and_repeated_views_with_gaps_and_outliers(angle_errors):
    rng = np.random.default_rng(1)
    angles = rng.permutation(np.repeat(rng.uniform(0, 200, 15), 2))
    truth = simulate(angles_deg=angles, angle_jitter_deg=0, n_markers=12, shift_jitter=4)
    positions = truth.tracks.positions.copy()
    wild = rng.random(positions.shape[:2]) < 0.08
    positions[wild] += rng.choice([-1, 1], (wild.sum(), 2)) * rng.uniform(4, 90, (wild.sum(), 2))
    positions[rng.random(wild.shape) < 0.25] = np.nan
    result = calibrate(Tracks(positions))
    assert result.reliable
    assert angle_errors(result.angles_deg, angles).std() < 0.1
    np.testing.assert_array_equal(result.used, result.tracks.seen & ~wild)


def test_a_jolt_of_a_steady_stage_is_not_taken_for_a_turn(angle_errors):
    truth = simulate(n_views=80, markers=CLOUD / 3 + [90, 0, 0], size=512)
    positions = truth.tracks.positions.copy()
    positions[20] += [2.5, 0]
    result = calibrate(Tracks(positions))
    assert result.used[20].all()
    assert abs(angle_errors(result.angles_deg, truth.angles_deg)[20]) < 0.4


def test_empty_views_and_markers_are_named_and_never_nan():
    truth = simulate()
    positions = truth.tracks.positions.copy()
    positions[5], positions[1:, 2], positions[:, 3] = np.nan, np.nan, np.inf
    result = calibrate(Tracks(positions), nominal_angles_deg=truth.nominal_angles_deg)
    assert result.excluded_views == (5,)
    assert result.reliable
    assert "view 5" in result.notes[0]
    assert result.angle_errors_deg[5] == 180
    assert result.angles_deg[5] == pytest.approx(75, abs=2)
    for values in (
        result.markers,
        result.marker_errors,
        result.view_residuals,
        result.geometry.vectors(),
    ):
        assert np.isfinite(values).all()


def test_standard_errors_are_honest(angle_errors):
    scores = []
    for seed in range(6):
        truth = simulate(rng=seed, noise=0.4, **(TILTS if seed % 2 else {}))
        result = calibrate(truth.tracks)
        scores.extend(angle_errors(result.angles_deg, truth.angles_deg) / result.angle_errors_deg)
    assert 0.8 < np.std(scores) < 1.15


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({**TILTS, "markers": CLOUD * [1, 1, 0.005]}, "coplanar"),
        ({**TILTS, "markers": CLOUD[:, :1] * [0.5, 1, 0.2]}, "collinear"),
        ({**TILTS, "angles_deg": np.linspace(0, 8, 15)}, "arc is too short"),
        ({"n_markers": 3}, "Too few markers"),
        ({"n_markers": 2}, "Too few markers"),
        ({"noise": 4}, "uncertain"),
    ],
)
def test_weak_geometry_is_doubted_with_its_reason(options, reason):
    result = calibrate(simulate(**options).tracks)
    assert reason in " ".join(result.doubts)
    assert np.isfinite(result.angles_deg).all()


def test_tracks_of_no_single_axis_are_doubted():
    rng = np.random.default_rng(0)
    tumbling = Geometry(turn_views(np.eye(3), rng.normal(size=(12, 3))), np.zeros((12, 2)))
    for positions in (tumbling.project(CLOUD), rng.uniform(0, 500, (12, 8, 2))):
        assert "do not fit" in calibrate(Tracks(positions)).doubts[0]


def test_the_wrong_beam_or_nominal_angles_are_pointed_out():
    truth = simulate()
    assert "beam='auto'" in calibrate(truth.tracks, beam="parallel").doubts[0]
    in_radians = np.radians(truth.nominal_angles_deg)
    assert "in degrees" in calibrate(truth.tracks, nominal_angles_deg=in_radians).doubts[0]
    forced = calibrate(simulate(beam="parallel").tracks, beam="cone")
    assert "no clear perspective" in forced.notes[0]
    assert not forced.handedness_known


def test_known_distances_fix_the_scale():
    truth = simulate()
    tracks = replace(truth.tracks, names=tuple("abcdefgh"))
    first, second = 0.05 * pdist(truth.markers)[:2]
    result = calibrate(tracks, distances={("a", "b"): first, (0, 2): second})
    assert result.reliable
    assert result.voxel_size == pytest.approx(0.05, rel=0.01)
    assert "disagree" in scaled(result, {(0, 1): first, (0, 2): 2 * second}, None).doubts[0]
    unused = replace(result, used=result.used & (np.arange(8) != 3))
    for pair, message in [("az", "no marker 'z'"), ("aa", "itself"), ("ad", "'d', which was not")]:
        with pytest.raises(PolytomoError, match=message):
            scaled(unused, {tuple(pair): 1}, None)


def test_the_units_and_origin_of_the_tracks_do_not_matter():
    positions = simulate().tracks.positions
    plain = calibrate(Tracks(positions))
    for changed in (1e-4 * positions, 1e4 * (positions + 1e6)):
        np.testing.assert_allclose(
            calibrate(Tracks(changed)).angles_deg, plain.angles_deg, atol=0.01
        )


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        (np.full((9, 5, 2), np.nan), {}, "no markers"),
        (np.empty((9, 0, 2)), {}, "no markers"),
        (np.ones((9, 1, 2)), {}, "Too few"),
        (np.ones((2, 5, 2)), {}, "Too few"),
        (np.ones((9, 5, 2)), {}, "coincide"),
        (np.ones((9, 5)), {}, "shape"),
        (np.ones((9, 5, 2)), {"distances": [3.0]}, "Give distances"),
        (np.ones((9, 5, 2)), {"distances": {(0, 1): -3}}, "positive"),
        (np.ones((9, 5, 2)), {"nominal_angles_deg": np.ones(9)}, "all the same"),
        (np.ones((9, 5, 2)), {"beam": "fan"}, "beam must be"),
        (np.ones((9, 5, 2)), {"nominal_angles_deg": [1, 2]}, "Expected 9"),
    ],
)
def test_unusable_input_is_refused(positions, options, message):
    with pytest.raises(PolytomoError, match=message):
        calibrate(Tracks(positions), **options)
