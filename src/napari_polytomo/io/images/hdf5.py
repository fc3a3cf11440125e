"""HDF5 in the DataExchange and NeXus layouts, or with one 3D dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.base.limits import MAX_VIEWS
from ...core.data.stack import Stack
from ..angles import to_degrees
from ..faults import COPY_AGAIN, reading
from ..metadata import with_angles, with_pixel_size, with_warning
from .pixels import load_views, mean_view, stack_shape

KIND = "an HDF5 file"
PROJECTION, FLAT, DARK = 0, 1, 2  # NXtomo's image_key; 3 marks a frame to leave out.
EXCHANGE_FIELDS = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}
EXCHANGE_PIXEL_SIZES = (
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
)
ANGLE_NAMES = ("rotation_angle", "theta", "angle")


def holds_views(path: Path) -> bool:
    """Whether the file follows a layout for tomography, or has a fault worth reporting."""
    try:
        with _open(path) as file:
            names = _link_names(file)
    except PolytomoError:
        return True
    return "exchange/data" in names or any(name.endswith("/image_key") for name in names)


def read(path: Path) -> Stack:
    """The projections, with their flats, darks, angles and pixel size."""
    with _open(path) as file:
        names = _link_names(file)
        name = _find_images(file, names)
        images, group = file[name], name.rpartition("/")[0]
        axes = _text(images.attrs.get("axes", "")).split(":")
        view_axis = axes.index("theta") if "theta" in axes else 0  # 1 in sinogram order.
        sizes = list(images.shape)
        shape = stack_shape([sizes.pop(view_axis), *sizes])
        _require_stored(images, name)

        keys = _per_view(file, f"{group}/image_key", shape[0])
        if keys is None and f"{group}/image_key" in names:
            raise PolytomoError(
                f"/{group}/image_key does not give one key for each of the {shape[0]} frames, so "
                f"flats and darks cannot be told from projections. {COPY_AGAIN}"
            )
        keys = np.full(shape[0], PROJECTION) if keys is None else keys
        frames = np.flatnonzero(keys == PROJECTION)
        if not len(frames):
            raise PolytomoError("its image_key marks no frame as a projection. Give the scan.")
        read_frames = partial(_read_frames, path, name, view_axis)
        read_views = partial(_read_chosen, read_frames, frames)
        stack = Stack(load_views(read_views, (len(frames), *shape[1:]), images.dtype))

        for field, key in (("flat", FLAT), ("dark", DARK)):
            mean: Any = None
            if (keys == key).any():
                mean = mean_view(read_frames, np.flatnonzero(keys == key).tolist())
                source = f"{(keys == key).sum()} frames with image_key {key} in {path.name}"
            elif isinstance(fields := _get(file, EXCHANGE_FIELDS[field]), h5py.Dataset):
                source = f"/{EXCHANGE_FIELDS[field]} in {path.name}"
                mean = _mean_field(fields, view_axis, stack)
                if mean is None:
                    stack = with_warning(stack, f"Ignored {source}: it is not the size of a view.")
            if mean is not None:
                stack = replace(stack, sources={**stack.sources, field: source}, **{field: mean})
        stack = _with_angles(stack, file, names, keys, path)
        return _with_pixel_size(stack, file, group, path)


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path)
    except OSError as error:
        if "truncated file" in str(error):
            raise PolytomoError(f"the file is truncated. {COPY_AGAIN}") from error
        if "unable to lock" in str(error):
            raise PolytomoError("another program is writing it. Wait, or close that.") from error
        raise


def _link_names(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.id.links.visit(lambda name: names.append(name.decode(errors="replace")))
    return names


def _get(file: h5py.File, name: str) -> Any:
    """The object at `name`, or None if it is absent or a link to nothing."""
    try:
        return file.get(name)
    except (OSError, RuntimeError):
        return None


def _find_images(file: h5py.File, names: list[str]) -> str:
    keyed = [name.removesuffix("image_key") + "data" for name in names if "/image_key" in name]
    expected = [name for name in ["exchange/data", *keyed] if name in names]
    # A detector's own group also has the pixel size.
    expected.sort(key=lambda name: "instrument" not in name)
    found: dict[Any, str] = {}
    for name in expected or names:
        if len(getattr(dataset := _get(file, name), "shape", None) or ()) == 3:
            found.setdefault(dataset, name)
    if len(found) > 1:
        raise PolytomoError(
            f"it holds several stacks ({', '.join(list(found.values())[:4])}). Open the one you "
            "want with h5py and pass that dataset, or save it in a file of its own."
        )
    if found:
        return next(iter(found.values()))
    for name in expected:
        if isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
            raise PolytomoError(
                f"its images are in {link.filename}, which is missing or lacks them. Copy that "
                "file along with this one."
            )
    raise PolytomoError(
        "it holds no images: there is no 3D dataset"
        + (f", and /{expected[0]} is only a placeholder" if expected else "")
        + ". Give the file with the projections."
    )


def _require_stored(images: h5py.Dataset, name: str) -> None:
    """HDF5 would make up zeros for pixels that were never written."""
    if images.is_virtual:
        folder = Path(images.file.filename).parent
        for source in images.virtual_sources():
            if source.file_name != "." and not (folder / source.file_name).exists():
                raise PolytomoError(
                    f"its images are in {source.file_name}, which is missing. Copy that file "
                    "along with this one."
                )
    elif not images.external:
        if images.chunks:
            needed = np.prod(-(-np.array(images.shape) // images.chunks))
            complete = images.id.get_num_chunks() >= needed
        else:
            complete = images.id.get_storage_size() > 0
        if not complete:
            raise PolytomoError(
                f"/{name} claims shape {images.shape}, but not all of it was written. The scan "
                "may have been aborted; save the views that were recorded in a new file."
            )


def _per_view(file: h5py.File, name: str, n_frames: int) -> Array | None:
    dataset = _get(file, name)
    usable = getattr(dataset, "shape", None) == (n_frames,) and dataset.dtype.kind in "uif"
    return dataset[()] if usable else None


def _mean_field(fields: h5py.Dataset, view_axis: int, stack: Stack) -> Array | None:
    if fields.shape == stack.frame:
        return fields[()].astype(float)
    sizes = list(fields.shape or ())
    count = sizes.pop(view_axis) if len(sizes) == 3 else 0
    if tuple(sizes) != stack.frame or not 0 < count <= MAX_VIEWS:
        return None
    here = Path(fields.file.filename)
    return mean_view(partial(_read_frames, here, fields.name, view_axis), range(count))


def _angle_names(names: list[str]) -> Iterator[str]:
    """Standard names first, then a beamline's own, such as a stage called gts_theta."""
    yield from (name for name in names if name.rpartition("/")[2] in ANGLE_NAMES)
    for name in names:
        if "theta" in name.lower() and name.endswith(("value", "value_set")):
            yield name


def _with_angles(stack: Stack, file: h5py.File, names: list[str], keys: Array, path: Path) -> Stack:
    faults = []
    for name in _angle_names(names):
        dataset, source = _get(file, name), f"/{name} in {path.name}"
        if getattr(dataset, "ndim", 0) != 1 or dataset.dtype.kind not in "uif":
            continue
        if dataset.size not in (len(keys), stack.data.shape[0]):
            faults.append(f"Ignored {source}: {dataset.size} angles for {len(keys)} frames.")
            continue
        angles = dataset[()][keys == PROJECTION] if dataset.size == len(keys) else dataset[()]
        try:
            return with_angles(stack, to_degrees(angles, _units(dataset) or None), source)
        except PolytomoError as error:
            faults.append(f"Ignored {source}: {error}")
    return with_warning(stack, faults[0]) if faults else stack


def _with_pixel_size(stack: Stack, file: h5py.File, group: str, path: Path) -> Stack:
    def number(name: str) -> float | None:
        dataset = _get(file, name)
        usable = getattr(dataset, "size", 0) == 1 and dataset.dtype.kind in "uif"
        return float(np.ravel(dataset[()])[0]) if usable else None

    for name in (f"{group}/x_pixel_size", *EXCHANGE_PIXEL_SIZES):
        if width := number(name):
            height = number(name.replace("x_pixel", "y_pixel").replace("size_x", "size_y"))
            source = f"/{name} in {path.name}"
            return with_pixel_size(stack, width, height or width, _units(file[name]), source)
    return stack


def _units(dataset: h5py.Dataset) -> str:
    return _text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))


def _text(attribute: Any) -> str:
    values = np.ravel(attribute).tolist()
    return ":".join(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)


def _read_chosen(read_frames: Any, frames: Array, indices: Sequence[int]) -> Array:
    return read_frames(frames[list(indices)].tolist())


def _read_frames(path: Path, name: str, view_axis: int, indices: Sequence[int]) -> Array:
    with reading(path, KIND), h5py.File(path) as file:
        images = file[name]
        pipeline = images.id.get_create_plist()
        for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise PolytomoError(
                    f"it is compressed with HDF5 filter {code}. Install hdf5plugin and set "
                    "HDF5_PLUGIN_PATH to its plugins, or repack the file with gzip."
                )
        # Runs of frames are read at once, so that a chunk is unpacked once.
        runs = np.split(np.array(indices), np.flatnonzero(np.diff(indices) != 1) + 1)
        before = (slice(None),) * view_axis
        blocks = [images[(*before, slice(run[0], run[-1] + 1))] for run in runs]
        return np.concatenate([np.moveaxis(block, view_axis, 0) for block in blocks])
