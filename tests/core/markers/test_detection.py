import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from napari_polytomo.core.base.errors import Cancelled, PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.points import Detections
from napari_polytomo.core.data.stack import Stack
from napari_polytomo.core.markers.detect.detect import detect_markers
from napari_polytomo.core.simulate.markers import simulate_marker_scan

LONE = np.array([[-40.3, -38.6], [38.2, -41.1], [-37.7, 40.4], [41.5, 36.8]])


def misses(detections, positions):
    """From each true marker to the nearest detection, px."""
    pairs = zip(positions, detections.positions, strict=True)
    return np.concatenate([cdist(true, found).min(axis=1) for true, found in pairs])


def picture(centres, background=0.0):
    """Three noisy copies of bright balls 8 px wide."""
    y, x = np.mgrid[:128, :128] - 63.5
    squared = (x[..., None] - centres[:, 0]) ** 2 + (y[..., None] - centres[:, 1]) ** 2
    image = gaussian_filter(np.sqrt(np.maximum(1 - squared / 16, 0)).sum(axis=-1) + background, 0.7)
    return image + np.random.default_rng(0).normal(0, 0.01, (3, 128, 128))


@pytest.mark.parametrize(
    ("polarity", "diameter", "size"), [("dark", 5, 128), ("bright", 9, 160), ("dark", 24, 400)]
)
def test_size_polarity_and_positions_are_found(polarity, diameter, size):
    made = simulate_marker_scan(
        n_views=5, n_markers=6, size=size, diameter=diameter, polarity=polarity
    )
    found = detect_markers(made.stack)
    assert found.polarity == polarity
    assert found.diameter == pytest.approx(diameter, rel=0.25)
    assert [len(view) for view in found.positions] == [6] * 5
    assert np.median(misses(found, made.truth.tracks.positions)) < 0.07


def test_a_ball_on_a_sharp_edge_is_not_pulled_aside():
    y, x = np.mgrid[:128, :128] - 63.5
    centres = np.r_[LONE, [[1.2, 0.4]]]
    found = detect_markers(picture(centres, 0.8 * np.clip(0.9 * x + 0.4 * y, 0, 1)))
    assert misses(found, [centres] * 3).max() < 0.12


@pytest.mark.parametrize("separation", [4, 6, 8])
def test_overlapping_balls_are_separated(separation):
    centres = np.r_[LONE, [[0.3, 0.1], [0.3 + 0.8 * separation, 0.1 + 0.6 * separation]]]
    found = detect_markers(picture(centres))
    assert [len(view) for view in found.positions] == [6] * 3
    assert misses(found, [centres] * 3).max() < 0.15


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: (data // 24).astype(np.uint8),
        lambda data: (data.astype(np.int32) - 32768).astype(">i2"),
        lambda data: data.astype(np.int64) + 2**40,
        lambda data: data.astype(np.float16),
        lambda data: data * 1e-200,
        lambda data: data * 1e200,
        lambda data: -np.log(data / 5000, dtype=np.float32),
        lambda data: np.minimum(data, 4000),
        lambda data: np.where(np.random.default_rng(0).random((128, 128)) < 0.003, 65535, data),
        lambda data: np.where(np.random.default_rng(0).random((128, 128)) < 0.003, np.nan, data),
        lambda data: np.pad(data, ((0, 0), (9, 9), (20, 20))),
    ],
    ids=[
        "uint8",
        "negative",
        "offset",
        "half",
        "tiny",
        "huge",
        "attenuation",
        "saturated",
        "hot",
        "nan",
        "padded",
    ],
)
def test_any_grey_scale_gives_the_same_markers(scan, convert):
    found = detect_markers(convert(scan.stack.data[:3]))
    assert np.quantile(misses(found, scan.truth.tracks.positions[:3]), 0.8) < 0.2


def test_flat_and_dark_fields_remove_the_detectors_pattern(scan):
    rng = np.random.default_rng(0)
    gain, dark = rng.uniform(0.3, 1.7, (128, 128)), rng.uniform(0, 3000, (128, 128))
    raw, flat = scan.stack.data[:4] * gain + dark, 5000 * gain + dark
    found = detect_markers(Stack(raw, flat=flat, dark=dark))
    assert np.median(misses(found, scan.truth.tracks.positions[:4])) < 0.07


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.zeros((4, 64, 64), np.uint8),
        lambda: np.full((4, 64, 64), np.nan),
        lambda: np.ones((4, 2, 2)).cumsum(axis=1),
        lambda: np.random.default_rng(0).normal(size=(6, 128, 128)),
        lambda: 1000.0 * (np.random.default_rng(0).random((6, 128, 128)) < 0.002),
        lambda: simulate_marker_scan(n_views=12, n_markers=0, size=128).stack,
    ],
    ids=["constant", "nan", "tiny", "noise", "hot pixels", "specimen alone"],
)
def test_no_markers_is_a_clear_error(make):
    with pytest.raises(PolytomoError, match="no markers"):
        calibrate(make(), using="markers")


@pytest.mark.parametrize("options", [{"diameter": 0}, {"diameter": np.nan}, {"polarity": "grey"}])
def test_bad_options_are_refused(scan, options):
    with pytest.raises(PolytomoError, match=next(iter(options))):
        detect_markers(scan.stack, **options)


class OneViewAtATime:
    def __init__(self, data):
        self.data, self.shape, self.dtype = data, data.shape, data.dtype

    def __getitem__(self, view):
        return self.data[int(view)]


def test_radiographs_become_angles_without_being_read_whole(scan):
    fractions = []
    stack = Stack(OneViewAtATime(scan.stack.data), scan.stack.angles_deg, 0.1, "mm")
    result = calibrate(stack, progress=lambda fraction, _: fractions.append(fraction))
    assert (result.beam, result.reliable, result.pixel_size) == ("cone", True, 0.1)
    assert result.used.shape == (24, 7)
    errors = result.angles_deg - scan.truth.angles_deg
    assert abs(errors.mean()) < 0.3
    assert errors.std() < 0.15  # The stage errs by 0.5°.
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_a_marker_too_faint_to_detect_is_recovered_but_not_an_absent_one_or_a_blank_view(scan):
    data = np.log(scan.stack.data.astype(float))
    y, x = np.mgrid[:128, :128] - 63.5
    outermost = abs(scan.truth.tracks.positions[..., 0]).argmax(axis=1)
    for view, kept in ((3, 0.25), (9, 0.0)):
        centre = scan.truth.tracks.positions[view, outermost[view]]
        near = np.hypot(x - centre[0], y - centre[1]) < 6
        data[view, near] = kept * data[view, near] + (1 - kept) * np.log(5000)
    data[1] = -np.inf
    assert [len(view) for view in detect_markers(np.exp(data[3::3])).positions[:3:2]] == [6, 6]
    result = calibrate(np.exp(data))
    assert result.tracks.seen.sum(axis=1)[[3, 9]].tolist() == [7, 6]
    assert result.excluded_views == (1,)


@pytest.mark.parametrize("stage", ["Estimating", "Linking", "Adjusting"])
def test_cancelling_stops_the_work(scan, stage):
    def progress(_, message):
        if message.startswith(stage):
            raise Cancelled

    detections = Detections(tuple(scan.truth.tracks.positions), scan.stack.frame)
    with pytest.raises(Cancelled):
        calibrate(scan.stack if stage == "Estimating" else detections, progress=progress)


@pytest.mark.parametrize(("offset", "seed"), [(-30_000, 1), (200_000, 2)])
def test_an_offset_on_the_counts_costs_no_accuracy(offset, seed):
    scan = simulate_marker_scan(n_views=24, n_markers=6, size=96, diameter=5, rng=seed)
    result = calibrate(scan.stack.data * (60_000 / scan.stack.data.max()) + offset)
    assert not result.excluded_views
    assert np.std(result.angles_deg - scan.truth.angles_deg) < 0.2
