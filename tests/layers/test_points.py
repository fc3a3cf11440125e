from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_polytomo import Detections, PolytomoError, Tracks
from napari_polytomo.layers import detections_from_layer, tracks_from_layer
from napari_polytomo.layers.placement import Placement
from napari_polytomo.layers.points import LEFT_OUT, holds_hand_edits, points_layer
from napari_polytomo.layers.viewer import show_layers

FRAME = (21, 31)


@pytest.fixture
def image(viewer):
    return viewer.add_image(np.zeros((3, *FRAME)), scale=(1, 0.5, 0.5), translate=(0, 7, -3))


@pytest.fixture
def tracks():
    positions = np.random.default_rng(0).uniform(-9, 9, (3, 4, 2))
    amplitudes = np.arange(12.0).reshape(3, 4)
    positions[1, 2] = amplitudes[1, 2] = np.nan
    return Tracks(positions, FRAME, tuple("abcd"), amplitudes, warnings=("w",), doubts=("d",))


def show(viewer, image, region=None, tracks=None, detections=None):
    layer = points_layer(Placement.of(image, region), "points", tracks, detections)
    return show_layers(viewer, [layer])[0]


def test_a_position_lands_on_its_pixel(viewer, image):
    found = Detections((np.array([[4.0, -2.0]]), np.empty((0, 2)), np.empty((0, 2))), FRAME)
    layer = show(viewer, image, detections=found)
    assert_allclose(layer.data, [[0, 8, 19]])
    assert_allclose(layer.data_to_world(layer.data[0]), image.data_to_world((0, 8, 19)))


def test_tracks_round_trip(viewer, image, tracks):
    back = tracks_from_layer(show(viewer, image, tracks=tracks))
    assert_allclose(back.positions, tracks.positions)
    assert_allclose(back.amplitudes, tracks.amplitudes)
    assert (back.frame, back.names) == (FRAME, tracks.names)
    assert (back.warnings, back.doubts) == (("w",), ("d",))


def test_detections_round_trip_in_a_region(viewer, image):
    positions = (np.array([[1.0, 2.0], [-3.0, 0.5]]), np.empty((0, 2)), np.array([[0.0, 0.0]]))
    found = Detections(positions, (11, 13), diameter=3.0, polarity="dark")
    layer = show(viewer, image, (4, 10, 15, 23), detections=found)
    assert_allclose(layer.data[-1], [2, 9, 16])
    back = detections_from_layer(layer)
    for got, given in zip(back.positions, positions, strict=True):
        assert_allclose(got, given)
    assert (back.frame, back.diameter, back.polarity) == ((11, 13), 3.0, "dark")


def test_a_point_in_no_track_stays_in_the_layer(viewer, image, tracks):
    seen = [positions[rows] for positions, rows in zip(tracks.positions, tracks.seen, strict=True)]
    seen[0] = np.r_[seen[0], [[12.0, 0.0]]]
    layer = show(viewer, image, tracks=tracks, detections=Detections(tuple(seen), FRAME))
    assert list(layer.features["id"]).count(LEFT_OUT) == 1
    assert len(detections_from_layer(layer).positions[0]) == 5
    assert_allclose(tracks_from_layer(layer).positions, tracks.positions)


def test_an_inherited_identity_is_not_believed(viewer, image, tracks):
    layer = show(viewer, image, tracks=tracks)
    assert not holds_hand_edits(layer)
    layer.add([2, 5, 5])
    assert holds_hand_edits(layer)
    with pytest.raises(PolytomoError, match=r"view 2\. Pair or link"):
        tracks_from_layer(layer)


def test_an_update_may_change_the_number_of_points(viewer, image, tracks):
    layer = show(viewer, image, tracks=tracks)
    fewer = replace(tracks, positions=tracks.positions[:, :2], names=None, amplitudes=None)
    assert show(viewer, image, tracks=fewer) is layer
    assert not holds_hand_edits(layer)
    assert_allclose(tracks_from_layer(layer).positions, fewer.positions)


def test_a_users_own_layer_is_read_through_world_coordinates(viewer, image):
    world = [image.data_to_world((view, 8, column)) for view in range(3) for column in (19, 15)]
    layer = viewer.add_points(world, features={"marker": ["left", "axis"] * 3})
    tracks = tracks_from_layer(layer, image)
    assert tracks.names == ("axis", "left")
    assert_allclose(tracks.positions, [[[0, -2], [4, -2]]] * 3, atol=1e-9)


@pytest.mark.parametrize(
    ("data", "message"),
    [([[1, 1]], "no .view, y, x. points"), ([[7, 1, 1]], "stack has views 0 to 2")],
)
def test_points_that_are_not_on_the_stack_are_refused(viewer, image, data, message):
    with pytest.raises(PolytomoError, match=message):
        detections_from_layer(viewer.add_points(data), image)
