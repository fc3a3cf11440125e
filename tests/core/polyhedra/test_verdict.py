"""Stacks that are not what the fit assumes: refused, mended aloud, or called unreliable."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_polytomo import Detections, PolytomoError, Stack, compare, reconstruct, render, simulate
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.polyhedra import descent, fit, judge
from napari_polytomo.core.prepare.views import prepare_views
from napari_polytomo.core.search.poses import Poses
from napari_polytomo.core.search.verdict import GAVE_UP


@pytest.fixture(scope="module")
def scene():
    return simulate(size=96, snr_db=25, rng=1)


@pytest.fixture(scope="module")
def clean(scene):
    return render(scene.truth)


@pytest.fixture
def impatient(monkeypatch):
    """Gives up sooner, for stacks that no amount of searching would fit."""
    monkeypatch.setattr(fit, "SEARCH_WORK", 0.3)
    monkeypatch.setattr(fit, "WORK_PER_VIEW", 0.02)


def noise(shape, sigma):
    return np.random.default_rng(7).normal(0, sigma, shape)


def fit_sharp(stack, n_vertices=None, progress=None):
    """The Fourier fit alone, where `reconstruct` would go on to fit the pixels."""
    views = prepare_views(Stack(stack), Progress())
    return fit.fit_polyhedron(
        views, Poses(), start=None, n_vertices=n_vertices, kernel=None, progress=Progress(progress)
    )


def with_view(stack, view, image):
    changed = stack.copy()
    changed[view] = image
    return changed


@pytest.mark.parametrize("method", ["auto", "analytic"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: s[:2], "has 2 views"),
        (lambda s: s[0], "single image"),
        (lambda s: s[None], r"\(views, rows, columns\)"),
        (lambda s: s.astype(complex), "real pixel values"),
        (lambda s: [s[0], s[1], s[2, 1:]], "differ in size"),
        (lambda s: s[:, :8, :8], "at least 16 px"),
        (lambda s: np.full_like(s, np.nan), "No object"),
        (lambda s: np.full_like(s, 0.1), "No object"),
        (lambda s: noise(s.shape, 1), "No object"),
        (lambda s: s[:3, 48:, 48:], "cut by the frame"),
        (lambda s: s[[0, 0, 1, 1]], "repeated exactly in views 1, 3"),
    ],
)
def test_unusable_stacks_are_refused(scene, spoil, cause, method):
    with pytest.raises(PolytomoError, match=cause):
        reconstruct(spoil(scene.stack), n_vertices=6, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"n_vertices": 3},
        {"n_vertices": 4.5},
        {"n_vertices": 10**6},
        {"shape": "ball"},
        {"method": "best"},
    ],
)
def test_impossible_options_are_named(scene, options):
    with pytest.raises(PolytomoError, match=next(iter(options))):
        reconstruct(scene.stack, **options)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (lambda s: 0, "No object"),
        (lambda s: np.roll(s[2], 45, axis=1), "cut by the frame"),
        (lambda s: s[0], "repeated"),
        (lambda s: simulate(size=96, snr_db=25, rng=2).stack[0], "Left out"),
    ],
)
def test_a_view_that_does_not_belong_is_named_and_left_out(scene, image, cause):
    result = reconstruct(with_view(scene.stack, 2, image(scene.stack)), n_vertices=6)
    assert result.reliable
    assert result.excluded_views == (2,)
    assert cause in result.notes[0]
    assert "view 2" in result.notes[0]
    assert compare(result, scene.truth).vertex < 0.003


@pytest.mark.parametrize(
    "recorded",
    [
        lambda c: (c + noise(c.shape, 1)) * 1e-300,
        lambda c: (c + noise(c.shape, 1)) * -1e300,
        lambda c: c.round().astype(np.uint8),
        lambda c: (c - 500 + noise(c.shape, 1)).astype(np.float16),
        lambda c: np.random.default_rng(0).poisson(5 * c.clip(0)),
        lambda c: ndimage.gaussian_filter(c + noise(c.shape, 1), (0, 0.7, 0.7)),
        lambda c: (c + noise(c.shape, 1)) * np.arange(1, 7)[:, None, None],
        lambda c: with_view(c + noise(c.shape, 1), ([0, 3, 3], [5, 48, 90], [9, 50, 0]), 65535),
        lambda c: Stack(
            10 + (flat := 900 + noise(c.shape[1:], 90)) * np.exp(-(c + noise(c.shape, 1)) / 40),
            flat=10 + flat,
            dark=np.full(c.shape[1:], 10.0),
        ),
    ],
    ids=["tiny", "huge", "uint8", "float16", "counts", "blurred noise", "gains", "hot", "flat"],
)
def test_however_the_detector_recorded_it(scene, clean, recorded):
    result = reconstruct(recorded(clean))
    assert result.reliable, result.warnings
    assert compare(result, scene.truth).vertex < 0.006


def test_a_hollow_object_leaves_structure(scene, impatient):
    hole = render(replace(scene.truth, vertices=0.4 * scene.truth.vertices))
    result = fit_sharp(scene.stack - hole, n_vertices=6)
    assert "residual has structure" in result.doubts[0]


def test_views_of_two_objects_are_not_settled_by_leaving_half_out(scene):
    other = simulate(size=96, snr_db=25, rng=2).stack
    assert not fit_sharp(np.r_[scene.stack[:3], other[3:]], n_vertices=6).reliable


def test_too_many_vertices_are_not_passed_off(scene):
    assert "support 6 vertices" in reconstruct(scene.stack, n_vertices=8).doubts[0]


def test_one_direction_leaves_the_depth_free(clean):
    result = reconstruct(clean[[0] * 5] + noise((5, 96, 96), 1), n_vertices=6)
    assert "loose-depth" in [doubt.code for doubt in result.doubts]


def test_a_narrow_arc_in_noise_is_too_loose():
    scene = simulate(tilts_deg=np.linspace(-6, 6, 5), size=96, snr_db=8, rng=1)
    assert not fit_sharp(scene.stack, n_vertices=6).reliable


def test_a_lone_mirror_plane_leaves_the_poses_in_doubt():
    half = np.array([[30.0, 5, 20], [-22, 18, 12]])
    solid = np.r_[half, half * [1, 1, -1], [[-5, -30, 0]]]
    result = fit_sharp(simulate(solid, size=96, snr_db=20).stack, n_vertices=5)
    assert "Another direction fits as well" in result.doubts[0]


def test_the_papers_route_says_when_it_loses_a_vertex(scene, monkeypatch):
    five = Detections(tuple(scene.truth.geometry.project(scene.truth.vertices[:5])), (96, 96))
    monkeypatch.setitem(reconstruct.__globals__, "find_vertices", lambda *_, **__: five)
    assert reconstruct(scene.stack, n_vertices=5, method="analytic").reliable
    assert (
        "5 vertices, not the 6"
        in reconstruct(scene.stack, n_vertices=6, method="analytic").doubts[0]
    )


def test_running_out_of_work_is_said_and_leaves_the_best_so_far(monkeypatch):
    monkeypatch.setattr(fit, "SEARCH_WORK", 0.03)
    monkeypatch.setattr(fit, "WORK_PER_VIEW", 1e-3)
    scene = simulate(n_vertices=20, size=96, snr_db=30)
    result = fit_sharp(scene.stack)
    assert result.doubts[0].code == "misfit"
    assert result.doubts[1] == GAVE_UP
    assert result.volume == pytest.approx(scene.truth.volume, rel=0.1)
    assert len(fit_sharp(scene.stack, n_vertices=20).vertices) == 20


def test_what_is_nothing_like_a_solid_is_given_up_early():
    steps = []
    stack = simulate(shape="points", size=96, snr_db=30).stack
    result = fit_sharp(stack, progress=lambda fraction, _: steps.append(fraction))
    assert result.doubts[1] == GAVE_UP
    assert len(steps) < 1000


def test_the_cap_on_vertices_is_said(monkeypatch, impatient):
    for module in (descent, judge):
        monkeypatch.setattr(module, "MOST_ESTIMATED_VERTICES", 5)
    result = fit_sharp(simulate(size=96, snr_db=5).stack)
    assert any(doubt.code == "at-bound" and "5 vertices" in doubt for doubt in result.doubts)
