import csv

import numpy as np
import pytest
import tifffile
import trimesh
from scipy.spatial.distance import cdist

from napari_polytomo import (
    Cancelled,
    PolytomoError,
    Stack,
    load_result,
    reconstruct_particles,
    render,
    simulate_microscope,
)
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.axis import tilt_gap_deg
from napari_polytomo.core.fields.blobs import find_blobs
from napari_polytomo.core.prepare.views import prepare_views

TILTS = np.linspace(-66, 66, 12)
OPTIONS = {"n_particles": 4, "size": 104, "radius": 13, "tilts_deg": TILTS, "counts": 1500}


@pytest.fixture(scope="module")
def cubes():
    scene = simulate_microscope("cube", **OPTIONS)
    return scene, reconstruct_particles(Stack(scene.stack, TILTS, pixel_size=0.5, pixel_unit="nm"))


def paired(field, truth, view=3):
    """The found particle nearest to each true one."""
    places = [each.geometry.project(each.positions)[view] for each in (truth, field)]
    return [field.particles[k] for k in cdist(*places).argmin(axis=1)]


def test_every_particle_is_measured_in_shared_views(cubes):
    scene, field = cubes
    assert field.reliable
    assert field.handedness_known
    assert len(field.particles) == 4
    np.testing.assert_allclose(field.tilts_deg, TILTS, atol=0.8)
    np.testing.assert_allclose(
        np.sort(cdist(field.positions, field.positions), axis=None),
        np.sort(cdist(*[scene.truth.positions] * 2), axis=None),
        atol=0.6,
    )
    for found, true in zip(paired(field, scene.truth), scene.truth.particles, strict=True):
        assert (found.reliable, found.habit) == (True, "cube")
        assert found.volume == pytest.approx(true.volume, rel=0.04)
        np.testing.assert_array_equal(found.rotations, field.rotations)
    assert (scene.stack - render(field))[4:8].std() < 2 * np.sqrt(scene.stack[4:8].mean())


def test_a_field_saves_as_a_result_a_mesh_and_a_table(cubes, tmp_path):
    _, field = cubes
    for name in ("f.json", "f.obj", "f.csv"):
        field.save(tmp_path / name)
    for result in (field, field.particles[0]):  # With the stage's zero, so neither warns.
        result.save(tmp_path / "f.tlt")
        np.testing.assert_allclose(np.loadtxt(tmp_path / "f.tlt"), field.tilts_deg, atol=1e-4)
    volumes = np.array([each.volume for each in field.particles])
    assert [each.volume for each in load_result(tmp_path / "f.json").particles] == volumes.tolist()
    assert trimesh.load(tmp_path / "f.obj").volume == pytest.approx(volumes.sum() / 8, rel=0.01)
    with (tmp_path / "f.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    np.testing.assert_allclose([float(row["volume"]) for row in rows], volumes / 8)
    assert {(row["habit"], row["verdict"], row["unit"]) for row in rows} == {
        ("cube", "reliable", "nm")
    }


def test_a_bad_particle_and_one_that_leaves_the_frame_spoil_no_other(cubes):
    scene, _ = cubes
    truth, stack, rng = scene.truth, scene.stack.astype(float), np.random.default_rng(0)
    places = truth.geometry.project(truth.positions) + 51.5
    bad = abs(truth.positions[:, 1:2] - truth.positions[:, 1]).sum(axis=1).argmax()
    y, x = np.indices(stack.shape[1:])
    for image, (column, row) in zip(stack, places[:, bad], strict=True):
        within = np.hypot(x - column, y - row) < 12
        image *= 1 + 0.5 * within * np.sin((x * rng.normal() + y * rng.normal()) / 2)
    field = reconstruct_particles(stack[:, :, : int(places[..., 0].max()) + 2])
    assert field.reliable
    assert tilt_gap_deg(field.tilts_deg, TILTS) < 1
    found = [
        field.particles[k]
        for k in cdist(
            truth.positions[:, 1:2] - truth.positions[:, 1].mean(),
            field.positions[:, 1:2] - field.positions[:, 1].mean(),
        ).argmin(axis=1)
    ]
    assert [each.reliable for each in found] == [k != bad for k in range(4)]
    for k in np.delete(range(4), bad):
        assert found[k].volume == pytest.approx(truth.particles[k].volume, rel=0.06)


def test_a_dose_symmetric_series_needs_no_angles(cubes):
    order = np.array([6, 7, 5, 8, 4, 9, 3, 10, 2, 11, 1, 0])
    field = reconstruct_particles(cubes[0].stack[order])
    assert field.reliable
    assert tilt_gap_deg(field.tilts_deg, TILTS[order]) < 1


def test_a_lone_particle_is_a_field_of_one():
    scene = simulate_microscope("octahedron", size=64, radius=20, tilts_deg=TILTS, counts=1500)
    field = reconstruct_particles(scene.stack)
    assert [(each.habit, each.reliable) for each in field.particles] == [("octahedron", True)]
    assert tilt_gap_deg(field.tilts_deg, TILTS) < 1.5


def test_round_particles_count():
    options = {"rounding": 1.0, "radius": 17, "n_particles": 2, "tilts_deg": TILTS[::2]}
    scene = simulate_microscope("cube", **OPTIONS | options)
    field = reconstruct_particles(Stack(scene.stack, TILTS[::2]))
    for found, true in zip(paired(field, scene.truth), scene.truth.particles, strict=True):
        assert found.habit in ("sphere", "round")
        assert found.equivalent_diameter == pytest.approx(true.equivalent_diameter, rel=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_particles_all_round_the_rim_are_not_taken_for_noise(sign):
    y, x = np.indices((128, 128))
    balls = np.sqrt(np.maximum(120 - (x % 32 - 4) ** 2 - (y % 32 - 4) ** 2, 0))
    balls = np.max([np.roll(balls, shift, (0, 1)) for shift in ((0, 0), (14, 16))], axis=0)
    stack = 100 + sign * balls + np.random.default_rng(0).normal(0, 0.3, (3, 128, 128))
    views = prepare_views(Stack(stack), Progress(), keep_cut=True)
    assert np.sign(views.scale) == sign
    np.testing.assert_allclose(views.background[:, 0], 100, atol=0.5)


def test_a_dense_real_field_is_parted_into_particles(real_data):
    image = tifffile.imread(real_data / "tetrahedra-field" / "field.tif")
    stack = Stack(np.array([np.roll(image, shift, 1) for shift in range(3)]))
    blobs = find_blobs(prepare_views(stack, Progress(), keep_cut=True), Progress())[0][0]
    masses = blobs.masses[blobs.whole]
    assert len(masses) >= 20
    assert np.mean(abs(np.log(masses / np.median(masses))) < np.log(2.5)) > 0.7


def test_noise_is_refused():
    with pytest.raises(PolytomoError, match="stand"):
        reconstruct_particles(np.random.default_rng(0).normal(size=(6, 64, 64)))


def test_it_can_be_cancelled(cubes):
    def cancel(fraction, _):
        if fraction > 0.1:
            raise Cancelled

    with pytest.raises(Cancelled):
        reconstruct_particles(cubes[0].stack, progress=cancel)


def test_real_gold_particles_are_six_balls(real_data):
    folder = real_data / "gold-cluster"
    stage = np.genfromtxt(folder / "angles.csv", delimiter=",", names=True)["angle_deg"][::5]
    field = reconstruct_particles(tifffile.imread(folder / "stack.tif")[::5])
    assert [9 < each.equivalent_diameter < 15 for each in field.particles] == [True] * 6
    assert tilt_gap_deg(field.tilts_deg[field.used_views], stage[field.used_views]) < 3
