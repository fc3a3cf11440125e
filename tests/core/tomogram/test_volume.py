from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from napari_polytomo import (
    Cancelled,
    PolytomoError,
    Stack,
    align,
    reconstruct_slice,
    reconstruct_volume,
    render,
    simulate,
)
from napari_polytomo.core.data.geometry import frame_centre, tilt_rotations
from napari_polytomo.core.data.particles import Particles
from napari_polytomo.core.tomogram import iterative
from napari_polytomo.core.tomogram import tomogram as tomogram_module
from napari_polytomo.core.tomogram.scan import centre_of

HALF_TURN, TURN = np.arange(0, 180, 3.0), np.arange(0, 360, 4.0)


def set_off(geometry):
    """The axis a quarter of the frame from its middle."""
    return replace(geometry, shifts=geometry.shifts + np.array([12, 0]))


def helix(rise):
    def change(geometry):
        lifts = rise * (np.arange(len(geometry.shifts)) / len(geometry.shifts) - 0.5)
        return geometry.moved(np.outer(lifts, [0, 1, 0]))

    return change


@pytest.mark.parametrize(
    ("beam", "angles", "options"),
    [
        ("parallel", HALF_TURN, {"shift_jitter": 1.5}),
        ("parallel", np.arange(360, 0, -3.5), {"roll_deg": 88}),
        ("parallel", np.r_[np.arange(0, 60, 1.5), np.arange(60, 180, 4.0)], {"roll_deg": -150}),
        ("parallel", TURN, {"change": set_off}),
        ("parallel", np.arange(0, 1080, 5.0), {"change": helix(90)}),
        ("cone", TURN, {}),
        ("cone", np.r_[np.arange(0, 120, 2.0), np.arange(120, 360, 5.0)], {"roll_deg": 90}),
        ("cone", np.arange(100, 320, 3.0), {}),
        ("cone", TURN, {"change": set_off}),
        ("cone", np.arange(0, 1080, 5.0), {"change": helix(90), "source_distance": 3}),
    ],
    ids=[
        "jitter", "horizontal axis", "uneven", "offset", "helix",
        "cone", "uneven cone", "short cone scan", "offset cone", "cone helix",
    ],
)  # fmt: skip
def test_back_projection_gives_the_phantom_and_not_its_mirror(phantom, beam, angles, options):
    tomogram = reconstruct_volume(*phantom.scan(beam, angles, **options))
    voxels = np.asarray(tomogram)
    assert phantom.error(tomogram, voxels) < 0.15
    assert min(phantom.error(tomogram, np.flip(voxels, axis)) for axis in range(3)) > 0.25


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_an_offset_detector_widens_the_volume_and_keeps_it_uniform(phantom, beam):
    ball = [((0, 0, 0), 29, 0.01)]  # Wider than the frame.
    stack, truth = phantom.scan(beam, TURN, set_off, ball, source_distance=3)
    image = reconstruct_slice(Stack(stack), truth)
    z, x = np.indices(image.shape) - (len(image) - 1) / 2
    np.testing.assert_allclose(image[np.hypot(x, z) < 24], 0.01, rtol=0.03)


def test_a_leaning_axis_puts_a_ball_in_its_place(phantom):
    lean = Rotation.from_euler("x", 25, degrees=True).as_matrix()
    ball = [((9, 5, -6), 3, 1.0)]
    tomogram = reconstruct_volume(
        *phantom.scan("parallel", TURN, lambda g: replace(g, rotations=lean @ g.rotations), ball)
    )
    found = ndimage.center_of_mass(np.maximum(np.asarray(tomogram) - 0.4, 0))
    np.testing.assert_allclose(found, tomogram.indices(ball[0][0]), atol=0.1)


def test_measured_angles_beat_nominal_ones(phantom):
    stack, truth = phantom.scan("cone", TURN)
    truth = replace(truth, nominal_angles_deg=truth.angles_deg * 1.2 - 36)
    measured, nominal = (reconstruct_volume(stack, truth, nominal=each) for each in (False, True))
    assert phantom.error(nominal) > 1.5 * phantom.error(measured)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_iterative_methods_beat_back_projection_on_few_noisy_views(phantom, beam):
    stack, truth = phantom.scan(beam, np.arange(0, 360, 40.0))
    stack += np.random.default_rng(0).normal(0, 0.02, stack.shape)
    fbp, sirt, tv = (reconstruct_volume(stack, truth, method=m) for m in ("fbp", "sirt", "tv"))
    voxels = np.asarray(tv)
    assert phantom.error(tv, voxels) < phantom.error(sirt) < phantom.error(fbp) / 2
    assert voxels.min() >= 0


@pytest.mark.parametrize(("method", "tolerance"), [("fbp", 1e-4), ("sirt", 0.05), ("tv", 0.05)])
def test_voxels_do_not_depend_on_the_slabs(phantom, monkeypatch, method, tolerance):
    stack, truth = phantom.scan("cone", np.arange(0, 360, 30.0), roll_deg=10)
    tomogram = reconstruct_volume(stack, truth, method=method, binning=2)
    whole = np.asarray(tomogram)
    monkeypatch.setattr(tomogram_module, "SLAB_VOXELS", 8 * 24**2)
    monkeypatch.setattr(tomogram_module, "ITERATIVE_VOXELS", 8 * 24**2)
    assert tomogram.slab_planes == 8
    assert np.linalg.norm(np.asarray(tomogram) - whole) < tolerance * np.linalg.norm(whole)


def test_indexing_threads_and_dask_all_give_the_same_voxels(phantom, monkeypatch):
    monkeypatch.setattr(tomogram_module, "SLAB_PLANES", (16, 16))
    stack, truth = phantom.scan("cone", np.arange(0, 360, 20.0))
    tomogram = reconstruct_volume(da.from_array(stack, chunks=(1, -1, -1)), truth)
    with dask.config.set(scheduler="sync"):
        whole = np.asarray(tomogram)
    np.testing.assert_array_equal(np.asarray(tomogram), whole)
    np.testing.assert_array_equal(tomogram.to_dask().compute(), whole)
    for key in np.s_[20], np.s_[:, -7], np.s_[30:5:-4, 40:3:-9, ::5], np.s_[..., 3], np.s_[:, 4:4]:
        np.testing.assert_allclose(tomogram[key], whole[key], atol=1e-6)


def test_only_the_planes_asked_for_are_reconstructed(phantom):
    tomogram, shapes = reconstruct_volume(*phantom.scan("cone", TURN[::9])), []

    def solve(slab, progress):
        shapes.append(slab.empty().shape)
        return slab.empty()

    for key in np.s_[:, 5], np.s_[:, 5, ...], np.s_[..., 5, :]:
        assert replace(tomogram, _solve=solve)[key].shape == (48, 48)
    assert shapes == [(48, 48, 1)] * 3


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_a_slice_is_a_plane_of_the_volume(phantom, beam):
    stack, truth = phantom.scan(beam, TURN, roll_deg=0)
    tomogram = reconstruct_volume(stack, truth, binning=2)
    point = centre_of(truth)
    point[1] = tomogram.origin[1] + 2 * 16
    row = truth.geometry.project(point[None])[:, 0, 1].mean() + frame_centre(truth.frame)[1]
    image = reconstruct_slice(stack, truth, row=row, binning=2)
    np.testing.assert_allclose(image, tomogram[:, 16], atol=1e-5)


@pytest.mark.parametrize("method", ["fbp", "sirt", "tv"])
def test_a_cone_beam_slice_is_level_with_the_source(phantom, method):
    stack, truth = phantom.scan("cone", TURN if method == "fbp" else TURN[::3])
    image = reconstruct_slice(stack, truth, method=method)
    height = truth.geometry.vectors()[0, 0, 1]
    plane = reconstruct_volume(stack, truth)
    expected = phantom.voxels(plane)[:, round(plane.indices([0, height, 0])[1])]
    assert np.linalg.norm(image - expected) < 0.16 * np.linalg.norm(expected)


@pytest.mark.parametrize("with_flat", [True, False])
def test_raw_counts_of_unknown_polarity(phantom, with_flat):
    integrals, truth = phantom.scan("parallel", HALF_TURN, markers=[phantom.balls[3][0]])
    flat = np.random.default_rng(0).uniform(3000, 5000, integrals.shape[1:]) if with_flat else 4000
    dark = np.full(integrals.shape[1:], 100.0 * with_flat)
    counts = (dark + flat * np.exp(-integrals)).astype(np.uint16)
    stack = Stack(counts, flat=flat + dark, dark=dark) if with_flat else counts
    from_table = replace(truth, polarity=None).in_frame(None)
    assert phantom.error(reconstruct_volume(stack, from_table)) < 0.15


def test_binning_thickness_and_excluded_views(phantom):
    stack, truth = phantom.scan("parallel", HALF_TURN, markers=[[0, 0, 3], [5, 5, 9]])
    stack[0] = np.nan
    stack[5] = 100
    truth = replace(truth, excluded_views=(0, 5))
    tomogram = reconstruct_volume(stack, truth, binning=2, thickness=16)
    assert tomogram.shape == (8, 24, 24)
    assert tomogram.indices([0, 0, 6])[0] == pytest.approx(3.5, abs=0.5)
    assert phantom.error(tomogram) < 0.15


def test_a_specimen_wider_than_the_frame_keeps_its_contrast(phantom):
    angles, ball = np.arange(-60, 61, 10.0), [((5, 2, -3), 4, 0.05)]
    stack, truth = phantom.scan("parallel", angles, balls=ball, markers=[[0, 0, 0]])
    stack += (1 / np.cos(np.radians(angles)))[:, None, None]  # A film, thicker when tilted.
    tomogram = reconstruct_volume(stack, truth, method="sirt", binning=2, thickness=24)
    assert phantom.error(tomogram, balls=ball) < 0.5


@pytest.fixture(scope="module")
def particle():
    """A dark cube on a sloping background, in a rolled tilt series with one spoilt view."""
    tilts = np.arange(-88.0, 90, 4)
    roll = Rotation.from_euler("z", 20, degrees=True).as_matrix()
    corners = np.array(np.meshgrid([-9, 9], [-6, 6], [-4, 4])).reshape(3, -1).T
    corners = Rotation.random(rng=1).apply(corners)
    truth = simulate(corners, tilts_deg=tilts, size=48, kernel="bspline:1").truth
    rng = np.random.default_rng(0)
    return replace(
        truth,
        rotations=roll @ truth.rotations,
        tilts_deg=tilts,
        gains=-rng.uniform(2, 4, len(tilts)),
        background=rng.uniform([90, -0.3, -0.3], [110, 0.3, 0.3], (len(tilts), 3)),
        saturations=np.full(len(tilts), -0.02),
        excluded_views=(7,),
    )


def test_a_particle_has_density_one_inside_its_surface(particle):
    stack = render(particle)
    stack[7] = 0
    tomogram = reconstruct_volume(stack, particle)
    voxels, indices = np.asarray(tomogram), np.indices(tomogram.shape).reshape(3, -1).T
    inside = Delaunay(tomogram.indices(particle.vertices)).find_simplex(indices) >= 0
    assert np.count_nonzero(inside != (voxels.ravel() > 0.5)) < 0.05 * inside.sum()
    assert np.median(voxels.ravel()[inside]) == pytest.approx(1, abs=0.05)
    level = replace(particle, background=particle.background * [1, 0, 0])
    shared = ("rotations", "shifts", "frame", "tilts_deg", "excluded_views")
    field = Particles(
        particles=(level,), tilt_errors_deg=None, **{name: getattr(level, name) for name in shared}
    )
    np.testing.assert_allclose(*(reconstruct_volume(stack, each)[24] for each in (level, field)))
    with pytest.raises(PolytomoError, match="no tilt series"):
        reconstruct_volume(stack, replace(particle, tilts_deg=None))


@pytest.mark.parametrize("roll", [7, 95, -170])
def test_aligned_views_have_an_upright_axis(phantom, roll):
    ball = [((9, 5, -6), 4, 1.0)]
    angles = np.arange(-60, 61, 20.0)
    stack, truth = phantom.scan("parallel", angles, balls=ball, roll_deg=roll, shift_jitter=2)
    aligned = align(Stack(stack + 7, dark=np.full(stack.shape[1:], 7.0)), truth)
    assert hasattr(aligned.data, "dask")
    np.testing.assert_array_equal(aligned.angles_deg, truth.angles_deg)
    found = [ndimage.center_of_mass(np.maximum(v - 1, 0))[::-1] for v in np.asarray(aligned.data)]
    expected = tilt_rotations(truth.angles_deg)[:, :2] @ (ball[0][0] - centre_of(truth))
    np.testing.assert_allclose(found - frame_centre(aligned.frame), expected, atol=0.08)


def test_refusals_and_cancel(phantom, monkeypatch):
    stack, truth = phantom.scan("cone", np.arange(0, 360, 40.0))
    for images, options, cause in [
        (stack[:-1], {}, "Give the stack that was calibrated"),
        (Stack(stack, flat=np.ones((3, 3))), {}, "flat field has shape"),
        (stack, {"method": "art"}, "fbp, sirt, tv"),
        (stack, {"binning": 0}, "whole number"),
        (stack, {"binning": 99}, "leaves no slice"),
        (stack, {"thickness": 0}, "thickness must be"),
        (stack, {"thickness": np.nan}, "thickness must be"),
    ]:
        with pytest.raises(PolytomoError, match=cause):
            reconstruct_volume(images, truth, **options)
    with pytest.raises(PolytomoError, match="row must be"):
        reconstruct_slice(stack, truth, row=-3)
    with pytest.raises(PolytomoError, match="sirt"):
        reconstruct_volume(*phantom.scan("cone", np.arange(0, 720, 40.0), helix(120)))

    monkeypatch.setattr(iterative, "MAX_BYTES", 10**6)
    with pytest.raises(PolytomoError, match="Bin it further"):
        reconstruct_volume(stack, truth, method="sirt")[0]

    def cancel(fraction, message):
        if fraction > 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        reconstruct_slice(stack, truth, method="tv", progress=cancel)


def test_with_no_result_options_are_checked_first_and_planning_can_be_cancelled(phantom):
    stack, truth = phantom.scan("parallel", HALF_TURN)

    def cancel(fraction, message):
        raise Cancelled(message)

    for options in ({"binning": 0}, {"binning": 99}, {"thickness": -1}, {"method": "art"}):
        with pytest.raises(PolytomoError):
            reconstruct_volume(stack, progress=cancel, **options)
    with pytest.raises(Cancelled, match="Checking view 1 of 60"):
        reconstruct_volume(stack, truth, progress=cancel)
