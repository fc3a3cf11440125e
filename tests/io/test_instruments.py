"""Files with the traits that instruments and other programs give them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from napari_polytomo import PolytomoError, read_angles, read_stack, read_tracks
from napari_polytomo.core.data.remark import has_code
from napari_polytomo.io.faults import MissingReader, reading
from napari_polytomo.io.images import hdf5_file, pixels
from napari_polytomo.io.tables import as_text_cell, from_text_cell

UNEVEN = np.array([-60.0, -41, 0, 7.5, 58])


def write_hdf5(path, contents):
    """Each value is an array, or an array and its attributes."""
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            file.create_dataset(name, data=value).attrs.update(attributes)
    return path


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_a_berkeley_emd_with_uneven_angles(order, views, either_way, tmp_path):
    axes = [
        (UNEVEN, {"name": "angles", "units": "[deg]"}),
        (0.5 * np.arange(12), {"name": "y", "units": "[n_m]"}),
        ([0, 0.5], {"name": "x", "units": "[n_m]"}),
    ]
    contents = {f"data/tomography/dim{i}": axes[axis] for i, axis in enumerate(order, 1)}
    contents["data/tomography/data"] = views.transpose(order)
    stack = read_stack(write_hdf5(tmp_path / "a.emd", contents))
    assert_array_equal(stack.data, views)
    assert_array_equal(stack.angles_deg, UNEVEN)
    assert (stack.pixel_size, stack.pixel_unit, stack.warnings) == (0.5, "nanometer", ())


def test_a_velox_file_with_an_eds_stream_leaves_nothing_behind(real_data):
    from napari_polytomo.io.stacks import read_images

    def read(_):
        return read_images(real_data / "formats/vendor/velox_with_eds.emd", "HAADF").data.shape

    read(0)  # Imports add filters of their own.
    filters, files = list(warnings.filters), h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)
    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(read, range(4)))) == 1
    assert warnings.filters == filters
    assert h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE) == files


def test_a_velox_file_past_the_limit_is_refused_unread(tmp_path):
    pytest.importorskip("rsciio")
    with h5py.File(write_hdf5(path := tmp_path / "a.emd", {"Version": [b"{}"]}), "r+") as file:
        file.create_dataset("Data/Image/0/Data", (4096, 4096, 300), "u2")
    with pytest.raises(PolytomoError, match="past the limit"):
        read_stack(path)


@pytest.mark.parametrize(
    "error", [ModuleNotFoundError("sparse"), ValueError("requires the 'imagecodecs' package")]
)
def test_a_missing_library_is_no_damaged_file(error, tmp_path):
    (path := tmp_path / "a.emd").write_text("x")
    with pytest.raises(MissingReader, match="needs a library"), reading(path, "an EMD"):
        raise error


def skyscan(folder, prefix, numbers, value=1):
    (folder / f"{prefix}.log").write_text(
        f"[Acquisition]\nFilename Prefix={prefix}\nFilename Index Length=4\nNumber Of Files=10\n"
        "Image Pixel Size (um)=9\nObject to Source (mm)=100\nRotation Step (deg)=0.7\n"
    )
    for number in numbers:
        tifffile.imwrite(folder / f"{prefix}{number:04}.tif", np.full((8, 8), value, "u2"))


@pytest.mark.parametrize("prefix", ["mouse7", "s_10", "2024"])
def test_a_skyscan_prefix_may_end_in_a_digit(prefix, tmp_path):
    skyscan(tmp_path, prefix, numbers := [0, 1, 2, 4, 5])
    assert_allclose(read_stack(tmp_path).angles_deg, 0.7 * np.array(numbers))


def test_the_parts_of_a_connected_scan_are_series(tmp_path):
    for part in (0, 1):
        skyscan(tmp_path, f"bone~0{part}", range(10), value=part)
    with pytest.raises(PolytomoError, match="several series"):
        read_stack(tmp_path)
    for stack in (read_stack(tmp_path, series="~01"), read_stack(tmp_path / "bone~01.log")):
        assert_array_equal(stack.data, np.ones((10, 8, 8)))
        assert_allclose(stack.angles_deg, 0.7 * np.arange(10))


@pytest.mark.parametrize("names", [("ob_{}", "dc_{}"), ("OB/a_{}", "DC/a_{}")])
def test_a_neutron_folder(names, views, tmp_path):
    for number, view in enumerate(views):
        tifffile.imwrite(tmp_path / f"sample_{number}.tif", view)
        for name, level in zip(names, (900, 3), strict=True):
            (path := tmp_path / f"{name.format(number)}.tif").parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, np.full_like(view, level))
    stack = read_stack(tmp_path)
    assert_array_equal(stack.data, views)
    assert (stack.flat.mean(), stack.dark.mean(), stack.warnings) == (900, 3, ())


@pytest.mark.parametrize("field", ["white", "dark"])
@pytest.mark.parametrize("level", [0, 20, 5000, 10**6])
def test_a_failed_frame_stays_out_of_its_field_s_mean(field, level, views, tmp_path):
    rng = np.random.default_rng(0)
    fields = {name: rng.poisson(n, (5, 12, 16)) for name, n in (("white", 2000), ("dark", 100))}
    fields[field][1] = rng.poisson(level, (12, 16)).clip(0, 65535)
    contents = {f"exchange/data_{name}": frames for name, frames in fields.items()}
    stack = read_stack(write_hdf5(tmp_path / "a.h5", contents | {"exchange/data": views}))
    mean = stack.flat if field == "white" else stack.dark
    assert_allclose(mean, np.delete(fields[field], 1, axis=0).mean(axis=0))
    assert has_code(stack.warnings, "blank-fields")


def test_nxtomo_s_pixel_at_the_sample_and_its_mask(views, tmp_path):
    mask = np.zeros((12, 16), "u4")
    mask[1, 2], mask[3, 4], mask[5, 6] = 1, 2**4, 2**31  # A gap, a noisy pixel, a mere tag.
    contents = {
        "entry/instrument/detector/data": views,
        "entry/instrument/detector/pixel_mask": mask,
        "entry/instrument/detector/x_pixel_size": (100.0, {"units": "um"}),
    }
    stack = read_stack(write_hdf5(tmp_path / "a.nx", contents))
    assert (stack.pixel_size, stack.pixel_at_axis) == (100, False)
    assert np.argwhere(stack.bad_pixels).tolist() == [[1, 2], [3, 4]]
    contents["entry/sample/x_pixel_size"] = (10.0, {"units": "um"})
    stack = read_stack(write_hdf5(tmp_path / "a.nx", contents))
    assert (stack.pixel_size, stack.pixel_at_axis) == (10, True)


def test_chunks_that_span_views_are_read_once_and_only_where_asked(views, tmp_path, monkeypatch):
    def spy(*arguments):
        asked.append(arguments[-2:])
        return read(*arguments)

    asked, read = [], hdf5_file._read_frames
    monkeypatch.setattr(hdf5_file, "_read_frames", spy)
    monkeypatch.setattr(pixels, "LAZY_BYTES", 0)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=views, chunks=(3, 4, 4), compression="gzip")
    data = read_stack(path).data
    asked.clear()
    assert_array_equal(data[:, 4:8].compute(scheduler="sync"), views[:, 4:8])
    window = (slice(4, 8), slice(0, 16))
    assert sorted(asked, key=str) == [(range(3), window), (range(3, 5), window)]
    asked.clear()
    assert_array_equal([np.asarray(data[view]) for view in range(5)], views)
    assert [run for run, _ in asked] == [range(3), range(3, 5)]
    h5py.File(path, "w").close()  # HDF5 refuses this while the file is open.


def test_a_missing_filter_is_named_on_opening(views, either_way, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        options = {"chunks": views.shape, "compression": 511, "allow_unknown_filter": True}
        data = file.create_dataset("exchange/data", views.shape, views.dtype, **options)
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(PolytomoError, match="filter 511"):
        read_stack(path)


@pytest.mark.parametrize(
    "key", [2, np.s_[::-2, 3], np.s_[[3, 0], 2:9:3], np.s_[None, 1:, :, [5, 1]], np.s_[1, 4:4]]
)
def test_a_lazy_stack_is_indexed_like_an_array(key, views, tmp_path, monkeypatch):
    monkeypatch.setattr(pixels, "LAZY_BYTES", 0)
    np.save(path := tmp_path / "a.npy", views)
    assert_array_equal(read_stack(path).data[key].compute(), views[key], strict=True)


@pytest.mark.parametrize("version", [2, 3])
def test_another_program_s_ome_zarr(version, views, either_way, tmp_path):
    group = zarr.create_group(path := tmp_path / "a.zarr", zarr_format=version)
    group.create_array("s0", data=views[None], chunks=(1, 2, 8, 8))
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 6, 2, 2]}]}
    image = {"multiscales": [{"axes": [{"name": "c"}, *axes], "datasets": [level]}]}
    group.attrs.update(image if version == 2 else {"ome": image})
    stack = read_stack(path)
    assert_array_equal(stack.data, views)
    assert (stack.pixel_size, stack.z_spacing, stack.pixel_unit) == (2, 6, "nanometer")


@pytest.mark.parametrize("odd", ["LEFT", "Left", "left.", "left .", "\uff4ceft"])
def test_a_marker_s_name_may_slip(odd, tmp_path):
    rows = [f"0,left,1,1\n1,{odd},2,2\n2,left,3,3", *(f"{j},a,5,5\n{j},A,6,6" for j in range(3))]
    (path := tmp_path / "a.csv").write_text("\n".join(["view,marker,x,y", *rows]))
    tracks = read_tracks(path)
    assert sorted(tracks.names) == ["A", "a", "left"]  # Names that meet in a view are two markers.
    assert np.isfinite(tracks.positions).all()
    assert repr(odd) in tracks.warnings[0]


def test_the_advice_on_a_bad_angle_can_be_followed(tmp_path):
    (path := tmp_path / "a.csv").write_text("view,angle_deg\n0,-60\n1,x\n2,60\n")
    with pytest.raises(PolytomoError, match=r"not a number\. Correct it\.$"):
        read_angles(path)


@pytest.mark.parametrize("text", ["=1+1", " @A1", "'-2", "a;=1+1", "a\t+1", 'a\n"=1'])
def test_no_cell_starts_a_formula_however_a_spreadsheet_splits_it(text):
    cells = as_text_cell(text).translate(str.maketrans("\t\n", ";;")).split(";")
    assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in cells)
    assert from_text_cell(as_text_cell(text)) == text
