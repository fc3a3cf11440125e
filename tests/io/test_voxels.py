"""Tomograms and aligned stacks, read back by each format's own library."""

import io
from dataclasses import replace

import dask.array as da
import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from dask import delayed
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from napari_polytomo import (
    Cancelled,
    Particles,
    PolytomoError,
    Stack,
    align,
    orient,
    read_stack,
    reconstruct_volume,
    simulate,
    simulate_marker_scan,
    write_stack,
)
from napari_polytomo.core.data.geometry import frame_centre, tilt_rotations
from napari_polytomo.core.tomogram import tomogram as tomogram_module
from napari_polytomo.core.tomogram.scan import centre_of
from napari_polytomo.io.metadata import converted
from napari_polytomo.io.writers.scans import xf_text

ENDINGS = [".mrc", ".tif", ".ome.zarr"]


@pytest.fixture(scope="module")
def scan():
    scan = simulate_marker_scan(beam="parallel", n_views=8, size=48, roll_deg=9, shift_jitter=1)
    return scan.stack, replace(scan.truth, pixel_size=0.25, pixel_unit="nanometer")


@pytest.fixture(autouse=True)
def several_slabs(monkeypatch):
    monkeypatch.setattr(tomogram_module, "SLAB_PLANES", (16, 16))


def read_back(path):
    """The values, and the pixel size in nm."""
    if path.suffix == ".mrc":
        assert mrcfile.validate(path, io.StringIO())
        with mrcfile.open(path) as mrc:
            return mrc.data.copy(), float(mrc.voxel_size.x) / 10
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as tiff:
            assert tiff.imagej_metadata["unit"] == "micron"  # All that Bio-Formats reads right.
            return tiff.asarray(), 1000 / tiff.pages[0].resolution[0]
    group = zarr.open_group(path, mode="r")
    (image,) = group.attrs["multiscales"]
    (level,) = image["datasets"]
    assert image["axes"][-1] == {"name": "x", "type": "space", "unit": "nanometer"}
    return group[level["path"]][:], level["coordinateTransformations"][0]["scale"][-1]


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_hold_the_values_and_the_scale(scan, tmp_path, ending):
    path = tmp_path / f"saved{ending}"
    tomogram, aligned = reconstruct_volume(*scan, binning=2, thickness=20), align(*scan)
    tomogram.save(path)
    values, size = read_back(path)
    np.testing.assert_array_equal(values, np.asarray(tomogram))
    assert size == pytest.approx(0.5)
    write_stack(aligned, path)
    values, size = read_back(path)
    np.testing.assert_array_equal(values, np.asarray(aligned.data))
    assert size == pytest.approx(0.25)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("interruption", [Cancelled, KeyboardInterrupt])
def test_an_interrupted_run_leaves_what_was_there(scan, tmp_path, ending, interruption):
    def interrupt(fraction, message):
        if fraction > 0.5:
            raise interruption

    path, small = tmp_path / f"saved{ending}", reconstruct_volume(*scan, binning=8)
    with pytest.raises(interruption):
        reconstruct_volume(*scan).save(path, progress=interrupt)
    assert not list(tmp_path.iterdir())
    small.save(path)
    with pytest.raises(interruption):
        write_stack(align(*scan), path, progress=interrupt)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(read_back(path)[0], np.asarray(small))


@pytest.mark.parametrize("extra", ["notes.txt", "labels/.zgroup", "0/notes.txt", "1/.zarray"])
def test_a_zarr_folder_with_anything_of_the_user_s_is_kept(extra, views, tmp_path):
    write_stack(views, path := tmp_path / "a.zarr")
    (path / extra).parent.mkdir(exist_ok=True)
    (path / extra).write_text("{}")
    with pytest.raises(PolytomoError, match="did not write"):
        write_stack(views + 1, path)
    assert (path / extra).exists()
    np.testing.assert_array_equal(zarr.open_array(path / "0"), views)


def test_only_our_own_folder_is_replaced(scan, tmp_path):
    zarr.create_group(tmp_path / "theirs.zarr").create_array("0", shape=(2,), dtype="u1")
    with pytest.raises(PolytomoError, match="did not write"):
        reconstruct_volume(*scan).save(tmp_path / "theirs.zarr")
    (tmp_path / "notes.mrc").mkdir()
    with pytest.raises(PolytomoError, match="not a plain file"):
        reconstruct_volume(*scan).save(tmp_path / "notes.mrc")
    with pytest.raises(PolytomoError, match="End the name"):
        reconstruct_volume(*scan).save(tmp_path / "volume.png")


@pytest.mark.parametrize(("inverted", "hand"), [(False, True), (True, False), (True, True)])
def test_the_aligned_mrc_is_what_imod_makes_with_the_xf(scan, tmp_path, inverted, hand):
    stack = replace(scan[0], rows_inverted=inverted)
    truth = replace(scan[1], rows_inverted=inverted, handedness_known=hand)
    aligned = replace(align(stack, truth), axis_deg=0.0 if hand else None)
    write_stack(aligned, tmp_path / "aligned.mrc")
    ours, centre = read_stack(tmp_path / "aligned.mrc").data, frame_centre(stack.frame)
    as_read = stack.data[:, ::-1] if inverted else stack.data
    for row, raw, aligned in zip(
        np.loadtxt(io.StringIO(xf_text(truth))), as_read, ours, strict=True
    ):
        back = np.linalg.inv(row[:4].reshape(2, 2))
        imods = affine_transform(raw.T, back, centre - back @ (centre + row[4:]), output=float).T
        np.testing.assert_allclose(aligned[8:-8, 8:-8], imods[8:-8, 8:-8], rtol=0.04)


def test_the_xf_of_inverted_rows_turns_imod_s_axis_upright(scan):
    """IMOD's angle for our axis is 180° minus ours. Half a turn off would mirror the tomogram."""
    rows = (xf_text(replace(scan[1], rows_inverted=inverted)) for inverted in (False, True))
    ours, imods = (np.arctan2(*np.loadtxt(io.StringIO(each))[0, 1::-1]) for each in rows)
    assert np.exp(1j * imods) == pytest.approx(np.exp(1j * (np.pi - ours)))


@pytest.mark.parametrize(("hand", "flips"), [(False, 1), (True, (0, 2))])
def test_a_volume_of_inverted_rows_is_as_imod_makes_it(scan, tmp_path, hand, flips):
    stack, truth = replace(scan[0], rows_inverted=True), replace(scan[1], handedness_known=hand)
    tomogram = reconstruct_volume(stack, truth, binning=2)
    tomogram.save(path := tmp_path / "volume.mrc")
    np.testing.assert_array_equal(read_back(path)[0], np.flip(np.asarray(tomogram), flips))


@pytest.mark.parametrize("ending", [*ENDINGS, ".rec"])
def test_a_volume_reopens_as_a_volume(scan, tmp_path, ending):
    tomogram = reconstruct_volume(*scan, binning=4, thickness=32)
    tomogram.save(path := tmp_path / f"a{ending}")
    np.savetxt(tmp_path / "a.tlt", 10 * np.arange(8))  # As many as its slices, by ill luck.
    volume = read_stack(path)
    np.testing.assert_array_equal(volume.data, np.asarray(tomogram))
    assert (volume.angles_deg, volume.z_spacing) == (None, volume.pixel_size)
    assert converted(volume.pixel_size, volume.pixel_unit, "nm") == pytest.approx(1)


@pytest.mark.parametrize("ending", [*ENDINGS, ".ali"])
def test_views_reopen_as_views(views, either_way, tmp_path, ending):
    angles = np.array([-50, -20.25, 0, 31, 60])
    write_stack(Stack(views, angles, 1, "Å", axis_deg=-95), path := tmp_path / f"a{ending}")
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.data, views)
    np.testing.assert_allclose(stack.angles_deg, angles)
    assert (stack.pixel_size, stack.pixel_unit, stack.axis_deg) == (1, "angstrom", -95)
    assert (stack.z_spacing, stack.warnings) == (None, ())


def test_an_mrc_file_is_written_without_a_memory_map(views, tmp_path, monkeypatch):
    monkeypatch.delattr(np, "memmap")  # A map needs as much address space as the file is long.
    write_stack(views, path := tmp_path / "a.mrc")
    np.testing.assert_array_equal(read_back(path)[0], views)


def test_a_particle_s_tilt_series_goes_to_imod(tmp_path):
    tilts = np.arange(-60.0, 61, 30)
    truth = simulate("cube", tilts_deg=tilts, size=16, kernel="bspline:1").truth
    roll = Rotation.from_euler("z", 80, degrees=True).as_matrix()
    particle = replace(truth, rotations=roll @ truth.rotations, tilts_deg=tilts)
    particle.save(tmp_path / "a.xf")
    with pytest.warns(UserWarning, match="true zero"):
        particle.save(tmp_path / "a.tlt")
    rows, turns = np.loadtxt(tmp_path / "a.xf"), tilt_rotations(np.loadtxt(tmp_path / "a.tlt"))
    aligned = particle.geometry.project(truth.vertices) @ rows[:, :4].reshape(-1, 2, 2).mT
    expected = (truth.vertices - centre_of(particle)) @ turns[:, :2].mT
    np.testing.assert_allclose(aligned + rows[:, None, 4:], expected, atol=2e-3)


def test_a_tlt_with_an_arbitrary_zero_warns(scan, tmp_path):
    with pytest.warns(UserWarning, match="true zero"):
        replace(scan[1], nominal_angles_deg=None).save(tmp_path / "a.tlt")
    assert len(np.loadtxt(tmp_path / "a.tlt")) == 8


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_field", [False, True])
def test_a_particle_s_tlt_warns_unless_the_stage_gave_its_zero(is_field, tmp_path):
    tilts, path = np.arange(-60.0, 61, 30), tmp_path / "a.tlt"
    truth = simulate("cube", tilts_deg=tilts, size=16, kernel="bspline:1").truth
    particle = replace(truth, tilts_deg=tilts)

    def save(result):
        shared = ("rotations", "shifts", "frame", "tilts_deg", "tilt_errors_deg", "assumptions")
        facts = {name: getattr(result, name) for name in (*shared, "doubts")}
        (Particles(particles=(result,), **facts) if is_field else result).save(path)

    for untied in (particle, orient(particle, tilts_deg=tilts / 2)):
        with pytest.warns(UserWarning, match="true zero"):
            save(untied)
    save(orient(particle, tilts_deg=tilts + 7))
    np.testing.assert_allclose(np.loadtxt(path), tilts + 7)


@pytest.mark.parametrize("ending", ENDINGS[:2])
@pytest.mark.parametrize(("size", "unit"), [(2.5e-4, "µm"), (2.5, "Å"), (2.5e-10, "m")])
def test_any_spelling_of_the_unit_gives_the_scale(size, unit, ending, views, tmp_path):
    write_stack(Stack(views, pixel_size=size, pixel_unit=unit), path := tmp_path / f"a{ending}")
    saved = read_stack(path)
    assert converted(saved.pixel_size, saved.pixel_unit, "nm") == pytest.approx(0.25)


def test_voxels_never_replace_the_views(scan, tmp_path):
    write_stack(scan[0], path := tmp_path / "a.mrc")
    stack, before = read_stack(path), path.read_bytes()
    with pytest.raises(PolytomoError, match="is an input"):
        write_stack(align(stack, scan[1]), path)
    with pytest.raises(PolytomoError, match="is an input"):
        reconstruct_volume(stack, scan[1]).save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("in_dask", [False, True])
@pytest.mark.parametrize("kind", ["zarr", "memmap", "hdf5"])
def test_nor_the_file_behind_a_bare_lazy_array(kind, in_dask, views, tmp_path):
    path = tmp_path / ("a.zarr" if kind == "zarr" else "a.tif")
    write_stack(views, path)
    if kind == "hdf5":
        data = h5py.File(path, "w").create_dataset("views", data=views)
    else:
        data = zarr.open_array(path / "0") if kind == "zarr" else tifffile.memmap(path)
    with pytest.raises(PolytomoError, match="is an input"):
        write_stack(da.from_delayed(delayed(data), views.shape, "u2") if in_dask else data, path)
    np.testing.assert_array_equal(data[:], views)
