"""The manifest, and the reader, writer and samples as napari reaches them."""

import gzip
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import imageio.v3 as iio
import mrcfile
import napari
import numpy as np
import pytest
import tifffile
import trimesh
from npe2 import PluginManifest
from numpy.testing import assert_allclose, assert_array_equal

from napari_polytomo import (
    PolytomoError,
    load_result,
    read_tracks,
    reconstruct_volume,
    simulate_marker_scan,
)
from napari_polytomo.core.suggest import suggest_kind
from napari_polytomo.io.export import FORMATS
from napari_polytomo.io.images import STACK_ENDINGS
from napari_polytomo.layers import (
    add_result,
    result_from_layer,
    stack_from_layer,
    tracks_from_layer,
)
from napari_polytomo.layers.reader import get_reader
from napari_polytomo.layers.writer import write_layers

PLUGIN = "napari-polytomo"
ROOT = Path(__file__).resolve().parents[2]
MANIFEST = PluginManifest.from_file(ROOT / "napari.yaml").contributions


def test_the_installed_assets_are_the_checkouts():
    for path in [ROOT / "napari.yaml", *(ROOT / "sample_data").iterdir()]:
        installed = files("napari_polytomo_assets") / path.relative_to(ROOT).as_posix()
        assert installed.read_bytes() == path.read_bytes(), f"Reinstall: {path.name} has changed."


def test_the_manifest_offers_every_format():
    assert {f"*{end}" for end in STACK_ENDINGS} <= set(MANIFEST.readers[0].filename_patterns)
    offered = {end for writer in MANIFEST.writers for end in writer.filename_extensions}
    assert offered == {each.endings[0] for each in FORMATS}


@pytest.mark.parametrize("sample", MANIFEST.sample_data, ids=lambda sample: sample.key)
def test_each_sample_says_that_it_is_simulated_and_looks_like_its_kind(viewer, sample):
    (layer,) = viewer.open_sample(PLUGIN, sample.key)
    assert "simulated" in layer.name
    assert "simulated" in sample.display_name
    assert layer.ndim == (2 if sample.key == "sinogram" else 3)
    assert suggest_kind(layer.data) == layer.metadata["polytomo_job"]


def test_a_folder_and_an_unsorted_list_open_in_natural_order(viewer, tmp_path):
    paths = [tmp_path / f"view{number}.tif" for number in (10, 2, 1)]
    for path, value in zip(paths, (10, 2, 1), strict=True):
        tifffile.imwrite(path, np.full((8, 9), value, np.uint8))
    (tmp_path / "scan.rawtlt").write_text("-30\n0\n30\n")
    (folder,) = viewer.open(tmp_path, plugin=PLUGIN)
    (listed,) = viewer.open(paths, stack=True, plugin=PLUGIN)
    for layer in (folder, listed):
        assert_array_equal(layer.data[:, 0, 0], [1, 2, 10])
        assert_array_equal(stack_from_layer(layer).angles_deg, [-30, 0, 30])


def test_files_that_are_not_ours_open_as_napari_would(viewer, tmp_path):
    rng = np.random.default_rng(0)
    photo = rng.integers(0, 255, (40, 50, 3), np.uint8)
    (album := tmp_path / "album").mkdir()
    for number in range(3):
        iio.imwrite(album / f"photo{number}.png", photo + number)
    tifffile.imwrite(tmp_path / "movie.tif", rng.random((2, 5, 8, 9)))
    np.save(tmp_path / "photo.npy", photo)
    viewer.add_points([[1, 2]]).save(str(tmp_path / "points.csv"))
    cells = viewer.add_points([[0.5, 1, 2], [0.5, 3, 4]], features={"label": ["a", "a"]})
    cells.save(str(tmp_path / "cells.csv"))
    photos = sorted(album.iterdir())
    for path in [*tmp_path.iterdir(), photos[0], photos, ROOT / "sample_data/sinogram.tif"]:
        ours, theirs = (
            viewer.open(path, plugin=plugin, stack=path is photos)[0]
            for plugin in (PLUGIN, "napari")
        )
        assert (type(ours), ours.ndim, ours.metadata) == (type(theirs), theirs.ndim, {})
        assert_array_equal(ours.data, theirs.data)


def test_files_that_nobody_reads_are_declined_or_explained(tmp_path):
    (tmp_path / "settings.json").write_text('{"a": 1}')
    (tmp_path / "notes.txt").write_text("90 kV")
    (tmp_path / "notes.txt.gz").write_bytes(gzip.compress(b"text"))
    assert [get_reader(str(path)) for path in tmp_path.iterdir()] == [None] * 3
    (table := tmp_path / "table.csv").write_text("a,b\n1,2\n")
    with pytest.raises(PolytomoError, match="columns view, marker"):
        get_reader(str(table))(str(table))


def test_a_single_image_that_only_we_read_opens_with_its_scale(viewer, tmp_path):
    mrcfile.write(path := tmp_path / "one.mrc", np.eye(8, dtype="f4"), voxel_size=2.5)
    (layer,) = viewer.open(path, plugin=PLUGIN)
    assert_array_equal(layer.data, np.eye(8))
    assert_array_equal(layer.scale, [2.5, 2.5])


def test_a_z_stack_keeps_its_spacing(viewer, tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 2}
    data = np.zeros((5, 8, 9), "u2")
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert_array_equal(layer.scale, [2, 0.25, 0.25])
    assert set(map(str, layer.units)) == {"micrometer"}
    assert stack_from_layer(layer).pixel_size == 0.25


def test_each_detector_becomes_a_layer(viewer, tmp_path):
    for value, detector in enumerate(("BF", "DF")):
        for view in range(3):
            tifffile.imwrite(tmp_path / f"t{view}_{detector}.tif", np.full((8, 9), value, "u2"))
    bright, dark = viewer.open(tmp_path, plugin=PLUGIN)
    assert ("BF" in bright.name, bright.data.max()) == (True, 0)
    assert ("DF" in dark.name, dark.data.min()) == (True, 1)


def test_a_layer_knows_its_row_order_and_no_save_replaces_its_files(
    viewer, scene, tmp_path, monkeypatch
):
    with mrcfile.new(path := tmp_path / "a.mrc", scene.stack.astype("f4")) as file:
        file.header.mapr = -2
    (angles := tmp_path / "a.tlt").write_text("-30\n0\n30\n60\n")
    (image,) = viewer.open(path, plugin=PLUGIN)
    assert stack_from_layer(image, region=(0, 0, 20, 20)).rows_inverted
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    edges = add_result(viewer, scene.truth, image=image)[-1]
    with pytest.raises(PolytomoError, match="is an input"):
        write_layers(str(angles), [edges.as_layer_data_tuple()])
    assert angles.read_text() == "-30\n0\n30\n60\n"


def test_a_damaged_tilt_series_is_refused_with_its_cause(tmp_path):
    (path := tmp_path / "series.st").write_bytes(bytes(100))
    with pytest.raises(PolytomoError, match=r"series\.st"):
        get_reader(str(path))(str(path))


def test_tracks_open_as_points_and_tracks(viewer, tmp_path):
    rows = [f"{view},{name},{x + view},5" for view in range(3) for name, x in (("a", 1), ("b", 7))]
    (path := tmp_path / "beads.csv").write_text("\n".join(["view,marker,x,y", *rows]))
    trails, points = viewer.open(path, plugin=PLUGIN)
    assert_array_equal(points.data[-1], [2, 5, 9])
    assert_array_equal(trails.data[-1], [1, 2, 5, 9])
    assert tracks_from_layer(points).names == ("a", "b")


def test_a_saved_result_reopens_as_layers(viewer, scene, tmp_path):
    add_result(viewer, scene.truth)
    viewer.layers.save(str(path := tmp_path / "result.json"), plugin=PLUGIN)
    assert_array_equal(load_result(path).rotations, scene.truth.rotations)
    viewer.layers.clear()
    surface, *_ = viewer.open(path, plugin=PLUGIN)
    assert_allclose(surface.data[0], scene.truth.vertices[:, ::-1])
    assert_array_equal(result_from_layer(surface).shifts, scene.truth.shifts)


def test_any_layer_of_a_result_saves_its_mesh(viewer, scene, tmp_path):
    edges = add_result(viewer, scene.truth, image=viewer.add_image(scene.stack))[-1]
    edges.save(str(tmp_path / "solid.ply"), plugin=PLUGIN)
    assert trimesh.load(tmp_path / "solid.ply").volume == pytest.approx(scene.truth.volume, 1e-4)


@pytest.mark.parametrize("name", ["points.csv", "cells.tracks.csv", "cells.vertices.csv"])
def test_ordinary_points_are_still_saved_by_napari(name, viewer, tmp_path):
    viewer.add_points([[1, 2]]).save(str(tmp_path / name))
    assert (tmp_path / name).read_text().startswith("index,axis-0")


def test_an_ordinary_tracks_layer_is_saved(viewer, tmp_path):
    layer = viewer.add_tracks([[4, 0, 1, 2], [4, 1, 3, 5]], features={"area": [7, 8]})
    layer.save(str(path := tmp_path / "cells.tracks.csv"))
    assert read_tracks(path).positions.tolist() == [[[2, 1]], [[5, 3]]]
    assert path.read_text().splitlines()[0] == "track_id,frame,y,x,area"


def test_saved_tracks_run_no_formula_and_never_replace_their_own_table(viewer, tmp_path):
    layer = viewer.add_tracks([[4, 0, 1, 2], [4, 1, 3, 5]], features={"=a": ["=1+1", "b"]})
    layer.save(str(path := tmp_path / "cells.tracks.csv"))
    text = path.read_text()
    assert [line.split(",")[-1] for line in text.splitlines()] == ["'=a", "'=1+1", "b"]
    points = viewer.open(path, plugin=PLUGIN)[-1]
    with pytest.raises(PolytomoError, match="is an input"):
        write_layers(str(path), [points.as_layer_data_tuple()])
    assert path.read_text() == text
    points.features["marker"] = "@b"
    write_layers(str(copy := tmp_path / "copy.tracks.csv"), [points.as_layer_data_tuple()])
    assert copy.read_text().count("'@b") == 2


@pytest.mark.parametrize("ending", [".rec", ".tif", ".ome.zarr"])
def test_a_saved_volume_opens_with_cubic_voxels(ending, viewer, tmp_path):
    scan = simulate_marker_scan(beam="parallel", n_views=8, size=48)
    result = replace(scan.truth, pixel_size=2.0, pixel_unit="nanometer")
    reconstruct_volume(scan.stack, result, binning=4).save(path := tmp_path / f"a{ending}")
    (layer,) = viewer.open(path, plugin=PLUGIN)
    sizes = [(size * unit).m_as("nm") for size, unit in zip(layer.scale, layer.units, strict=True)]
    assert_allclose(sizes, [8, 8, 8])
