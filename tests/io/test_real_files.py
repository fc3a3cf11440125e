"""Files written by other people's instruments and programs."""

import shutil

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from napari_polytomo import PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.io.angles import read_angles
from napari_polytomo.io.export import write_result
from napari_polytomo.io.stacks import read_stack
from napari_polytomo.io.tracks import read_tracks


@pytest.mark.filterwarnings("ignore::RuntimeWarning:mrcfile")
@pytest.mark.parametrize(
    ("name", "pixel_size"),
    [
        ("formats/mrc/20241021_00405_movie.mrc", None),
        ("formats/mrc/TS_001.st", None),
        ("formats/mrc/hand.5.mrcs", None),
        ("formats/mrc/test_000.mrc", 7.88),
        ("needle-no-markers/HAADF.mrc", 33.6),
        ("formats/tiff/test_loading_image_saved_with_imageJ_stack.tif", 0.1686747),
    ],
)
def test_stacks(name, pixel_size, real_data):
    stack = read_stack(path := real_data / name)
    if name.endswith(".tif"):
        np.testing.assert_array_equal(stack.data, tifffile.imread(path))
    else:
        with mrcfile.open(path, permissive=True) as file:
            np.testing.assert_array_equal(stack.data, file.data)
    assert stack.pixel_size == pixel_size


def test_old_fei_header_has_the_stage_angles(real_data, tmp_path):
    alone = shutil.copy(real_data / "needle-no-markers/HAADF.mrc", tmp_path)
    expected = np.loadtxt(real_data / "needle-no-markers/HAADF.rawtlt")
    np.testing.assert_allclose(read_stack(alone).angles_deg, expected, atol=0.01)


def test_hdf5(real_data):
    tooth = read_stack(path := real_data / "formats/hdf5/tooth.h5")
    with h5py.File(path) as file:
        np.testing.assert_array_equal(tooth.data, file["exchange/data"])
        np.testing.assert_array_equal(tooth.angles_deg, file["exchange/theta"])
        np.testing.assert_allclose(tooth.flat, np.mean(file["exchange/data_white"], 0), rtol=1e-6)
    scan = read_stack(real_data / "formats/hdf5/k11-18014.nxs")
    assert scan.data.shape == (3001, 22, 26)
    np.testing.assert_allclose(scan.angles_deg, np.linspace(90, 270, 3001), atol=0.05)
    assert scan.dark.mean() < scan.data.mean() < scan.flat.mean()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mrc/EMD-3001.map", "density map"),
        ("mrc/EMD-3197.map", "density map"),
        ("mrc/emd_3197.map.gz", "density map"),
        ("mrc/HAADFscan.mrc", "single image"),
        ("mrc/headerTest.st", "truncated"),
        ("tiff/ome.tiff", "single image with 2 channels"),
        ("tiff/optical_Zeiss_AxioVision_RGB.tif", "colour"),
        ("tiff/test_loading_image_saved_with_imageJ.tif", "single image"),
        ("hdf5/NXtomo.hdf5", "only a placeholder"),
        ("hdf5/k11-18014/k11-18014-pcompPanda.h5", "no images"),
        ("angles/TS_001.xf", "transforms"),
        ("angles/frame_set_single.mdoc", "not a tilt series"),
    ],
)
def test_refusals(name, cause, real_data):
    with pytest.raises(PolytomoError, match=cause):
        (read_angles if name.startswith("angles") else read_stack)(real_data / "formats" / name)


@pytest.mark.parametrize(
    ("name", "count", "second"),
    [("TS_001.rawtlt", 40, -57), ("TS_001.tlt", 40, -54.11), ("tilt_series.mdoc", 41, 3.00113)],
)
def test_angles(name, count, second, real_data):
    angles = read_angles(real_data / "formats/angles" / name)
    assert (len(angles), angles[1]) == (count, second)


def test_our_xf_agrees_with_imod(real_data, tmp_path):
    folder = real_data / "imod-beads"
    tracks = read_tracks(folder / "BBa.fid")
    result = calibrate(tracks, nominal_angles_deg=read_angles(folder / "BBa.rawtlt"))
    write_result(result, tmp_path / "ours.xf")

    def aligned(path):
        rows = np.loadtxt(path)
        return tracks.positions @ rows[:, :4].reshape(-1, 2, 2).mT + rows[:, None, 4:]

    ours, theirs = aligned(tmp_path / "ours.xf"), aligned(folder / "BBa.tltxf")
    # Free: where the 3D origin lies, and the scale.
    tilts = np.radians(np.loadtxt(folder / "BBa.tlt"))[:, None, None]
    across, along = np.broadcast_to(np.eye(2)[:, None, None], (2, *ours.shape))
    motions = np.stack([across * np.cos(tilts), across * np.sin(tilts), along, ours], axis=-1)
    design, gaps = motions[tracks.seen].reshape(-1, 4), (theirs - ours)[tracks.seen].ravel()
    left = (gaps - design @ np.linalg.lstsq(design, gaps)[0]).reshape(-1, 2)
    assert np.linalg.norm(left, axis=1).mean() < 0.315  # IMOD's own mean residual.
