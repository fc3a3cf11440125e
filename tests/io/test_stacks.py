import gzip
import pickle
import struct
import tracemalloc
import zipfile

import h5py
import imageio.v3 as iio
import mrcfile
import numpy as np
import pytest
import tifffile

from napari_polytomo import PolytomoError
from napari_polytomo.io.stacks import is_stack, read_sinogram, read_stack

ANGLES = np.array([-60.0, -30, 0, 30, 60])


def write_mrc(path, data, **options):
    mrcfile.write(path, data, overwrite=True, **options)


def write_exchange(path, data):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = data


def write_pages(path, data):
    for view in data:
        tifffile.imwrite(path, view, append=True)


def tiff_writer(**options):
    return lambda path, data: tifffile.imwrite(path, data, **options)


def patch(path, offset, content):
    raw = bytearray(path.read_bytes())
    raw[offset : offset + len(content)] = content
    path.write_bytes(raw)


WRITERS = {
    "plain.tif": tiff_writer(),
    "bare.tif": tiff_writer(metadata=None),
    "bare-zlib.tif": tiff_writer(metadata=None, compression="zlib"),
    "imagej.tif": tiff_writer(imagej=True, metadata={"axes": "ZYX"}),
    "imagej-one-page.tif": tiff_writer(imagej=True, truncate=True, metadata={"axes": "TYX"}),
    "a.ome.tiff": tiff_writer(metadata={"axes": "TYX"}),
    "zlib.ome.tif": tiff_writer(metadata={"axes": "ZYX"}, compression="zlib"),
    "big.btf": tiff_writer(bigtiff=True),
    "swapped.TIF": tiff_writer(byteorder=">"),
    "lzw.tif": tiff_writer(compression="lzw"),
    "tiled.tif": tiff_writer(tile=(16, 16)),
    "appended.tif": write_pages,
    "a.mrc": write_mrc,
    "a.mrcs": write_mrc,
    "a.st": write_mrc,
    "a.ali": write_mrc,
    "swapped.mrc": lambda path, data: write_mrc(path, data.astype(">u2")),
    "a.mrc.gz": write_mrc,
    "a.npy": np.save,
    "fortran.npy": lambda path, data: np.save(path, np.asfortranarray(data)),
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.h5": write_exchange,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_pixels(name, views, either_way, tmp_path):
    WRITERS[name](tmp_path / name, views)
    stack = read_stack(tmp_path / name)
    assert is_stack(tmp_path / name)
    assert (stack.angles_deg, stack.pixel_size, stack.warnings) == (None, None, ())
    assert stack.data.dtype == np.uint16
    if not name.endswith((".gz", ".npz", "fortran.npy")):
        assert isinstance(stack.data, np.ndarray) == (either_way == "eager")
    sent = pickle.loads(pickle.dumps(stack.data))
    np.testing.assert_array_equal(sent, views)
    np.testing.assert_array_equal(sent[3], views[3])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_or_gives_every_pixel(name, views, either_way, tmp_path):
    WRITERS[name](path := tmp_path / name, views)
    whole, refusals = path.read_bytes(), []
    for length in np.linspace(0, len(whole) - 1, 14).astype(int):
        path.write_bytes(whole[:length])
        try:
            stack = read_stack(path)
        except PolytomoError as error:
            refusals.append(str(error))
        else:
            np.testing.assert_array_equal(stack.data, views)
    assert len(refusals) >= 10
    assert all(refusal.startswith(name) for refusal in refusals)
    assert sum("truncated" in refusal for refusal in refusals) >= 8


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"])
def test_pixel_types_and_byte_orders(kind, order, views, tmp_path):
    data = (views.astype(int) - 50 * (kind[0] != "u")).astype(order + kind)
    for name in ["a.npy", "a.npz", "a.h5", "plain.tif"] + ["a.mrc"] * (kind in "i1 i2 u2 f2 f4"):
        WRITERS[name](tmp_path / name, data)
        found = read_stack(tmp_path / name).data
        assert found.dtype == np.dtype(kind)
        np.testing.assert_array_equal(found, data)


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz", "a.npy", "a.npz", "a.h5", "bare.tif"])
@pytest.mark.parametrize(("side", "cause"), [(9_000, "truncated|not all"), (60_000, "limit")])
def test_a_header_that_claims_too_much_allocates_nothing(name, side, cause, views, tmp_path):
    path, shape = tmp_path / name, (5, side, side)
    if ".mrc" in name:
        write_mrc(small := tmp_path / "small.mrc", views)
        content = struct.pack("<3i", *shape[::-1]) + small.read_bytes()[12:]
        path.write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    elif ".np" in name:
        with (tmp_path / "a.npy").open("wb") as file:
            header = {"descr": "<u2", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
            archive.write(tmp_path / "a.npy", "stack.npy")
    elif name == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("exchange/data", shape, "u2", chunks=(1, 500, 500))
    else:
        WRITERS[name](path, views)
        with tifffile.TiffFile(path, mode="r+") as file:
            for page in file.pages:
                for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                    page.tags[tag].overwrite(side)
    tracemalloc.start()
    with pytest.raises(PolytomoError, match=cause):
        read_stack(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_lazy_file_that_shrinks_is_reported(views, either_way, tmp_path):
    np.save(path := tmp_path / "a.npy", views)
    stack = read_stack(path)
    path.write_bytes(path.read_bytes()[:-10])
    np.testing.assert_array_equal(stack.data[0], views[0])
    if either_way == "lazy":
        with pytest.raises(PolytomoError, match=r"a\.npy: the file is truncated"):
            np.asarray(stack.data[4])


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_pickles_are_refused(name, tmp_path):
    WRITERS[name](tmp_path / name, np.full((3, 4, 4), None))
    with pytest.raises(PolytomoError, match="pickled"):
        read_stack(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("one.tif", (12, 16), "single image"),
        ("one.png", (12, 16), "single image"),
        ("one.mrc", (12, 16), "single image"),
        ("one.npy", (12, 16), "single image"),
        ("line.npy", (12,), "expected a stack"),
        ("colour.tif", (12, 16, 3), "colour"),
        ("colour.png", (12, 16, 3), "colour"),
        ("movie.tif", (5, 6, 12, 16), "one channel and time point"),
        ("movie.npy", (5, 6, 12, 16), "one channel and time point"),
        ("volume.map", (8, 8, 8), "density map"),
    ],
)
def test_other_images_are_left_to_other_readers(name, shape, cause, tmp_path):
    write = {"tif": tifffile.imwrite, "png": iio.imwrite, "npy": np.save}.get(name[-3:], write_mrc)
    write(tmp_path / name, np.random.default_rng(0).integers(0, 99, shape).astype(np.uint8))
    assert not is_stack(tmp_path / name)
    with pytest.raises(PolytomoError, match=cause):
        read_stack(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.tif", "not a TIFF"),
        ("a.mrc", "MRC header"),
        ("a.h5", "not an HDF5"),
        ("a.pdf", "Give a"),
    ],
)
def test_a_file_of_another_kind(name, cause, tmp_path):
    with pytest.raises(PolytomoError, match="no such file"):
        read_stack(tmp_path / name)
    (tmp_path / name).write_text("Not an image. " * 100)
    assert not is_stack(tmp_path / name)
    with pytest.raises(PolytomoError, match=cause):
        read_stack(tmp_path / name)


def test_three_views_saved_as_colour_planes(views, either_way, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", views[:3], photometric="rgb", planarconfig="separate")
    stack = read_stack(tmp_path / "a.tif")
    np.testing.assert_array_equal(stack.data, views[:3])
    assert "taken as views" in stack.warnings[0]


def test_sinogram(views, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", views[0])
    np.testing.assert_array_equal(read_sinogram(tmp_path / "a.tif").data, views[0])
    np.save(tmp_path / "a.npy", views)
    with pytest.raises(PolytomoError, match="expected a sinogram"):
        read_sinogram(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("options", "size", "unit"),
    [
        ({"imagej": True, "resolution": (4, 4), "metadata": {"unit": "um"}}, 0.25, "micrometer"),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 2, "PhysicalSizeXUnit": "nm"}},
            2,
            "nanometer",
        ),
        ({"resolution": (200, 200), "resolutionunit": "centimeter"}, 0.005, "centimeter"),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None, None),
        ({"resolution": (28.35, 28.35), "resolutionunit": "centimeter"}, None, None),
        ({"resolution": (118.11, 118.11), "resolutionunit": "centimeter"}, None, None),
    ],
)
def test_tiff_pixel_size(options, size, unit, views, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", views, **options)
    stack = read_stack(tmp_path / "a.tif")
    assert (stack.pixel_size, stack.pixel_unit) == (size, unit)
    assert ("a.tif" in stack.sources.get("pixel_size", "")) == (size is not None)


def test_sloppy_mrc_header_and_oblong_pixels(views, tmp_path):
    write_mrc(path := tmp_path / "a.mrc", views.astype(">i2"), voxel_size=(2.5, 3, 1))
    patch(path, 208, bytes(8))  # No "MAP " and no byte-order stamp.
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.data, views)
    assert (stack.pixel_size, stack.pixel_unit) == (2.5, "angstrom")
    assert "2.5 by 3" in stack.warnings[0]


def test_mrc_with_more_views_than_its_header_counts(views, tmp_path):
    write_mrc(path := tmp_path / "a.mrc", views)
    patch(path, 8, struct.pack("<i", 3))
    assert "room for 2 more views" in read_stack(path).warnings[0]


def test_unsigned_bytes_from_imod(views, tmp_path):
    write_mrc(path := tmp_path / "a.mrc", (views + 150).astype(np.uint8).view(np.int8))
    patch(path, 152, struct.pack("<2i", 1146047817, 0))
    np.testing.assert_array_equal(read_stack(path).data, views + 150)


@pytest.mark.parametrize("maker", ["SerialEM", "Agard", "FEI1"])
def test_angles_in_extended_headers(maker, views, tmp_path):
    if maker == "FEI1":
        extended = np.zeros(5, mrcfile.dtypes.get_ext_header_dtype(b"FEI1", "<"))
        extended["Metadata size"], extended["Bitmask 1"] = extended.itemsize, 1 << 7
        extended["Alpha tilt"] = ANGLES
    elif maker == "Agard":
        extended = np.c_[np.ones(5), ANGLES, np.ones(5)].astype("<f4")
    else:
        extended = np.c_[ANGLES * 100, np.ones(5)].astype("<i2")
    with mrcfile.new(path := tmp_path / "a.st", views) as file:
        file.set_extended_header(extended)
        file.header.exttyp = {"SerialEM": b"SERI", "Agard": b"AGAR"}.get(maker, b"FEI1")
    patch(path, 128, struct.pack("<2h", *((4, 9) if maker == "SerialEM" else (1, 2))))
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.angles_deg, ANGLES)
    np.testing.assert_array_equal(stack.data, views)
    assert stack.sources == {"angles_deg": "the extended header of a.st"}


def test_files_beside_the_stack(views, tmp_path):
    write_mrc(path := tmp_path / "a.mrc", views)
    sections = [f"[ZValue = {z}]\nTiltAngle = {ANGLES[z]}\nNovelty = 1\n" for z in (1, 0, 2, 3, 4)]
    (tmp_path / "a.mrc.mdoc").write_text("PixelSpacing = 5.4\n\n" + "\n".join(sections))
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.angles_deg, ANGLES)
    assert stack.pixel_size == 5.4
    assert stack.sources == {"angles_deg": "a.mrc.mdoc", "pixel_size": "a.mrc.mdoc"}

    np.savetxt(tmp_path / "a.tlt", ANGLES[:4])
    assert "a.tlt: there are 4 for 5 views" in read_stack(path).warnings[0]

    np.savetxt(tmp_path / "a.rawtlt", -ANGLES)
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.angles_deg, -ANGLES)
    assert stack.sources["angles_deg"] == "a.rawtlt"
    assert "reordered" in stack.warnings[-1]


def test_npz_with_metadata(views, tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, scan=views, flats=views[:2], angles_rad=np.radians(ANGLES))
    stack = read_stack(path)
    np.testing.assert_allclose(stack.angles_deg, ANGLES)
    np.testing.assert_array_equal(stack.flat, views[:2].mean(axis=0))
    np.savez(path, stack=views, Tilts=ANGLES[:, None])
    np.testing.assert_array_equal(read_stack(path).angles_deg, ANGLES)
    np.savez(path, stack=views, theta=np.radians(ANGLES))
    assert read_stack(path).angles_deg is None
    assert "degrees or radians" in read_stack(path).warnings[0]
    np.savez(path, one=views, other=views)
    with pytest.raises(PolytomoError, match="one, other"):
        read_stack(path)


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange(axes, views, either_way, tmp_path):
    order = (0, 1, 2) if axes.startswith("theta") else (1, 0, 2)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = views.transpose(order)
        file["exchange/data"].attrs["axes"] = axes
        file["exchange/data_white"] = views[:2].transpose(order)
        file["exchange/data_dark"] = views[4]
        file["exchange/theta"] = np.radians(ANGLES)
        file["exchange/theta"].attrs["units"] = "rad"
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.data, views)
    np.testing.assert_array_equal(stack.flat, views[:2].mean(axis=0))
    np.testing.assert_array_equal(stack.dark, views[4])
    np.testing.assert_allclose(stack.angles_deg, ANGLES)


def test_nexus_with_keys_and_an_external_link(views, either_way, tmp_path):
    frames = np.concatenate([views, views + 1])
    keys = np.array([2, 1, 0, 0, 3, 0, 1, 0, 0, 2])
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = frames
    with h5py.File(path := tmp_path / "a.nxs", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"] = h5py.ExternalLink("frames.h5", "frames")
        detector["image_key"], detector["x_pixel_size"] = keys, 6.5
        detector["x_pixel_size"].attrs["units"] = "microns"
        file["entry/sample/rotation_angle"] = 10.0 * np.arange(10)
        file["entry/sample/temperature"] = h5py.ExternalLink("absent.h5", "t")
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.data, frames[keys == 0])
    np.testing.assert_array_equal(stack.flat, frames[keys == 1].mean(axis=0))
    np.testing.assert_array_equal(stack.dark, frames[keys == 2].mean(axis=0))
    np.testing.assert_array_equal(stack.angles_deg, [20, 30, 50, 70, 80])
    assert (stack.pixel_size, stack.pixel_unit) == (6.5, "micrometer")

    (tmp_path / "frames.h5").unlink()
    with pytest.raises(PolytomoError, match=r"frames\.h5, which is missing"):
        read_stack(path)


@pytest.mark.parametrize(
    "names",
    [
        ["v1.png", "v2.png", "v3.png", "v4.png", "v5.png"],
        ["v-8.tif", "v-9.tif", "v-10.tif", "v-11.tif", "v-12.tif"],
        ["t_-60.tif", "t_-7.5.tif", "t_0.25.tif", "t_0.5.tif", "t_12.tif"],
    ],
)
def test_a_folder_or_list_in_natural_order(names, views, either_way, tmp_path):
    for name, image in zip(names, views, strict=True):
        iio.imwrite(tmp_path / name, image)
    (tmp_path / "darks").mkdir()
    tifffile.imwrite(tmp_path / "darks" / "0.tif", views[2])
    tifffile.imwrite(tmp_path / "flat_0.tif", views[:2])
    tifffile.imwrite(tmp_path / "overview.tif", views[0])
    (tmp_path / "notes.txt").write_text("kV 90")
    np.savetxt(tmp_path / "scan.rawtlt", ANGLES)
    for given in (tmp_path, sorted(map(str, tmp_path.rglob("*.*")), reverse=True)):
        assert is_stack(given)
        stack = read_stack(given)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.data)), views)
        np.testing.assert_array_equal(stack.flat, views[:2].mean(axis=0))
        np.testing.assert_array_equal(stack.dark, views[2])
        np.testing.assert_array_equal(stack.angles_deg, ANGLES)
        assert stack.warnings == ("Skipped notes.txt, overview.tif: not part of the series.",)


def test_faults_in_a_folder(views, tmp_path):
    with pytest.raises(PolytomoError, match="no TIFF or PNG"):
        read_stack(tmp_path)
    for number in (0, 1, 2, 4):
        tifffile.imwrite(tmp_path / f"darkfield{number}.tif", views[number])
    tifffile.imwrite(tmp_path / "overview.tif", views[0])
    assert "jumps after darkfield2.tif" in read_stack(tmp_path).warnings[0]
    tifffile.imwrite(tmp_path / "darkfield3.tif", views[3, :8])
    with pytest.raises(PolytomoError, match=r"darkfield3\.tif has shape \(8, 16\)"):
        read_stack(tmp_path)
    for number in range(6):
        tifffile.imwrite(tmp_path / f"{'ab'[number % 2]}_{number}.tif", views[0])
    with pytest.raises(PolytomoError, match="several series"):
        read_stack(tmp_path)
