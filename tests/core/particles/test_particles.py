"""Simulated microscope series, fitted with nothing given."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_polytomo import (
    Stack,
    compare,
    load_result,
    orient,
    reconstruct,
    render,
    simulate,
    simulate_microscope,
)
from napari_polytomo.core.base import threads
from napari_polytomo.core.data.axis import tilt_gap_deg
from napari_polytomo.core.particles import fit

TILTS = np.linspace(-64, 64, 9)


def record(solid="cube", **options):
    return simulate_microscope(
        solid,
        **{
            "size": 72,
            "radius": 24,
            "tilts_deg": TILTS,
            "rounding": 0.15,
            "counts": 800,
            **options,
        },
    )


@pytest.fixture(scope="module")
def cube():
    scene = record()
    return scene, reconstruct(scene.stack)


def codes(result):
    return [doubt.code for doubt in result.doubts]


def assert_right(result, truth, volume=0.02):
    used = result.used_views
    assert result.reliable, result.doubts
    assert result.volume == pytest.approx(truth.volume, rel=volume)
    assert tilt_gap_deg(result.tilts_deg[used], truth.tilts_deg[used]) < 1.5


def test_a_rounded_cube_has_six_facets_and_errors_that_cover(cube):
    scene, result = cube
    assert_right(result, scene.truth)
    assert (result.habit, len(result.facets), len(result.vertices)) == ("cube", 6, 8)
    assert result.rounding == pytest.approx(scene.truth.rounding, rel=0.15)
    assert abs(result.volume - scene.truth.volume) < 2 * result.volume_error < 0.03 * result.volume
    assert abs(result.surface_area - scene.truth.surface_area) < 3 * result.surface_area_error
    assert (abs(result.tilts_deg - TILTS) < 4 * result.tilt_errors_deg).all()
    for facet in result.facets:
        assert 0 < facet.area_error < 0.03 * facet.area
        for other, angle in facet.dihedral_angles_deg.items():
            assert abs(angle - 90) < 4 * facet.dihedral_errors_deg[other] < 4


def test_the_number_of_threads_changes_nothing(cube, monkeypatch):
    scene, result = cube
    monkeypatch.setattr(threads, "THREADS", 3 if threads.THREADS == 1 else 1)
    np.testing.assert_array_equal(reconstruct(scene.stack).vertices, result.vertices)


def test_the_result_draws_its_images(cube):
    scene, result = cube
    residual = (scene.stack - render(result))[3:6]
    assert residual.std() < 1.4 * np.sqrt(scene.stack[3:6].mean())


def test_it_saves_whole_and_aligns_its_own_series(cube, tmp_path):
    _, result = cube
    for name in ("r.json", "r.ply", "r.xf", "r.particles.csv"):
        result.save(tmp_path / name)
    with pytest.warns(UserWarning, match="arbitrary view"):
        result.save(tmp_path / "r.tlt")
    again = load_result(tmp_path / "r.json")
    assert (again.volume, again.facets[0].area_error) == (
        result.volume,
        result.facets[0].area_error,
    )
    assert trimesh.load(tmp_path / "r.ply").volume == pytest.approx(result.volume, rel=0.01)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "r.tlt"), result.tilts_deg, atol=1e-4)
    xf = np.loadtxt(tmp_path / "r.xf")
    aligned = (
        result.geometry.project(result.vertices) @ xf[:, :4].reshape(-1, 2, 2).mT + xf[:, None, 4:]
    )
    assert np.ptp(aligned[..., 1], axis=0).max() < 0.01


def test_a_thick_film_does_not_hide_the_series():
    scene = record(film=0.3, rng=6)
    assert tilt_gap_deg(reconstruct(scene.stack).tilts_deg, TILTS) < 4


def test_a_ball_has_a_rough_size_but_no_directions():
    y, x = np.indices((40, 40)) - 19.5
    chords = ndimage.gaussian_filter(np.sqrt((12**2 - x**2 - y**2).clip(0)) / 12, 1)
    result = reconstruct(np.random.default_rng(0).poisson(10 + 400 * chords, (5, 40, 40)))
    assert "loose-depth" in codes(result)
    assert result.volume == pytest.approx(4 / 3 * np.pi * 12**3, rel=0.1)


def test_a_step_out_of_line_is_believed_if_the_images_insist():
    scene = record(tilts_deg=TILTS + 11 * (np.arange(9) == 3))
    assert_right(reconstruct(scene.stack), scene.truth)


def test_bright_field_needs_no_flat():
    scene = record("octahedron", bright_field=True, saturation=1.5, flicker=0.2, counts=3000)
    result = reconstruct(scene.stack)
    assert_right(result, scene.truth)
    assert result.habit == "octahedron"
    assert (result.gains < 0).all()


def test_stage_angles_fix_zero_and_sense_in_any_order():
    tilts = 10 - TILTS[[4, 5, 3, 6, 2, 7, 1, 8, 0]]
    scene = record("octahedron", tilts_deg=tilts, rng=1)
    result = reconstruct(Stack(scene.stack, angles_deg=tilts.round(-1) * 0.1 + tilts * 0.9))
    assert result.reliable
    assert result.handedness_known
    np.testing.assert_allclose(result.tilts_deg, tilts, atol=2)


def test_a_mirror_image_drops_the_claim_to_a_known_hand(cube):
    oriented = orient(cube[1], tilts_deg=TILTS)
    assert "fix the handedness" in oriented.assumptions[-1]
    assert "handedness" not in " ".join(oriented.mirrored().assumptions)


def test_views_in_no_order_need_no_angles():
    scene = record("random", tilts_deg=np.random.default_rng(0).permutation(TILTS))
    assert_right(reconstruct(scene.stack), scene.truth)


def test_views_that_cut_a_corner_are_used(cube):
    result = reconstruct(cube[0].stack[:, :, 19:])
    assert_right(result, cube[0].truth)
    assert result.excluded_views == ()


def test_a_particle_half_outside_the_frame_is_doubted(cube):
    assert not reconstruct(cube[0].stack[:, 36:]).reliable


def test_a_view_of_something_else_is_left_out(cube):
    stack = cube[0].stack.copy()
    stack[3] = record("triangular plate").stack[0]
    result = reconstruct(stack)
    assert_right(result, cube[0].truth)
    assert result.excluded_views == (3,)


def test_an_ideal_crystal_keeps_no_effect_and_its_true_tilts():
    scene = simulate("octahedron", tilts_deg=TILTS + 7, size=64, snr_db=25, kernel="gaussian:1")
    result = reconstruct(scene.stack)
    assert (result.rounding, result.saturations, len(result.vertices)) == (0, None, 6)
    np.testing.assert_allclose(result.tilts_deg, TILTS, atol=1)


def test_a_given_vertex_count_keeps_the_exact_fit():
    scene = simulate(n_vertices=7, tilts_deg=TILTS, size=64, snr_db=25, kernel="gaussian:1")
    result = reconstruct(scene.stack, n_vertices=7, kernel="gaussian:1")
    assert result.reliable
    assert compare(result, scene.truth).vertex < 0.006


def test_a_core_is_found_and_said(tmp_path):
    scene = record(core_density=3.0)
    result = reconstruct(scene.stack)
    assert_right(result, scene.truth)
    assert result.core.volume == pytest.approx(scene.truth.core.volume, rel=0.15)
    assert result.core.density == pytest.approx(3, rel=0.15)
    assert result.shell_thickness == pytest.approx(scene.truth.shell_thickness, rel=0.1)
    assert any("core" in note for note in result.notes)
    result.save(tmp_path / "r.json")
    assert load_result(tmp_path / "r.json").core.volume == result.core.volume


def test_dents_are_found_and_said(tmp_path):
    scene = record(dent=0.4, film=0.02)
    result = reconstruct(scene.stack)
    assert_right(result, scene.truth, volume=0.04)
    assert result.habit == "concave cube"
    assert any("dents" in note for note in result.notes)
    result.save(tmp_path / "r.json")
    np.testing.assert_array_equal(load_result(tmp_path / "r.json").faces, result.faces)


def test_neighbours_are_named_as_the_cause():
    stack = record(n_particles=3, radius=11, tilts_deg=[-20, -10, 0, 10]).stack
    assert "reconstruct_particles" in reconstruct(stack).doubts[0]


def test_running_out_of_work_is_said(cube, monkeypatch):
    monkeypatch.setattr(fit, "SERIES_WORK", 0.01)
    assert any("limit of work" in doubt for doubt in reconstruct(cube[0].stack).doubts)


@pytest.mark.parametrize("n_vertices", [None, 8])
@pytest.mark.parametrize("tilts", [TILTS, None])
def test_counting_noise_does_not_hide_slight_saturation(tilts, n_vertices):
    scene = simulate("random", n_vertices=8, size=96, tilts_deg=tilts, n_views=9, rng=2)
    thickness = render(scene.truth)
    signal = np.expm1(-0.2 * thickness / thickness.max()) / np.expm1(-0.2)
    counts = np.random.default_rng(0).poisson(400 * (0.02 + signal.clip(0)))
    result = reconstruct(counts, n_vertices=n_vertices)
    assert result.saturations is not None
    assert abs(result.volume - scene.truth.volume) < 2 * result.volume_error < 0.025 * result.volume


@pytest.mark.parametrize(("lean_deg", "known"), [(0, False), (20, True)])
def test_a_rod_has_known_tilts_only_if_it_leans_from_the_axis(lean_deg, known):
    around = np.radians(np.arange(5) * 72)
    ring = 9 * np.c_[np.cos(around), 0 * around, np.sin(around)]
    rod = np.r_[ring, [[0, 26, 0], [0, -26, 0]]]
    rod = Rotation.from_euler("x", lean_deg, degrees=True).apply(rod)
    scene = simulate(rod, size=72, tilts_deg=TILTS, snr_db=20, kernel="gaussian:1")
    assert ("loose-depth" not in codes(reconstruct(scene.stack))) == known
