"""Folders as instruments leave them, and the files beside a stack."""

import shutil
import struct
import sys

import h5py
import imageio.v3 as iio
import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_polytomo import PolytomoError, read_angles, read_stack
from napari_polytomo.io.stacks import is_stack

DOSE_SYMMETRIC = np.array([0.0, 10, -10, -20, 20, 30, -30, -40, 40])


def fill(folder, pattern, values, shape=(8, 9)):
    """An image of each value, named by its number `n` or its value `v`."""
    for n, value in enumerate(values):
        path = folder / pattern.format(n=n, v=value)
        path.parent.mkdir(exist_ok=True)
        image = np.full(shape, value + 100, "u1")
        if path.suffix == ".mrc":
            mrcfile.write(path, image.astype("f4"), voxel_size=2)
        else:
            iio.imwrite(path, image)


def values_of(stack):
    return (np.asarray(stack.data)[:, 0, 0].astype(int) - 100).tolist()


def write_mdoc(path, angles, names=None, means=None):
    sections = [
        f"[ZValue = {z}]\nTiltAngle = {angle}\n"
        + (f"SubFramePath = X:\\frames\\{names[z]}\n" if names else "")
        + (f"MinMaxMean = 0 9 {means[z]}\n" if means is not None else "")
        for z, angle in enumerate(angles)
    ]
    path.write_text("\n".join(["PixelSpacing = 2\n", *sections]))


@pytest.mark.parametrize("shape", [(8, 9), (8, 9, 3)])
@pytest.mark.parametrize("ending", ["mrc", "jpg", "bmp", "png", "tif"])
def test_a_file_for_each_view(ending, shape, either_way, tmp_path):
    fill(tmp_path, "v{n}." + ending, range(4), shape[:2] if ending == "mrc" else shape)
    assert is_stack(tmp_path)
    stack = read_stack(tmp_path)
    assert (values_of(stack), stack.frame, stack.warnings) == ([0, 1, 2, 3], (8, 9), ())


def test_a_hyphen_can_be_a_sign(tmp_path):
    fill(tmp_path, "tilt{v}.tif", [-20, -5, 0, 5, 20])
    assert values_of(read_stack(tmp_path)) == [-20, -5, 0, 5, 20]


def test_each_mrc_file_gives_its_tilt(tmp_path):
    for n, angle in enumerate(DOSE_SYMMETRIC):
        with mrcfile.new(path := tmp_path / f"v{n}.mrc", np.zeros((8, 9), "f4")) as file:
            file.set_extended_header(np.array([100 * angle], "<i2"))
            file.header.exttyp, file.header.mapr = b"SERI", -2
        raw = path.read_bytes()
        path.write_bytes(raw[:128] + struct.pack("<2h", 2, 1) + raw[132:])
    stack = read_stack(tmp_path)
    assert_array_equal(stack.angles_deg, DOSE_SYMMETRIC)
    assert stack.rows_inverted


@pytest.mark.parametrize("pairing", ["name", "longer name", "angle", "own"])
def test_files_pair_with_their_mdoc(pairing, tmp_path):
    tags = [f"ts_{7 * n % 9}_{'Jan31' if n < 4 else 'Feb01'}" for n in range(9)]
    for tag, angle in zip(tags, DOSE_SYMMETRIC, strict=True):
        name = {"longer name": f"{tag}_sum.mrc", "angle": f"t_{angle}.tif"}.get(
            pairing, tag + ".tif"
        )
        fill(tmp_path, name, [angle])
        if pairing == "own":
            (tmp_path / f"{name}.mdoc").write_text(f"[FrameSet = 0]\nTiltAngle = {angle}\n")
    if pairing != "own":
        write_mdoc(
            tmp_path / "ts.mrc.mdoc", [*DOSE_SYMMETRIC, 50], [f"{t}.eer" for t in [*tags, "x"]]
        )
    stack = read_stack(tmp_path)
    assert_array_equal(stack.angles_deg, values_of(stack))
    assert (len(stack.data), stack.warnings) == (9, ())


def test_files_named_by_tilt_pair_with_a_sorted_list(tmp_path):
    fill(tmp_path, "ts_{n:03}[{v:.2f}].tif", DOSE_SYMMETRIC)
    np.savetxt(tmp_path / "ts.rawtlt", np.sort(DOSE_SYMMETRIC))
    stack = read_stack(tmp_path)
    assert_array_equal(stack.angles_deg, values_of(stack))
    assert "another order" in stack.warnings[0]


def test_endings_in_capitals(views, tmp_path):
    mrcfile.write(tmp_path / "A.MRC", views)
    np.savetxt(tmp_path / "A.RAWTLT", 10 * np.arange(5))
    assert read_stack(tmp_path / "A.MRC").angles_deg.tolist() == [0, 10, 20, 30, 40]


@pytest.mark.parametrize("is_sorted", [True, False])
@pytest.mark.parametrize("evidence", ["means", "images", "rawtlt", None])
def test_a_stack_sorted_after_its_mdoc_was_written(is_sorted, evidence, tmp_path):
    rng = np.random.default_rng(0)
    angles = np.sort(DOSE_SYMMETRIC) if is_sorted else DOSE_SYMMETRIC
    data = rng.normal(0, 0.02, (9, 48, 48))
    if evidence == "images":
        x, y, z = rng.uniform(-14, 14, (3, 12, 1, 1, 1))
        turns, (rows, columns) = np.radians(angles)[:, None, None], np.indices((48, 48)) - 24
        across = columns - x * np.cos(turns) - z * np.sin(turns)
        data += np.exp(-(across**2 + (rows - y) ** 2) / 8).sum(axis=0)
    elif evidence == "means":
        data += angles[:, None, None]
    elif evidence == "rawtlt":
        np.savetxt(tmp_path / "a.rawtlt", angles)
    mrcfile.write(tmp_path / "a.mrc", data.astype("f4"))
    means = DOSE_SYMMETRIC if evidence == "means" else None
    write_mdoc(tmp_path / "a.mrc.mdoc", DOSE_SYMMETRIC, means=means)
    stack = read_stack(tmp_path / "a.mrc")
    if evidence is None:
        assert "nothing shows" in stack.warnings[0]
    else:
        assert_array_equal(stack.angles_deg, angles)
        assert bool(stack.warnings) == (is_sorted and evidence != "rawtlt")


@pytest.mark.parametrize("sense", [1, -1])
def test_a_sweep_reversed_after_its_mdoc_was_written(sense, tmp_path):
    recorded = np.arange(60.0, -50, -15)
    means = 100 * np.cos(np.radians(recorded))
    mrcfile.write(
        tmp_path / "a.mrc", np.ones((8, 4, 5), "f4") * means[::sense, None, None].astype("f4")
    )
    write_mdoc(tmp_path / "a.mrc.mdoc", recorded, means=means)
    stack = read_stack(tmp_path / "a.mrc")
    assert_array_equal(stack.angles_deg, recorded[::sense])
    assert len(stack.warnings) == (sense < 0)


@pytest.mark.parametrize("given", ["", "Tomo"])
def test_flats_and_darks_in_sibling_folders(given, tmp_path):
    fill(tmp_path, "Tomo/white_oak_{n}.tif", range(4))
    fill(tmp_path, "Flat_Before/white_oak_{n}.tif", [50] * 4)
    fill(tmp_path, "Flat_After/white_oak_{n}.tif", [60] * 4)
    fill(tmp_path, "Dark_Before/white_oak_{n}.tif", [-90] * 4)
    fill(tmp_path, "180deg/white_oak_{n}.tif", [9])
    stack = read_stack(tmp_path / given)
    assert (values_of(stack), stack.flat.mean(), stack.dark.mean()) == ([0, 1, 2, 3], 155, 10)
    assert len(stack.files) == 16


def test_a_dark_among_the_views_does_not_hide_the_flats_beside_them(tmp_path):
    fill(tmp_path, "Tomo/t_{n}.tif", range(4))
    fill(tmp_path, "Tomo/dark_{n}.tif", [-90])
    fill(tmp_path, "Flat/t_{n}.tif", [50] * 2)
    stack = read_stack(tmp_path / "Tomo")
    assert (stack.flat.mean(), stack.dark.mean()) == (150, 10)


def test_what_only_sounds_like_a_flat_is_none(tmp_path):
    fill(tmp_path, "rat1/{n}.tif", range(3))
    fill(tmp_path, "rat1/gain_ref.tif", [1])
    fill(tmp_path, "rat2_flats/{n}.tif", range(3))
    fill(tmp_path, "white_mouse/{n}.tif", range(3))
    assert read_stack(tmp_path / "rat1").flat is None


@pytest.mark.parametrize(
    ("pattern", "first", "second"),
    [
        ("t_{{n}}_{}.tif", "BF", "DF"),
        ("t_{{n}}_{}.tif", "HAADF", "DF"),
        ("{}_{{n}}.tif", "bright_field", "dark_field"),
        ("t_{{n}}_{}.tif", "ch1", "ch2"),
        ("{}_{{n}}.mrc", "TS_01", "TS_02"),
        ("{}/t_{{n}}.tif", "ADF", "DF"),
    ],
)
def test_detectors_are_series_to_choose_from(pattern, first, second, tmp_path):
    fill(tmp_path, pattern.format(first), range(4 + first.startswith("TS")))
    fill(tmp_path, pattern.format(second), range(10, 14))
    with pytest.raises(PolytomoError, match=f"several series.*{second}.*--series"):
        read_stack(tmp_path)
    stack = read_stack(tmp_path, series=second)
    assert (values_of(stack), stack.flat, stack.dark) == ([10, 11, 12, 13], None, None)
    with pytest.raises(PolytomoError, match="no series 'EDX'"):
        read_stack(tmp_path, series="EDX")


def test_skyscan(tmp_path):
    fill(tmp_path, "bone_{n:08}.tif", range(5))
    fill(tmp_path, "bone__rec{n:08}.tif", range(20, 35), (9, 9))
    fill(tmp_path, "bone_arc.tif", [9])
    log = (
        "[Acquisition]\nFilename Prefix=bone_\nNumber Of Files=  5\nNumber Of Columns= 9\n"
        "Object to Source (mm)=50.0\nCamera to Source (mm)=200\nImage Pixel Size (um)=  12.5\n"
        "Rotation Step (deg)=0.400\n"
    )
    (tmp_path / "bone_.log").write_text(log)
    (tmp_path / "bone__rec.log").write_text(log + "[Reconstruction]\nPixel Size (um)=25\n")
    for given in (tmp_path, tmp_path / "bone_.log"):
        stack = read_stack(given)
        assert values_of(stack) == [0, 1, 2, 3, 4]
        assert_allclose(stack.angles_deg, [0, 0.4, 0.8, 1.2, 1.6])
        assert (stack.pixel_size, stack.source_distance) == (12.5, 4000)
    assert_allclose(read_angles(tmp_path / "bone_.log"), stack.angles_deg)
    assert read_stack(tmp_path, series="rec").angles_deg is None
    (tmp_path / "bone_00000002.tif").unlink()
    assert_allclose(read_stack(tmp_path).angles_deg, [0, 0.4, 1.2, 1.6])
    (tmp_path / "bone_00000000.tif").unlink()
    assert_allclose(read_stack(tmp_path).angles_deg, [0.4, 1.2, 1.6])


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("notes.txt", "", [10, 100, 190, 280]),
        (
            "_ctdata.txt",
            "Projections\tFrames\tExposure(ms)\r\n4\t1\t500\r\nProjection\tAngle(deg)\tTime(s)\r\n"
            "1\t0.0\t0\r\n2\t90.1\t1\r\n3\t179.8\t2\r\n4\t270\t3\r\n5\t360\t4\r\n",
            [0, 90.1, 179.8, 270],
        ),
        ("part.ang", "Proj\tAngle(deg)\n1:\t003.0\n2:\t0\n3:\t-003.0\n4:\t-6\n", [3, 0, -3, -6]),
    ],
    ids=["planned", "measured", "ang"],
)
def test_nikon(name, text, expected, tmp_path):
    fill(tmp_path, "part_{v:04}.tif", range(1, 5))
    (tmp_path / "part.xtekct").write_text(
        "[XTekCT]\nName=part\nSrcToObject=100\nSrcToDetector=800\nDetectorPixelsX=9\n"
        "DetectorPixelSizeX=0.2\nDetectorPixelSizeY=0.2\nProjections=4\nInitialAngle=10\n"
        "AngularStep=90\n"
    )
    (tmp_path / name).write_bytes(text.encode())
    stack = read_stack(tmp_path)
    assert_allclose(stack.angles_deg, expected)
    assert (stack.pixel_size, stack.pixel_unit, stack.source_distance) == (25, "micrometer", 4000)
    assert len(stack.warnings) == (name == "notes.txt")


def test_the_tlt_is_not_read_where_a_rawtlt_fits(views, tmp_path):
    np.save(tmp_path / "a.npy", views)
    for ending in ("tlt", "rawtlt"):
        np.savetxt(tmp_path / f"a.{ending}", np.arange(5))
    assert [file.name for file in read_stack(tmp_path / "a.npy").files] == ["a.npy", "a.rawtlt"]


def write_ser(path, images):
    """TIA's series format, version 0x0220, with pixels of 2 nm."""
    count, height, width = images.shape
    head = struct.pack("<3h4iqi", 0x4949, 0x0197, 0x0220, 0x4122, 0x4152, count, count, 66, 1)
    head += struct.pack("<iddiii", count, 0, 1, 0, 0, 0)
    calibration = struct.pack("<ddiddihii", 0, 2e-9, 0, 0, 2e-9, 0, 2, width, height)
    parts = [
        calibration + image[::-1].tobytes() + struct.pack("<hhi", 0x4152, 0, 0) for image in images
    ]
    starts = 66 + 16 * count + len(parts[0]) * np.arange(count, dtype="<i8")
    path.write_bytes(
        head + starts.tobytes() + (starts + len(parts[0]) - 8).tobytes() + b"".join(parts)
    )


def test_ser_as_a_stack_or_a_file_for_each_tilt(views, tmp_path):
    pytest.importorskip("rsciio")
    write_ser(tmp_path / "stack_1.ser", views)
    for n, view in enumerate(views):
        (folder := tmp_path / "tilts").mkdir(exist_ok=True)
        write_ser(folder / f"t{n}_1.ser", view[None])
        (folder / f"t{n}.emi").write_text(
            "TIA<ObjectInfo><ExperimentalDescription><Root><Data><Label>Stage A</Label>"
            f"<Value>{10.5 * n}</Value><Unit>deg</Unit></Data></Root></ExperimentalDescription>"
            "</ObjectInfo>\n"
        )
    for given in (tmp_path / "stack_1.ser", folder):
        stack = read_stack(given)
        assert_array_equal(stack.data, views)
        assert (stack.pixel_size, stack.pixel_unit, stack.warnings) == (2, "nanometer", ())
    assert_array_equal(stack.angles_deg, 10.5 * np.arange(5))


def dm_tags(group):
    """A group in Gatan's tag format, version 3; the items of a list have no names."""
    items = group.items() if isinstance(group, dict) else [("", item) for item in group]
    content = struct.pack(">2bi", 0, 0, len(group))
    for name, value in items:
        is_group = isinstance(value, dict | list)
        content += struct.pack(">bh", 20 if is_group else 21, len(name)) + name.encode()
        if is_group:
            content += dm_tags(value)
        elif isinstance(value, int | float):
            code, kind = (3, "<i") if isinstance(value, int) else (7, "<d")
            content += b"%%%%" + struct.pack(">2i", 1, code) + struct.pack(kind, value)
        else:
            raw = value.encode("utf-16-le") if isinstance(value, str) else value.tobytes()
            content += b"%%%%" + struct.pack(">4i", 3, 20, 4, len(raw) // 2) + raw
    return content


def write_dm3(path, data, tilt):
    axes = [{"Origin": 0.0, "Scale": 0.5, "Units": "nm"}] * 2
    axes += [{"Origin": 2.0, "Scale": 30.0, "Units": "°"}] * (data.ndim - 2)
    pixels = {"Data": data, "DataType": 10, "Dimensions": list(data.shape[::-1]), "PixelDepth": 2}
    image = {
        "ImageData": {"Calibrations": {"Dimension": axes}, **pixels},
        "ImageTags": {"Microscope Info": {"Stage Position": {"Stage Alpha": tilt}}},
    }
    tags = dm_tags({"ImageList": [image]})
    path.write_bytes(struct.pack(">3i", 3, len(tags), 1) + tags + bytes(8))


def test_gatan_as_a_stack_or_a_file_for_each_tilt(views, tmp_path):
    pytest.importorskip("rsciio")
    write_dm3(tmp_path / "stack.dm3", views, 0.0)
    (folder := tmp_path / "tilts").mkdir()
    for n, view in enumerate(views):
        write_dm3(folder / f"t{n}.dm3", view, 30.0 * n - 60)
    for given in (tmp_path / "stack.dm3", folder):
        stack = read_stack(given)
        assert_array_equal(stack.data, views)
        assert_allclose(stack.angles_deg, [-60, -30, 0, 30, 60])
        assert (stack.pixel_size, stack.pixel_unit, stack.warnings) == (0.5, "nanometer", ())


def test_velox_gives_each_frames_tilt(real_data, tmp_path):
    pytest.importorskip("rsciio")
    original = real_data / "formats/vendor/fei_example_tem_stack.emd"
    with h5py.File(path := shutil.copyfile(original, tmp_path / "a.emd"), "r+") as file:
        (image,) = file["Data/Image"].values()
        text = (
            image["Metadata"][:, 1]
            .tobytes()
            .replace(b"-0.21967359999999991", b"0.500000000000000000")
        )
        image["Metadata"][:, 1] = np.frombuffer(text, "u1")
        pixels = np.moveaxis(image["Data"][()], 2, 0)
    stack = read_stack(path)
    assert_array_equal(stack.data, pixels)
    assert_allclose(stack.angles_deg, np.degrees([-0.2196736, 0.5]))
    assert (stack.pixel_size, stack.pixel_unit) == (8.172883, "picometer")
    assert read_stack(original).angles_deg is None


@pytest.mark.parametrize("ending", ["emd", "dm3", "dm4", "ser"])
def test_without_the_vendor_extra_the_message_says_what_to_install(ending, tmp_path, monkeypatch):
    for module in ("emd", "digitalmicrograph", "tia"):
        monkeypatch.setitem(sys.modules, f"rsciio.{module}", None)
    for n in range(3):
        (tmp_path / f"t{n}.{ending}").write_bytes(b"pixels")
    assert is_stack(tmp_path)
    for given in (tmp_path, tmp_path / f"t0.{ending}"):
        with pytest.raises(PolytomoError, match=r"pip install .napari-polytomo\[vendor\]"):
            read_stack(given)
