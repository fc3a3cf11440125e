from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Cancelled, PolytomoError, Stack, calibrate, read_stack
from napari_polytomo.core.simulate.specimens import misalignment, simulate_specimen
from napari_polytomo.core.specimens import solve

TILTS = np.linspace(-60, 60, 21)
SHAKY = {"jitter": 1.5, "stage_error_deg": 0.7, "axis_deg": 8}


def codes(remarks):
    return [remark.code for remark in remarks]


def check(result, truth, angles, most_px, most_deg):
    used = result.used_views
    assert result.reliable
    assert misalignment(truth.select(used), result.geometry.select(used), 64) < most_px
    miss = (result.angles_deg - angles)[used].std()
    assert miss < min(most_deg, 2.5 * np.sqrt(np.mean(result.angle_errors_deg[used] ** 2)))


@pytest.mark.parametrize(
    ("kind", "angles", "options"),
    [
        ("grain", TILTS, {"axis_deg": 52}),
        ("pillar", np.arange(0, 180, 8.0), {"axis_deg": -85, "polarity": "dark"}),
        ("grain", np.arange(0, 360, 11.0), {"source_distance": 240, "axis_deg": 175}),
        ("section", TILTS, {"axis_deg": 8, "polarity": "dark", "size": 96}),
    ],
    ids=["grain", "pillar", "cone", "section"],
)
def test_shifts_angles_and_axis(kind, angles, options):
    stack, truth, true_deg = simulate_specimen(kind, angles, **{**SHAKY, **options})
    fractions = []
    result = calibrate(stack, using="images", progress=lambda done, _: fractions.append(done))
    check(result, truth, true_deg, 0.15, 0.6)
    assert result.detector_angles_deg[0, 0] == pytest.approx(options["axis_deg"], abs=0.3)
    assert fractions == sorted(fractions)


def test_a_turn_without_angles():
    stack, truth, true_deg = simulate_specimen("grain", np.arange(0, 360, 15.0), size=48, **SHAKY)
    result = calibrate(stack.data, using="images")
    check(result, truth, true_deg, 0.15, 0.7)
    assert result.angles_deg[0] == 0


@pytest.mark.parametrize("kind", ["grain", "section"])
def test_a_scale_bar_uneven_lighting_and_bad_views_do_not_mislead(kind):
    stack, truth, true_deg = simulate_specimen(kind, TILTS, size=80, polarity="dark", **SHAKY)
    views = stack.data * np.linspace(0.8, 1.2, 80, dtype=np.float32)
    views[4], views[13] = views[4].mean(), views[13].T
    views[:, 72:75, 6:30] = 5000
    result = calibrate(replace(stack, data=views), using="images", exclude_views=[17])
    check(result, truth, true_deg, 0.2, 0.7)
    assert result.excluded_views == (4, 13, 17)
    assert "views-left-out" in codes(result.notes)


def test_views_beyond_the_key_views_are_aligned_too(monkeypatch):
    monkeypatch.setattr(solve, "ALL_AT_ONCE", 20)
    monkeypatch.setattr(solve, "KEY_VIEWS", 16)
    angles = np.random.default_rng(0).permutation(np.linspace(-45, 45, 40))
    stack, truth, _ = simulate_specimen("section", angles, jitter=1.5)
    result = calibrate(stack, using="images", angles="fixed")
    assert not result.excluded_views
    assert np.array_equal(result.angles_deg, angles)
    assert misalignment(truth, result.geometry, 64) < 0.15


@pytest.mark.parametrize("using", ["images", "stage"])
def test_a_steady_stage_gets_no_shifts_of_its_own(using):
    stack, truth, _ = simulate_specimen("grain", TILTS, offset=3, axis_deg=4)
    result = calibrate(stack, using=using)
    assert result.reliable
    assert not np.ptp(result.geometry.shifts, axis=0).any()
    assert misalignment(truth, result.geometry, 64) < 0.1


def test_what_is_no_tilt_series_is_refused_or_doubted():
    tilts = np.linspace(-42, 42, 15)
    one, other = (simulate_specimen("grain", tilts, size=48, rng=seed)[0].data for seed in (0, 1))
    with pytest.raises(PolytomoError, match="nothing in common"):
        calibrate(Stack(np.random.default_rng(0).normal(size=one.shape), tilts), using="images")
    for views, angles, code in [
        (one[[7] * 15], tilts, "no-rotation"),
        (np.where(np.arange(15)[:, None, None] % 2, one, other), tilts, "no-rotation"),
        (np.r_[one[:7], other[7:]], tilts, "series-broken"),
        (one, 0.7 * tilts, "stage-disagrees"),
    ]:
        assert code in codes(calibrate(Stack(views, angles), using="images").doubts)


def test_progress_can_cancel():
    stack = simulate_specimen("section", TILTS, size=48, **SHAKY)[0]

    def stop(fraction, _):
        if fraction > 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        calibrate(stack, using="images", progress=stop)


def test_a_real_section_agrees_with_its_stage(real_data):
    stack = read_stack(real_data / "dust-section" / "stack.tif")
    result = calibrate(stack, angles="ignore")
    assert not len(result.markers)
    assert (result.angles_deg - stack.angles_deg).std() < 0.5
