from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.remark import has_code
from napari_polytomo.core.simulate.markers import simulate_marker_tracks

TILTS = np.arange(-60, 61, 8.0)


def series(**options):
    return simulate_marker_tracks(
        **{"beam": "parallel", "angles_deg": TILTS, "size": 512, "shift_jitter": 5, **options}
    )


def hand(result):
    return np.sign(np.linalg.det(result.markers[1:4] - result.markers[0]))


@pytest.mark.parametrize("roll_deg", [-95, 171])
def test_the_recorded_axis_settles_the_handedness(roll_deg):
    truth = series(roll_deg=roll_deg)
    result = calibrate(truth.tracks, nominal_angles_deg=TILTS, axis_deg=roll_deg + 3)
    assert result.handedness_known
    assert hand(result) == hand(truth)
    assert not has_code(result.assumptions, "mirror")
    np.testing.assert_allclose(result.detector_angles_deg[:, 0], roll_deg, atol=0.3)


def test_an_axis_that_the_images_contradict_is_named_and_settles_nothing():
    result = calibrate(series(roll_deg=5).tracks, nominal_angles_deg=TILTS, axis_deg=85)
    assert has_code(result.notes, "axis-disagrees")
    assert not result.handedness_known


def test_fixed_angles_place_markers_that_lie_in_a_plane():
    markers = np.random.default_rng(1).uniform(-150, 150, (8, 3)) * [1, 1, 0]
    truth = series(markers=markers, angle_jitter_deg=0)
    result = calibrate(truth.tracks, nominal_angles_deg=TILTS, angles="fixed")
    assert result.reliable
    np.testing.assert_array_equal(result.angles_deg, TILTS)
    assert np.ptp(result.markers[:, 0]) == pytest.approx(np.ptp(markers[:, 0]), abs=0.5)


@pytest.mark.parametrize(
    ("angles", "noise", "doubts", "notes"),
    [
        ("refine", 0.2, [], ["stage-slipped"]),
        ("refine", 1.2, ["stage-disagrees"], []),
        ("fixed", 0.2, ["stage-disagrees"], []),
        ("ignore", 0.2, [], []),
    ],
)
def test_a_slipping_stage_is_a_note_only_if_the_markers_fix_the_angles(
    angles, noise, doubts, notes
):
    truth = series(slip=0.1, angle_jitter_deg=4, noise=noise)
    result = calibrate(truth.tracks, nominal_angles_deg=TILTS, angles=angles)
    assert [doubt.code for doubt in result.doubts][:1] == doubts
    assert [note.code for note in result.notes if note.code.startswith("stage")] == notes
    assert not has_code(result.warnings + result.assumptions, "other")


@pytest.mark.parametrize("nominal", [TILTS, None])
def test_a_left_out_end_view_takes_the_stage_angle_or_the_trend(nominal):
    tracks = replace(series().tracks, nominal_angles_deg=nominal)
    angles = calibrate(tracks, exclude_views=[0, 7]).angles_deg
    np.testing.assert_allclose(np.diff(angles), 8, atol=1.5)
    if nominal is not None:
        np.testing.assert_allclose(angles[[0, 7]], TILTS[[0, 7]])


@pytest.mark.parametrize("options", [{"angles": "fixed"}, {"angles": TILTS}, {"axis_deg": np.nan}])
def test_knowledge_that_is_missing_or_malformed_is_refused(options):
    with pytest.raises(PolytomoError, match=r"angle"):
        calibrate(series().tracks, **options)


def test_a_marker_is_found_whatever_the_case_of_its_name():
    tracks = replace(series().tracks, names=("a", "Left", "left", "Top", "e", "f", "g", "h"))
    assert [tracks.index_of(name) for name in ("left", "Left", "TOP.")] == [2, 1, 3]
