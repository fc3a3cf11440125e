import numpy as np
import pytest
from scipy.spatial.distance import cdist

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.points import Detections
from napari_polytomo.core.markers.link.link import link_markers
from napari_polytomo.core.simulate.markers import simulate_marker_tracks

SIZE = 512


def shuffled(truth, *, false=0, missing=0.0, dirt=0):
    rng = np.random.default_rng(0)
    still = rng.uniform(-200, 200, (dirt, 2))
    seen = truth.tracks.seen & (rng.random(truth.used.shape) >= missing)
    views = [
        rng.permutation(np.r_[positions[kept], rng.uniform(-200, 200, (false, 2)), still])
        for positions, kept in zip(truth.tracks.positions, seen, strict=True)
    ]
    return Detections(tuple(views), (SIZE, SIZE), diameter=8.0), seen


def assert_linked(tracks, truth, seen):
    """Each track follows one true marker, and hardly a sighting is lost."""
    gaps = np.linalg.norm(tracks.positions[:, :, None] - truth.tracks.positions[:, None], axis=-1)
    shared = (gaps == 0).sum(axis=0)
    assert sorted(shared.argmax(axis=1)) == list(range(len(truth.markers)))
    assert shared.max(axis=1).sum() >= 0.99 * tracks.seen.sum()
    assert tracks.seen.sum() >= 0.95 * seen.sum()


@pytest.mark.parametrize(
    ("scan", "faults"),
    [
        ({"n_views": 18, "roll_deg": 35}, {}),
        ({"n_views": 18, "shift_jitter": 12, "n_markers": 10}, {"false": 3, "missing": 0.1}),
        ({"n_views": 30, "beam": "parallel", "roll_deg": 90}, {"false": 10}),
        ({"angles_deg": np.arange(0, 60, 0.5)}, {"missing": 0.2}),
        ({"n_views": 30, "n_markers": 4}, {}),
        (
            {
                "n_views": 30,
                "markers": np.random.default_rng(3).uniform(-1, 1, (14, 3)) * [330, 170, 330],
            },
            {},
        ),
    ],
    ids=[
        "long steps",
        "jitter and gaps",
        "false spots",
        "short steps",
        "four",
        "leaving the frame",
    ],
)
def test_identities_survive(scan, faults):
    truth = simulate_marker_tracks(size=SIZE, **scan)
    detections, seen = shuffled(truth, **faults)
    assert_linked(link_markers(detections), truth, seen)


def test_dirt_on_the_detector_is_ignored_aloud():
    truth = simulate_marker_tracks(size=SIZE, n_views=24)
    detections, seen = shuffled(truth, dirt=12)
    tracks = link_markers(detections)
    assert_linked(tracks, truth, seen)
    assert "12 spot(s) that stay still" in tracks.warnings[0]


@pytest.mark.parametrize("with_nominal", [True, False])
def test_views_in_dose_symmetric_order(with_nominal):
    angles = np.array(sorted(np.arange(-60, 61, 5.0), key=abs))
    truth = simulate_marker_tracks(size=SIZE, beam="parallel", angles_deg=angles, shift_jitter=10)
    detections, seen = shuffled(truth)
    tracks = link_markers(detections, nominal_angles_deg=angles if with_nominal else None)
    assert_linked(tracks, truth, seen)


def rings(**scan):
    around = np.arange(16) * np.pi / 4
    markers = np.c_[120 * np.cos(around), np.repeat([-100, 100], 8), 120 * np.sin(around)]
    return simulate_marker_tracks(size=SIZE, markers=markers, **scan)


def test_a_symmetric_phantom_is_followed_by_its_steady_pace(angle_errors):
    truth = rings(n_views=20)
    result = calibrate(shuffled(truth)[0])
    assert result.reliable
    assert "look alike" in result.notes[0]
    assert abs(angle_errors(result.angles_deg, truth.angles_deg)).max() < 0.3


def test_a_symmetric_phantom_in_no_order_is_doubted():
    truth = rings(angles_deg=np.random.default_rng(0).uniform(0, 360, 20))
    assert "look alike" in " ".join(link_markers(shuffled(truth)[0]).doubts)


def test_a_spot_in_which_two_markers_merge_is_given_to_neither():
    markers = np.r_[simulate_marker_tracks(size=SIZE).markers, [[3, 200, 90], [0, 200, -90]]]
    truth = simulate_marker_tracks(
        size=SIZE, beam="parallel", n_views=24, markers=markers, angle_jitter_deg=0
    )
    views = list(truth.tracks.positions)
    merged = views[0][-2:].mean(axis=0, keepdims=True)
    views[0] = np.r_[views[0][:-2], merged]
    tracks = link_markers(Detections(tuple(views), (SIZE, SIZE), diameter=8.0))
    assert tracks.seen.sum(axis=1)[:2].tolist() == [8, 10]
    assert np.nanmin(cdist(tracks.positions[0], merged)) > 8


@pytest.mark.parametrize(
    ("views", "message"),
    [
        (np.random.default_rng(0).uniform(-200, 200, (15, 8, 2)), "do not move together"),
        (np.tile(np.random.default_rng(0).uniform(-200, 200, (8, 2)), (15, 1, 1)), "stay still"),
        (np.empty((15, 0, 2)), "no markers"),
        (np.random.default_rng(0).uniform(-200, 200, (15, 2, 2)), "Too few"),
    ],
)
def test_what_cannot_be_linked_is_refused(views, message):
    with pytest.raises(PolytomoError, match=message):
        link_markers(Detections(tuple(views), (SIZE, SIZE)))
