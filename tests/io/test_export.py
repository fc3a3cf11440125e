import csv
import os
import shutil
import subprocess
from dataclasses import replace
from itertools import product

import mrcfile
import numpy as np
import pytest
import starfile
import trimesh
from scipy.spatial.transform import Rotation

from napari_polytomo import PolytomoError, calibrate, load_result, read_stack
from napari_polytomo.core.data.geometry import frame_centre, tilt_rotations
from napari_polytomo.core.planar.simulate import simulate_2d
from napari_polytomo.io.angles import read_angles
from napari_polytomo.io.export import choose_format, formats_for, write_result
from napari_polytomo.io.tracks import read_tracks


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def columns(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


@pytest.mark.parametrize("ending", [".ply", ".stl", ".obj"])
@pytest.mark.parametrize("name", ["chiral", "cube"])
def test_meshes_are_closed_outward_and_in_physical_units(ending, name, solid, tmp_path):
    if name == "cube":
        solid = replace(solid, vertices=20.0 * np.array(list(product((-1, 1), repeat=3))))
    solid.save(path := tmp_path / f"a{ending}")
    mesh = trimesh.load(path)
    assert mesh.is_watertight
    assert mesh.is_winding_consistent
    assert mesh.volume == pytest.approx(solid.volume / 4**3)  # Negative if it faced inward.
    assert sorted(mesh.vertices.tolist()) == sorted((solid.vertices / 4).tolist())
    assert "nanometer" in path.read_text()


def test_point_sources_have_no_surface(solid, tmp_path):
    points = replace(solid, shape="points")
    points.save(tmp_path / "a.ply")
    np.testing.assert_array_equal(trimesh.load(tmp_path / "a.ply").vertices, solid.vertices / 4)
    with pytest.raises(PolytomoError, match="no surface"):
        points.save(tmp_path / "a.stl")
    assert not (tmp_path / "a.stl").exists()


def test_caveats_travel_in_every_format_that_has_room(solid, make_scan, tmp_path):
    scan = replace(make_scan("parallel"), handedness_known=False)
    for result in (solid, scan, simulate_2d().truth):
        doubted = replace(result, doubts=("View 2 misfits by 3°.\nLeave it out.",))
        for name in formats_for(type(result)).keys() - {"tlt", "xf"}:
            write_result(doubted, path := tmp_path / name, format=name)
            text = path.read_text(encoding="utf-8")
            assert "mirror image" in text, name
            assert "UNRELIABLE" in text or '"reliable": false' in text, name
            assert "Leave it out" in text or name == "stl", name
            write_result(doubted, path, format=name)
            assert path.read_text(encoding="utf-8") == text


@pytest.mark.parametrize(
    ("file", "name"),
    [("a.CSV", "vertices"), ("a.views.csv", "views"), ("a_views.csv", "views"), ("a.b.ply", "ply")],
)
def test_the_ending_chooses_the_format(file, name, solid):
    assert choose_format(type(solid), file).name == name
    with pytest.raises(PolytomoError, match=r"End the name with one of \.json"):
        choose_format(type(solid), file + ".xyz")


def test_tables_of_a_solid_reproduce_its_projections(solid, tmp_path):
    for name in ("vertices", "views", "facets"):
        solid.save(tmp_path / f"{name}.csv")
    vertices = columns(read_rows(tmp_path / "vertices.csv"), *"xyz") / 0.25
    views = read_rows(tmp_path / "views.csv")
    for index, (axis, name) in enumerate(zip("xy", ("column", "row"), strict=True)):
        landed = columns(views, *(f"{name}_axis_{each}" for each in "xyz")) @ vertices.T
        landed += columns(views, f"shift_{axis}_px")
        np.testing.assert_allclose(landed, solid.geometry.project(solid.vertices)[..., index])
    areas = columns(read_rows(tmp_path / "facets.csv"), "area")
    assert areas.sum() == pytest.approx(solid.surface_area / 16)


def test_tables_of_a_scan_read_back_and_keep_text_as_text(make_scan, tmp_path):
    scan = make_scan("cone")
    names = ("+a", "-b, c", "=1+1", "@é")
    positions = scan.tracks.positions.copy()
    positions[0] = positions[-1, 2] = np.nan
    scan = replace(scan, tracks=replace(scan.tracks, names=names, positions=positions))
    for name in ("angles", "markers", "tracks"):
        scan.save(tmp_path / f"{name}.csv")
    np.testing.assert_allclose(read_angles(tmp_path / "angles.csv"), scan.angles_deg)
    assert [row["marker"] for row in read_rows(tmp_path / "markers.csv")] == [
        f"'{n}" for n in names
    ]
    tracks = read_tracks(tmp_path / "tracks.csv", frame=scan.frame)
    assert tracks.names == names
    np.testing.assert_allclose(tracks.positions, positions, atol=1e-8)


@pytest.mark.parametrize("roll_deg", [-11, 84])
def test_imod_files_align_the_markers(roll_deg, make_scan, tmp_path):
    scan = make_scan("parallel", roll_deg=roll_deg, shift_jitter=4)
    geometry = replace(scan.geometry, magnifications=np.linspace(0.98, 1.03, 9))
    scan = replace(scan, geometry=geometry)
    scan.save(tmp_path / "a.xf")
    scan.save(tmp_path / "a.tlt")
    rows, tilts = np.loadtxt(tmp_path / "a.xf"), np.loadtxt(tmp_path / "a.tlt")
    aligned = geometry.project(scan.markers) @ rows[:, :4].reshape(-1, 2, 2).mT + rows[:, None, 4:]
    # IMOD's definition: x' = x cos(tilt) + z sin(tilt) and y' = y.
    cos, sin, zero = np.cos(np.radians(tilts)), np.sin(np.radians(tilts)), 0 * tilts
    model = np.array([[cos, zero, sin], [zero, zero + 1, zero]]).transpose(2, 0, 1).reshape(-1, 3)
    seen = aligned.mT.reshape(-1, 4)
    found = np.linalg.lstsq(model, seen)[0]
    np.testing.assert_allclose(model @ found, seen, atol=2e-3)
    np.testing.assert_allclose(np.diff(found.T, axis=0), np.diff(scan.markers, axis=0), atol=2e-3)


def test_xf_refuses_what_it_cannot_describe(make_scan, tmp_path):
    scan = make_scan("parallel")
    leaning = Rotation.from_euler("x", 5, degrees=True).as_matrix() @ tilt_rotations(
        scan.angles_deg
    )
    for result, cause in [
        (make_scan("cone"), "cone beam"),
        (replace(scan, geometry=replace(scan.geometry, rotations=leaning)), "leans"),
        (replace(scan, tracks=replace(scan.tracks, frame=None)), "image size"),
    ]:
        with pytest.raises(PolytomoError, match=cause):
            result.save(tmp_path / "a.xf")


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_astra_rays_meet_the_markers(beam, make_scan, tmp_path):
    scan = make_scan(beam, roll_deg=7)
    scan.save(path := tmp_path / "a.astra.txt")
    assert f"'{'cone' if beam == 'cone' else 'parallel3d'}_vec', 180, 201" in path.read_text()
    x, y, z = scan.markers.T
    for row, positions in zip(np.loadtxt(path), scan.tracks.positions, strict=True):
        first, centre, column_step, row_step = row.reshape(4, 3)
        for marker, position in zip(np.c_[x, -z, y], positions, strict=True):
            ray = marker - first if beam == "cone" else first
            *landed, beyond = np.linalg.solve(np.c_[column_step, row_step, -ray], marker - centre)
            np.testing.assert_allclose(landed, position, atol=1e-7)
            assert beam == "parallel" or beyond > 0


@pytest.mark.parametrize("side", [96, 97])
def test_star_by_relion_s_definition(side, solid, tmp_path):
    solid = replace(solid, frame=(side, side), excluded_views=(1,))
    solid = replace(solid, rotations=np.concatenate([np.eye(3)[None], solid.rotations[1:]]))
    solid.save(tmp_path / "a.star")
    star = starfile.read(tmp_path / "a.star")
    assert star["optics"]["rlnImagePixelSize"][0] == 2.5
    expected = solid.geometry.project(solid.vertices) + frame_centre(solid.frame)
    assert len(star["particles"]) == 4

    def turn(angle, axes):  # RELION turns the coordinate system, not the object.
        matrix, (cos, sin) = np.eye(3), (np.cos(np.radians(angle)), np.sin(np.radians(angle)))
        matrix[np.ix_(axes, axes)] = [[cos, sin], [-sin, cos]]
        return matrix

    for row in star["particles"].itertuples():
        matrix = turn(row.rlnAnglePsi, [0, 1]) @ turn(row.rlnAngleTilt, [2, 0])
        matrix = matrix @ turn(row.rlnAngleRot, [0, 1])
        origin = np.array([row.rlnOriginXAngst, row.rlnOriginYAngst]) / 2.5
        landed = solid.vertices @ matrix[:2].T - origin + side // 2
        np.testing.assert_allclose(landed, expected[int(row.rlnImageName[:6]) - 1], atol=1e-4)


@pytest.mark.skipif(not shutil.which("relion_project"), reason="RELION is not installed")
def test_star_against_relion_project(solid, tmp_path):
    grid = np.moveaxis(np.indices((96,) * 3)[::-1], 0, -1) - 48
    volume = sum(np.exp(-((grid - vertex) ** 2).sum(axis=-1) / 8) for vertex in solid.vertices)
    mrcfile.write(tmp_path / "map.mrc", volume.astype(np.float32), voxel_size=2.5)
    solid.save(tmp_path / "a.star")
    command = "relion_project --i map.mrc --ang a.star --o out --angpix 2.5"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True, timeout=60)
    images = mrcfile.read(tmp_path / "out.mrcs")
    pixels = np.moveaxis(np.indices((96, 96))[::-1], 0, -1) - frame_centre(solid.frame)
    misses = []
    for image, spots in zip(images, solid.geometry.project(solid.vertices), strict=True):
        for spot in spots:
            if np.sort(np.linalg.norm(spots - spot, axis=1))[1] > 14:
                weights = image * np.exp(-((pixels - spot) ** 2).sum(axis=-1) / 8)
                # The window pulls the centroid halfway towards the expected spot.
                misses.append(2 * (np.average(pixels, (0, 1), weights) - spot))
    assert len(misses) >= 12
    assert abs(np.array(misses)).max() < 0.03


def test_a_failed_write_leaves_the_old_file(solid, tmp_path, monkeypatch):
    (path := tmp_path / "a.json").write_text("old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(PolytomoError, match="No space left"):
        solid.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.json", "old")]


def test_a_result_never_replaces_the_files_of_its_tracks(make_scan, tmp_path):
    scan = make_scan("parallel")
    scan.save(table := tmp_path / "a.tracks.csv")
    np.savetxt(tilts := tmp_path / "a.tracks.tlt", scan.angles_deg)
    result, before = calibrate(read_tracks(table)), [table.read_bytes(), tilts.read_bytes()]
    (link := tmp_path / "link.tlt").symlink_to(tilts)
    for path in (table, tilts, link):
        with pytest.raises(PolytomoError, match="is an input"):
            result.nudged(1).save(path)
    assert [table.read_bytes(), tilts.read_bytes()] == before


def test_a_result_inherits_its_stack_s_files_but_does_not_save_them(solid, views, tmp_path):
    np.save(tmp_path / "a.npy", views)
    np.savetxt(tmp_path / "a.tlt", [-60, -30, 0, 30, 60])
    result = replace(solid, **read_stack(tmp_path / "a.npy").inherited)
    for name, chosen in (("a.tlt", "views"), ("a.npy", "report")):
        with pytest.raises(PolytomoError, match="is an input"):
            write_result(result.mirrored(), tmp_path / name, format=chosen)
    result.save(tmp_path / "a.json")
    assert "a.npy" not in (tmp_path / "a.json").read_text()
    assert load_result(tmp_path / "a.json").files == ()


def test_places_to_write(solid, tmp_path):
    with pytest.raises(PolytomoError, match="make the folder"):
        solid.save(tmp_path / "absent" / "a.json")
    (tmp_path / "folder.json").mkdir()
    with pytest.raises(PolytomoError, match="not a plain file"):
        solid.save(tmp_path / "folder.json")
    (target := tmp_path / "a.json").touch(mode=0o640)
    (link := tmp_path / "link.json").symlink_to(target)
    solid.save(link)
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, target.read_text()[0]) == (0o640, "{")
