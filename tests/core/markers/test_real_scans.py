import numpy as np
import pytest

from napari_polytomo import PolytomoError, calibrate, read_stack, read_tracks
from napari_polytomo.core.data.points import Detections


def reference_angles(folder):
    return np.genfromtxt(folder / "angles.csv", delimiter=",", names=True)["angle_deg"]


def test_gold_bead_tracks_agree_with_imod(real_data, angle_errors):
    folder = real_data / "imod-beads"
    result = calibrate(read_tracks(folder / "tracks.csv"))
    assert (result.beam, result.reliable) == ("parallel", True)
    assert angle_errors(result.angles_deg, reference_angles(folder)).std() < 0.1
    assert result.mean_residual < 0.35


def test_clicked_cone_beam_tracks_agree_with_the_stage(real_data, angle_errors):
    folder = real_data / "flexray-needles"
    result = calibrate(read_tracks(folder / "tracks.csv"))
    assert (result.beam, result.reliable) == ("cone", True)
    assert abs(angle_errors(result.angles_deg, reference_angles(folder))).mean() < 0.05


@pytest.mark.parametrize("name", ["one", "two"])
def test_flat_bead_layers_are_linked_and_doubted(real_data, name):
    tracks = read_tracks(real_data / "coplanar-beads" / name / "tracks.csv")
    rng = np.random.default_rng(0)
    result = calibrate(Detections(tuple(map(rng.permutation, tracks.positions)), (4096, 4096)))
    assert result.used.shape == tracks.seen.shape
    assert result.tracks.seen.sum() >= 0.95 * tracks.seen.sum()
    assert "coplanar" in result.doubts[0]


def test_balls_in_a_torso_make_one_smooth_turn(real_data):
    result = calibrate(read_stack(real_data / "cone-beam-balls" / "stack.tif"))
    assert (len(result.markers), result.reliable) == (5, True)
    np.testing.assert_allclose(np.diff(result.angles_deg), 5, atol=0.7)


def test_a_cluster_of_gold_particles(real_data, angle_errors):
    folder = real_data / "gold-cluster"
    result = calibrate(read_stack(folder / "stack.tif").data[::3])
    assert len(result.markers) == 6
    assert angle_errors(result.angles_deg, reference_angles(folder)[::3]).std() < 3
    assert "uncertain" in result.doubts[0]


def test_a_needle_has_no_markers(real_data):
    with pytest.raises(PolytomoError, match="no markers"):
        calibrate(read_stack(real_data / "needle-no-markers" / "HAADF.mrc"), using="markers")
