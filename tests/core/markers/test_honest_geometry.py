"""Models, verdicts and exclusions on scans that tempt a calibration to claim too much."""

from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Detections, PolytomoError, calibrate, read_stack
from napari_polytomo.core.data.geometry import tilt_rotations
from napari_polytomo.core.markers.link.link import link_markers
from napari_polytomo.core.simulate.markers import simulate_marker_tracks

TILTS = np.arange(-60, 61, 6.0)
COLUMN = np.c_[np.full(7, 50), np.linspace(-60, 60, 7), np.zeros(7)]


def tilt_series(count=40, thickness=30, **options):
    markers = np.random.default_rng(0).uniform(-1, 1, (count, 3)) * [200, 200, thickness]
    return simulate_marker_tracks(
        beam="parallel", size=512, angles_deg=TILTS, markers=markers, roll_deg=0, **options
    )


def with_positions(truth, positions):
    return replace(truth.tracks, positions=positions)


def unlabelled(truth, extra=lambda view: np.empty((0, 2))):
    rng = np.random.default_rng(0)
    views = [np.r_[view, extra(j)] for j, view in enumerate(truth.tracks.positions)]
    return Detections(tuple(map(rng.permutation, views)), truth.frame, diameter=6.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_specimen_that_warps_is_no_cone_beam(sign):
    truth = tilt_series()
    x, y, _ = truth.markers.T
    dose = np.linspace(-1, 1, len(TILTS))[:, None, None]
    warp = np.stack([x * x, x * y], axis=-1) * sign * 2e-5  # Just what perspective would do.
    result = calibrate(with_positions(truth, truth.tracks.positions + dose * warp))
    assert (result.beam, result.handedness_known) == ("parallel", False)


def test_a_real_tilt_series_is_no_cone_beam(real_data):
    result = calibrate(read_stack(real_data / "cryo-beads" / "stack.tif"))
    assert (result.beam, result.handedness_known, result.reliable) == ("parallel", False, True)


@pytest.mark.parametrize(("rise", "shift_jitter"), [(1.2, 0), (0, 8)], ids=["helix", "shifts"])
def test_the_object_or_its_image_may_move_along_the_axis(rise, shift_jitter, angle_errors):
    truth = simulate_marker_tracks(n_views=40, rise=rise, shift_jitter=shift_jitter, noise=0.02)
    result = calibrate(truth.tracks)
    assert result.reliable
    assert abs(angle_errors(result.angles_deg, truth.angles_deg)).max() < 0.05
    assert result.mean_residual < 0.03
    assert result.source_distance == pytest.approx(truth.source_distance, rel=0.01)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_a_column_is_calibrated_at_the_stage_angles(beam):
    truth = simulate_marker_tracks(
        beam=beam, markers=COLUMN, angle_jitter_deg=0, noise=0.05, n_views=30
    )
    result = calibrate(unlabelled(truth), nominal_angles_deg=truth.nominal_angles_deg)
    assert (result.beam, result.reliable, len(result.markers)) == (beam, True, 7)
    assert "single column" in result.notes[0]
    np.testing.assert_allclose(result.angles_deg, truth.angles_deg, atol=1e-3)
    np.testing.assert_allclose(
        result.detector_angles_deg[:, 0], truth.detector_angles_deg[:, 0], atol=0.05
    )
    assert (result.source_distance or 0) == pytest.approx(truth.source_distance or 0, rel=0.01)
    assert beam == "parallel" or not calibrate(truth.tracks).reliable


def test_a_column_on_an_unsteady_stage_is_doubted():
    truth = simulate_marker_tracks(markers=COLUMN, angle_jitter_deg=1.5)
    result = calibrate(truth.tracks, nominal_angles_deg=truth.nominal_angles_deg)
    assert "bear out the stage's angles only" in result.doubts[0]
    assert result.angle_errors_deg[0] == pytest.approx(1.5, rel=0.3)


def test_lettering_that_changes_is_no_marker():
    truth = tilt_series(count=10)
    dots = np.c_[np.arange(-200, 200, 7.0), np.full(58, 240)]
    shown = np.random.default_rng(0).random((len(TILTS), len(dots))) < 0.5
    tracks = link_markers(unlabelled(truth, lambda view: dots[shown[view]]))
    assert tracks.positions.shape[1] == 10
    assert np.nanmax(tracks.positions[..., 1]) < 230


def test_a_data_bar_does_not_set_the_markers_appearance(scan):
    bar = np.zeros((12, 40, scan.stack.frame[1]), np.uint16)
    y, x = np.indices(bar.shape[1:]) % 10
    bar[:, np.hypot(x - 4.5, y - 4.5) < 2.2] = 8000
    result = calibrate(np.concatenate([scan.stack.data[:12], bar], axis=1))
    assert (result.polarity, len(result.markers), result.reliable) == ("dark", 7, True)


def test_many_near_misses_are_a_doubt():
    truth = tilt_series()
    positions = truth.tracks.positions.copy()
    positions[-8:, :12, 1] += np.random.default_rng(0).choice([-2, 2], 12)
    assert "narrowly missing" in calibrate(with_positions(truth, positions)).doubts[0]


def test_precise_markers_may_miss_by_a_fraction_of_a_pixel():
    truth = tilt_series(noise=0.02)
    positions = truth.tracks.positions.copy()
    positions[-8:, :12, 1] += np.random.default_rng(0).choice([-0.3, 0.3], 12)
    assert calibrate(with_positions(truth, positions)).reliable


@pytest.mark.parametrize("where", ["throughout", "in some views"])
def test_a_few_precise_markers_pulled_by_edges_raise_no_alarm(where, angle_errors):
    truth = simulate_marker_tracks(beam="parallel", n_views=24, n_markers=5, size=96, noise=0.01)
    rng, pulled = np.random.default_rng(0), np.zeros((24, 5), bool)
    if where == "throughout":
        pulled[np.arange(24), np.arange(24) % 5] = pulled[[0, 5, 10], 2] = True
    else:
        pulled[::6, :3] = True
    turns = rng.uniform(0, 2 * np.pi, pulled.shape)
    pulls = 0.3 * pulled[..., None] * np.stack([np.cos(turns), np.sin(turns)], axis=-1)
    result = calibrate(with_positions(truth, truth.tracks.positions + pulls))
    assert (result.doubts, result.excluded_views) == ((), ())
    assert angle_errors(result.angles_deg, truth.angles_deg).std() < 0.2


@pytest.mark.parametrize("nominal", [TILTS, None])
def test_a_view_out_of_step_is_named(nominal):
    truth = tilt_series(angle_jitter_deg=0.05)
    positions = truth.tracks.positions.copy()
    positions[4] = truth.geometry.turned(np.full(len(TILTS), 2)).project(truth.markers)[4]
    result = calibrate(with_positions(truth, positions), nominal_angles_deg=nominal)
    (warning,) = result.warnings
    assert "of view 4 is out of step" in warning


def test_a_view_that_most_of_its_markers_contradict_is_excluded():
    truth = tilt_series(count=8)
    positions = truth.tracks.positions.copy()
    positions[4] = truth.markers @ tilt_rotations([10])[0, :2].T
    positions[4, 3:] += np.random.default_rng(0).normal(0, 30, (5, 2))
    assert calibrate(with_positions(truth, positions)).excluded_views == (4,)


def test_what_is_excluded_has_no_say_and_keeps_its_place():
    truth = tilt_series(count=8)
    tracks = replace(truth.tracks, names=tuple("abcdefgh"), nominal_angles_deg=TILTS)
    spoilt = tracks.positions.copy()
    spoilt[:5] += np.random.default_rng(0).normal(0, 0.4, spoilt[:5].shape)
    spoilt[:, 2] += 0.3 * np.cos(TILTS)[:, None]
    clean, result = (
        calibrate(replace(tracks, positions=p), exclude_views=range(5), exclude_markers=["c"])
        for p in (tracks.positions, spoilt)
    )
    np.testing.assert_array_equal(result.angles_deg, clean.angles_deg)
    np.testing.assert_array_equal(result.tracks.positions, spoilt)
    np.testing.assert_allclose(result.angles_deg[5:], truth.angles_deg[5:], atol=0.6)
    assert (result.excluded_views, result.excluded_markers) == ((0, 1, 2, 3, 4), (2,))
    assert not result.used[:5].any()
    assert not result.used[:, 2].any()
    assert abs(result.residuals[5:, 2]).max() < 1.5
    assert not result.warnings
    for options in ({"exclude_views": [21]}, {"exclude_views": "1"}, {"exclude_markers": ["z"]}):
        with pytest.raises(PolytomoError, match="from 0 to"):
            calibrate(tracks, **options)
    with pytest.raises(PolytomoError, match="Too few markers"):
        calibrate(tracks, exclude_markers=range(7))


def test_exclusions_and_the_stack_metadata_reach_a_result_from_images(scan):
    data = scan.stack.data[:12].copy()
    data[1] = 0
    stated = {"pixel_size": 2.0, "pixel_unit": "micrometer", "source_distance": 100.0}
    stack = replace(scan.stack, data=data, angles_deg=None, rows_inverted=True, **stated)
    result = calibrate(stack, exclude_views=[1], exclude_markers=[0])
    assert (result.excluded_views, result.excluded_markers) == ((1,), (0,))
    assert (result.voxel_size, result.voxel_unit, result.rows_inverted) == (2, "micrometer", True)
    assert "The scanner puts the source 100 px" in result.notes[-1]
