from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.data.geometry import turn_views
from napari_polytomo.core.data.orient import orient
from napari_polytomo.core.simulate.scenes import simulate

TILTS = np.array([-55.0, -30, 5, 20, 60])
TURN = Rotation.from_rotvec([0.9, -1.7, 0.4]).as_matrix()


def make_truth(**options):
    truth = simulate(n_views=5, size=32, **options).truth
    return replace(truth, vertex_covariances=np.tile(np.diag([1.0, 4, 9]), (6, 1, 1)))


def scrambled(truth, mirror):
    return replace((truth.mirrored() if mirror else truth).turned(TURN), handedness_known=False)


def assert_restored(result, truth):
    np.testing.assert_allclose(result.vertices, truth.vertices, atol=1e-9)
    np.testing.assert_allclose(result.rotations, truth.rotations, atol=1e-9)
    np.testing.assert_allclose(result.vertex_errors, truth.vertex_errors, atol=1e-9)
    assert result.reliable


@pytest.mark.parametrize("mirror", [False, True])
def test_tilts_fix_orientation_and_hand(mirror):
    truth = make_truth(tilts_deg=TILTS)
    result = orient(scrambled(truth, mirror), tilts_deg=TILTS)
    assert_restored(result, truth)
    assert result.handedness_known


def test_a_tilt_axis_along_x_leaves_the_hand_open():
    truth = make_truth(tilts_deg=TILTS)
    sideways = replace(truth, rotations=turn_views(truth.rotations, np.tile([0, 0, 1.5], (5, 1))))
    result = orient(scrambled(sideways, False), tilts_deg=TILTS)
    assert not result.handedness_known
    assert "tilt axis" in result.assumptions[-1]


@pytest.mark.parametrize("mirror", [False, True])
def test_three_image_axes_fix_orientation_and_hand(mirror):
    truth, known = make_truth(), np.full((5, 3, 3), np.nan)
    known[:3, 0] = truth.rotations[:3, 0]
    result = orient(scrambled(truth, mirror), rotations=known)
    assert_restored(result, truth)
    assert result.handedness_known


@pytest.mark.parametrize(("mirror", "sign"), [(False, 1), (True, -1)])
def test_directions_cannot_tell_the_object_from_its_inversion(mirror, sign):
    truth = make_truth()
    known = {1: 3 * truth.directions[1], 4: truth.directions[4]}
    result = orient(scrambled(truth, mirror), directions=known)
    np.testing.assert_allclose(result.directions, truth.directions, atol=1e-9)
    np.testing.assert_allclose(result.vertices, sign * truth.vertices, atol=1e-9)
    assert not result.handedness_known
    assert "cannot fix the handedness" in result.assumptions[-1]


def test_wrong_angles_raise_a_doubt_that_right_ones_lift():
    truth = make_truth(tilts_deg=TILTS)
    wrong = orient(scrambled(truth, True), tilts_deg=TILTS[[2, 0, 4, 1, 3]])
    assert not wrong.reliable
    assert not wrong.handedness_known
    assert_restored(orient(wrong, tilts_deg=TILTS), truth)


def test_excluded_views_have_no_say():
    truth = replace(make_truth(tilts_deg=TILTS), excluded_views=(0,))
    assert_restored(orient(scrambled(truth, True), tilts_deg=np.r_[170, TILTS[1:]]), truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"tilts_deg": [0, 10]}, r"shape \(5,\)"),
        ({"tilts_deg": {9: 10}}, "view number"),
        ({"tilts_deg": {0: 0, 1: 180}}, "free to turn"),
        ({"directions": np.zeros((5, 3))}, "no length"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(PolytomoError, match=message):
        orient(make_truth(), **options)
