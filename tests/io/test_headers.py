"""MRC, TIFF and HDF5 headers mean what their specifications say."""

import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from imodmodel.models import MINX, Contour, ImodModel, ModelHeader, Object
from numpy.testing import assert_allclose, assert_array_equal

from napari_polytomo import PolytomoError, read_stack, read_tracks
from napari_polytomo.io.stacks import is_stack

ANGLES = np.array([-60.0, -30, 0, 30, 60])
IMOD_STAMP = 1146047817


def write_mrc(path, data, extended=b"", counts=(0, 0), imod_flags=None, **entries):
    with mrcfile.new(path, data, overwrite=True) as file:
        file.set_extended_header(np.frombuffer(bytes(extended), "V1"))
        for name, value in entries.items():
            file.header[name] = value
    raw = bytearray(path.read_bytes())
    struct.pack_into("<2h", raw, 128, *counts)
    if imod_flags is not None:
        struct.pack_into("<2i", raw, 152, IMOD_STAMP, imod_flags)
    path.write_bytes(raw)
    return path


def fei_blocks(angles, sizes=(768,) * 5, version=b"5.0", axis=0, mask=1 << 7):
    blocks = [bytearray(size) for size in sizes]
    for block, angle in zip(blocks, angles, strict=True):
        struct.pack_into("<3i", block, 0, len(block), 0, mask)
        struct.pack_into("<d", block, 140, axis)
        struct.pack_into("16s16xd", block, 68, version, 0)
        struct.pack_into("<d", block, 100, angle)
    return b"".join(blocks)


def floats(before, after, count=5):
    rows = np.ones((count, before + 1 + after), "<f4")
    rows[:5, before] = ANGLES
    return rows.tobytes()


@pytest.mark.parametrize(
    ("extended", "counts", "kind"),
    [
        (floats(0, 31, 1024), (128, 32), b""),
        (floats(2, 0), (2, 1), b"AGAR"),
        ((100 * ANGLES).astype("<i2").tobytes(), (2, 1), b""),
        (fei_blocks(np.degrees(ANGLES), version=b"4.4.0.4981"), (0, 0), b"FEI1"),
        (fei_blocks(ANGLES, (888, 900, 888, 1000, 888)), (0, 0), b"FEI2"),
    ],
    ids=["bytes for integers", "Agard like SerialEM", "SerialEM", "degrees twice", "uneven"],
)
def test_extended_headers_as_imod_reads_them(extended, counts, kind, views, tmp_path):
    stack = read_stack(write_mrc(tmp_path / "a.mrc", views, extended, counts, exttyp=kind))
    assert_allclose(stack.angles_deg, ANGLES)
    assert stack.warnings == ()


@pytest.mark.parametrize(
    ("extended", "counts", "kind", "cause"),
    [
        (floats(0, 1), (0, 2), b"HDF5", "type HDF5 is not known"),
        (floats(0, 1), (0, 3), b"AGAR", "too short"),
        (np.full(5, 1e9, "<f4").tobytes(), (0, 1), b"AGAR", "other numbers"),
        (floats(0, 1), (8, 3), b"SERI", "montage"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_extended_headers_get_a_warning(extended, counts, kind, cause, views, tmp_path):
    stack = read_stack(write_mrc(tmp_path / "a.mrc", views, extended, counts, exttyp=kind))
    assert stack.angles_deg is None
    assert cause in stack.warnings[0]


def titled(*titles):
    return {"label": [*titles, *[""] * (10 - len(titles))], "nlabl": len(titles)}


def old_fei(axis):
    rows = np.zeros((1024, 32), "<f4")
    rows[:5, 0], rows[:, 10] = ANGLES, axis
    return {"extended": rows.tobytes(), "counts": (0, 32), **titled("Fei Company")}


def new_fei(version, mask=1 << 7 | 1 << 12):
    return {
        "extended": fei_blocks(ANGLES, axis=-84, mask=mask),
        "exttyp": b"FEI1",
        "nversion": version,
    }


SERIALEM = "    Tilt axis angle = -95.3, binning = 1  spot = 8  camera = 0"


@pytest.mark.parametrize(
    ("entries", "axis"),
    [
        (titled("SerialEM", SERIALEM), -95.3),
        (titled("Tilt axis rotation angle = 277.1"), -82.9),
        ({**titled(SERIALEM), "mapr": -2}, -84.7),
        (titled(SERIALEM, "NEWSTACK: Images copied"), -95.3),
        (titled(SERIALEM, "NEWSTACK: Images copied, transformed"), None),
        (titled(SERIALEM, "clip: flipy"), None),
        (old_fei(24.9), -24.9),
        (old_fei(0), None),
        (new_fei(20141), 84),
        (new_fei(20140), 96),
        (new_fei(20141, mask=1 << 7), None),
    ],
)
def test_the_tilt_axis_in_a_header(entries, axis, views, tmp_path):
    stack = read_stack(write_mrc(tmp_path / "a.mrc", views, **entries))
    assert stack.axis_deg == axis
    assert ("a.mrc" in stack.sources.get("axis_deg", "")) == (axis is not None)


@pytest.mark.parametrize(
    ("name", "title", "rotation", "size", "axis"),
    [
        ("a.mrc", SERIALEM, -5.3, "32 24", -95.3),
        ("a.mrc", SERIALEM, -5.3, "12 16", None),
        ("a.ali", SERIALEM, -5.3, "16 12", None),
        ("a.mrc", "TiltAxisAngle = -174.10  Binning = 1", 84.1, "16 12", 84.1),
        ("a.mrc", "TiltAxisAngle = 84.10  Binning = 1", 174.1, "16 12", 84.1),
        ("a.mrc", "TiltAxisAngle = 95.90  Binning = 1", -5.9, "16 12", -95.9),
        ("a.mrc", "TiltAxisAngle = 12.00  Binning = 1", 84.1, "16 12", None),
    ],
)
def test_the_tilt_axis_in_an_mdoc(name, title, rotation, size, axis, views, tmp_path):
    sections = (
        f"[ZValue = {j}]\nTiltAngle = {t}\nRotationAngle = {rotation}\n"
        for j, t in enumerate(ANGLES)
    )
    (tmp_path / "a.mdoc").write_text(f"ImageSize = {size}\n[T = {title}]\n" + "".join(sections))
    stack = read_stack(write_mrc(tmp_path / name, views))
    assert (stack.axis_deg, stack.sources.get("axis_deg")) == (axis, axis and "a.mdoc")


def test_the_tilt_axis_in_a_tiff_from_serialem(views, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", views, description=f"SerialEM\n{SERIALEM}", metadata=None)
    stack = read_stack(tmp_path / "a.tif")
    assert (stack.axis_deg, stack.rows_inverted) == (-84.7, True)


def test_bytes_that_imod_marks_as_signed_are_shifted(views, either_way, tmp_path):
    stored = (2 * views.astype(int) - 108).astype("i1")
    stack = read_stack(write_mrc(tmp_path / "a.mrc", stored, imod_flags=1))
    assert_array_equal(stack.data, 2 * views + 20)


def test_wrapped_counts_are_unwrapped_and_signed_ones_are_not(either_way, tmp_path):
    rng = np.random.default_rng(0)
    blob = np.exp(-((np.indices((32, 40)) - 16) ** 2).sum(axis=0) / 50)
    counts = (40_000 - 25_000 * blob + rng.normal(0, 300, (3, 32, 40))).astype("u2")
    stack = read_stack(write_mrc(tmp_path / "a.mrc", counts.view("i2")))
    assert_array_equal(stack.data, counts)
    assert "unwrapped" in stack.warnings[0]

    hot = np.where(rng.random(counts.shape) < 0.02, 32_000, -30_000)
    noise = rng.integers(-(2**15), 2**15, counts.shape)
    for signed in (counts.astype(int) - 32_768, hot, noise):
        stack = read_stack(write_mrc(tmp_path / "a.mrc", signed.astype("i2")))
        assert_array_equal(stack.data, signed)
        assert stack.warnings == ()


@pytest.mark.parametrize(
    ("entries", "inverted"),
    [
        ({}, False),
        ({"mapr": -2}, True),
        ({"exttyp": b"FEI2", "nversion": 20140}, True),
        ({"exttyp": b"FEI2", "nversion": 20141}, False),
        ({"exttyp": b"FEI1", "nversion": 20140, "imod_flags": 0}, False),
    ],
)
def test_a_model_follows_the_row_order_of_its_stack(entries, inverted, views, tmp_path):
    stack = read_stack(write_mrc(tmp_path / "a.mrc", views, **entries))
    assert stack.rows_inverted == inverted
    assert_array_equal(stack.data, views)
    contour = Contour(points=np.array([[3.5, 2.5, 0]]))
    header = ModelHeader(xmax=16, ymax=12, zmax=5)
    ImodModel(header=header, objects=[Object(contours=[contour])]).to_file(tmp_path / "a.fid")

    def pixel(**options):
        return (read_tracks(tmp_path / "a.fid", **options).positions[0, 0] + (7.5, 5.5)).tolist()

    assert pixel() == [3, 9 if inverted else 2]
    assert read_tracks(tmp_path / "a.fid").rows_inverted == inverted
    assert pixel(rows_inverted=True) == [3, 9]
    write_mrc(tmp_path / "a_preali.mrc", views, imod_flags=0)
    assert pixel() == [3, 2]


@pytest.mark.parametrize(("size", "frame"), [(512, None), (256, (512, 512))])
def test_a_model_saved_on_a_subset(size, frame, tmp_path):
    header = ModelHeader(xmax=size, ymax=size, zmax=3)
    header.flags.otrans_has_image_origin_values = True
    unchanged = {"oscale": (1, 1, 1), "orot": (0, 0, 0), "crot": (0, 0, 0)}
    minx = MINX(otrans=(70, 0, 0), cscale=(10, 10, 10), ctrans=(-930, -500, -20), **unchanged)
    contour = Contour(points=np.array([[202.5, 150.5, 0]]))
    model = ImodModel(header=header, objects=[Object(contours=[contour])], minx=minx)
    model.to_file(tmp_path / "a.fid")
    assert_allclose(
        read_tracks(tmp_path / "a.fid", frame=frame).positions[2, 0] + 255.5, (302, 200)
    )


def test_only_a_volume_has_a_z_spacing(views, tmp_path):
    for voxel, spacing in (((2, 2, 2), None), ((2, 2, 7), 7)):
        mrcfile.write(tmp_path / "a.mrc", views, voxel_size=voxel, overwrite=True)
        assert read_stack(tmp_path / "a.mrc").z_spacing == spacing


@pytest.mark.parametrize(
    ("resolution", "metadata", "expected"),
    [
        ((2, 2), {"unit": "\\u00C5"}, (0.5, "angstrom", None)),
        ((2, 2000), {"unit": "nm", "yunit": "um"}, (0.5, "nanometer", None)),
        ((2, 2), {"unit": "nm", "zunit": "\\u00B5m", "spacing": 0.1}, (0.5, "nanometer", 100)),
        (
            None,
            {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
            | {"PhysicalSizeZ": 2},
            (500, "nanometer", 2000),
        ),
    ],
)
def test_each_tiff_axis_has_its_own_unit(resolution, metadata, expected, views, tmp_path):
    kind = {"imagej": True, "resolution": resolution} if resolution else {"ome": True}
    tifffile.imwrite(tmp_path / "a.tif", views, metadata={"axes": "ZYX", **metadata}, **kind)
    stack = read_stack(tmp_path / "a.tif")
    assert (stack.pixel_size, stack.pixel_unit, stack.z_spacing, stack.warnings) == (*expected, ())


@pytest.mark.parametrize("axes", ["YXZ", "YZX", "ZXY", "XYT"])
def test_declared_tiff_axes(axes, views, tmp_path):
    stored = views.transpose(["ZYX".index(axis) for axis in axes.replace("T", "Z")])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", metadata={"axes": axes})
    assert_array_equal(read_stack(tmp_path / "a.tif").data, views)


def test_a_tiff_stored_flipped_says_so(views, tmp_path):
    for orientation in (1, 4):
        tifffile.imwrite(tmp_path / "a.tif", views, extratags=[(274, "H", 1, orientation, False)])
        stack = read_stack(tmp_path / "a.tif")
        assert_array_equal(stack.data, views)
        assert ["flipped" in warning for warning in stack.warnings] == [True] * (orientation > 1)


@pytest.mark.parametrize("axis", [1, 3])
def test_grey_saved_as_colour(axis, views, either_way, tmp_path):
    stored, path = np.stack([views] * 3, axis), tmp_path / "a.tif"
    options = {"photometric": "rgb", "planarconfig": "separate" if axis == 1 else "contig"}
    tifffile.imwrite(path, stored, **options)
    assert is_stack(path)
    assert_array_equal(read_stack(path).data, views)
    stored[3].flat[0] += 1
    tifffile.imwrite(path, stored, **options)
    with pytest.raises(PolytomoError, match="colour"):
        np.asarray(read_stack(path).data)


def write_hdf5(path, contents):
    """Names with an @ are attributes."""
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            owner, _, attribute = name.partition("@")
            if attribute:
                file[owner].attrs[attribute] = value
            else:
                file[name] = value
    return path


def test_esrf_extensions(views, tmp_path):
    detector = "entry0/instrument/detector/"
    contents = {
        detector + "data": views,
        detector + "image_key": [0] * 5,
        detector + "image_key_control": [0, 0, 0, -1, -1],
        detector + "y_flipped": True,
        "entry0/instrument/monochromator/theta": ANGLES + 7,
        "entry0/sample/rotation_angle": 1000 * np.radians(ANGLES),
        "entry0/sample/rotation_angle@units": "mrad",
    }
    for group, size in ((detector, 6.5), ("entry0/sample/", 0.65)):
        contents |= {group + "x_pixel_size": size, group + "x_pixel_size@units": "μm"}
        contents |= {group + "y_pixel_size": 1000 * size, group + "y_pixel_size@units": "nm"}
    stack = read_stack(write_hdf5(tmp_path / "a.nx", contents))
    assert_array_equal(stack.data, views[:3])
    assert_allclose(stack.angles_deg, ANGLES[:3])
    assert (stack.pixel_size, stack.pixel_unit) == (0.65, "micrometer")
    assert ["y_flipped" in warning for warning in stack.warnings] == [True]


@pytest.mark.parametrize("key", ["detector/image_key", "image_key/image_key", "imagekey/value"])
def test_keys_and_a_sample_elsewhere_in_the_entry(key, views, tmp_path):
    contents = {
        "entry/data/data": views,
        f"entry/instrument/{key}": [1, 0, 0, 0, 0],
        "another/instrument/image_key": [0, 0, 0, 0, 1],
        "entry/tooth/rotation_angle": ANGLES,
        "entry/tooth@NX_class": "NXsample",
    }
    stack = read_stack(write_hdf5(tmp_path / "a.nx", contents))
    assert_array_equal(stack.data, views[1:])
    assert_array_equal(stack.flat, views[0])
    assert_array_equal(stack.angles_deg, ANGLES[1:])
    assert stack.warnings == ()


@pytest.mark.parametrize("ending", ["h5", "npz"])
def test_flats_and_darks_by_their_names(ending, views, tmp_path):
    def read(**arrays):
        path = tmp_path / f"a.{ending}"
        write_hdf5(path, arrays) if ending == "h5" else np.savez(path, **arrays)
        return read_stack(path)

    stack = read(scan=views, data_white_pre=views[:2], data_white_post=views[2:4], Darks=views[4])
    assert_array_equal(stack.data, views)
    assert_allclose(stack.flat, views[:4].mean(axis=0))
    assert_array_equal(stack.dark, views[4])
    blank = read(scan=views, flat=0 * views[:1], dark=0 * views[:1])
    assert (blank.flat, "flat" in blank.sources) == (None, False)
    assert "nowhere brighter" in blank.warnings[0]


def test_data_exchange_defaults_and_look_alikes(views, tmp_path):
    size = "measurement/instrument/detector/actual_pixel_size_x"
    contents = {"defaults/theta": 9 * ANGLES, "exchange/data": views, "exchange/theta": ANGLES}

    def read(**changes):
        return read_stack(write_hdf5(tmp_path / "a.h5", contents | changes))

    stack = read(**{size: 6.5e-7})
    assert_array_equal(stack.angles_deg, ANGLES)
    assert (stack.pixel_size, stack.pixel_unit, stack.warnings) == (0.65, "micrometer", ())
    assert read(**{size: 0.65}).pixel_size is None
    assert "radians" in read(**{"exchange/theta": ANGLES / 60}).warnings[0]
    for fault in ({"exchange/theta": ANGLES[:4]}, {"exchange/theta@units": "steps"}):
        stack = read(**fault)
        assert (stack.angles_deg, len(stack.warnings)) == (None, 1)


@pytest.mark.parametrize("axes", ["theta:x:y", "y:x:theta", "x:theta:y"])
@pytest.mark.parametrize("layout", ["exchange", "entry/data"])
def test_declared_hdf5_axes(axes, layout, views, either_way, tmp_path):
    order = [("theta", "y", "x").index(axis) for axis in axes.split(":")]
    contents = {f"{layout}/data": views.transpose(order), f"{layout}/theta": ANGLES}
    if layout == "exchange":
        contents |= {
            "exchange/data@axes": axes,
            "exchange/data_white": views[:2].transpose(1, 0, 2),
        }
        contents["exchange/data_white@axes"] = "y:theta_white:x"
    else:
        contents |= {"entry/data@axes": axes.split(":"), "entry/data@signal": "data"}
    stack = read_stack(write_hdf5(tmp_path / "a.h5", contents))
    assert_array_equal(stack.data, views)
    assert_array_equal(stack.angles_deg, ANGLES)
    assert stack.warnings == ()
    if layout == "exchange":
        assert_array_equal(stack.flat, views[:2].mean(axis=0))


def test_each_entry_is_a_series_with_its_own_angles(views, tmp_path):
    for k in (1, 2):
        entry = {"e/instrument/detector/data": views + k, "e/sample/rotation_angle": k * ANGLES}
        write_hdf5(tmp_path / f"{k}.nx", entry | {"e/instrument/detector/image_key": [0] * 5})
    links = {f"entry{k}": h5py.ExternalLink(f"{k}.nx", "e") for k in (1, 2)}
    with pytest.raises(PolytomoError, match="several series: entry1"):
        read_stack(path := write_hdf5(tmp_path / "master.nx", links))
    stack = read_stack(path, series="entry2")
    assert_array_equal(stack.data, views + 2)
    assert_array_equal(stack.angles_deg, 2 * ANGLES)
    assert [file.name for file in stack.files] == ["master.nx", "2.nx"]


@pytest.mark.parametrize("part", [np.s_[...], np.s_[0:5]])
def test_a_virtual_dataset_needs_all_its_sources(part, views, tmp_path):
    def read(source, n_views=5):
        write_hdf5(tmp_path / "source.h5", source)
        layout = h5py.VirtualLayout((n_views, 12, 16), views.dtype)
        whole = h5py.VirtualSource("source.h5", "data", views.shape)
        layout[:5] = whole if part is ... else whole[part]
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_virtual_dataset("exchange/data", layout)
        return read_stack(tmp_path / "a.h5")

    stack = read({"data": views})
    assert_array_equal(stack.data, views)
    assert tmp_path / "source.h5" in stack.files
    with pytest.raises(PolytomoError, match="lacks the dataset"):
        read({"other": views})
    for source, n_views in (({"data": views[:3]}, 5), ({"data": views}, 6)):
        with pytest.raises(PolytomoError, match="not all of it was written"):
            read(source, n_views)
