"""HDF5 in the DataExchange and NeXus layouts, or with one 3D dataset."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core import Array, Frame, PolytomoError
from ...core.base.limits import MAX_VIEWS
from ..angles import MAX_RADIANS, to_degrees
from ..faults import COPY_AGAIN, choose_series
from ..metadata import STILL_DEG, Draft, Length
from ..names import some_of
from .fields import FIELDS, field_named, set_field
from .hdf5_file import Contents, Order, beside, load_frames, open_hdf5
from .pixels import stack_shape

KIND = "an HDF5 file"
ALIGNMENT, PROJECTION, FLAT, DARK, INVALID = -1, 0, 1, 2, 3  # NXtomo's keys; the first is ESRF's.
KEY_NAMES = ("image_key_control", "image_key")  # ESRF's keeps alignment frames apart.
_KEYS = re.compile(r"(^|/)image_?key(_control)?(/value|/data)?$", re.IGNORECASE)
FIELD_KEYS = {"flat": FLAT, "dark": DARK}
AS_STORED = (0, 1, 2)
EXCHANGE_DATA = re.compile(r"exchange(_\d+)?/data")
ANGLE_NAMES = ("rotation_angle", "theta", "angles", "angle")
EXCHANGE_PIXEL_SIZES = (
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
)
MAX_PIXEL_METRES = 0.01  # Some beamlines write micrometres and no unit, against the standard.
REJECTING_BITS = 0xFFFF  # A pixel mask's higher bits only tag a pixel.
_AXIS_WORDS = (
    re.compile(r"theta|angle|rot|omega|phi|tilt|proj|view|frame|^z$"),
    re.compile(r"^(y|rows?)($|_)|_y$"),
    re.compile(r"^(x|col(umn)?s?)($|_)|_x$"),
)
_OTHER_ANGLES = re.compile(r"mono|crystal|mirror|analy[sz]er|two_?theta|2theta|defaults|source")


def holds_views(path: Path) -> bool:
    """Return whether the file follows a layout for tomography, or has a fault worth reporting."""
    try:
        with open_hdf5(path) as file:
            return bool(_standard_stacks(file))
    except PolytomoError:
        return True


def read(path: Path, series: str | None = None) -> Draft:
    """Return the projections, with their flats, darks, angles and pixel size."""
    with open_hdf5(path) as file:
        name = _find_images(file, series)
        images = file.peek(name)
        order, warnings = _axis_order(file, name)
        shape = stack_shape([images.shape[axis] for axis in order])
        file.require_stored(name)
        keys = _frame_keys(file, name, shape[0])
        frames = np.flatnonzero(keys == PROJECTION)
        if not len(frames):
            raise PolytomoError("its image_key marks no frame as a projection. Give the scan.")
        draft = Draft(load_frames(file, name, order, frames), warnings=warnings)
        if unknown := np.count_nonzero((keys < ALIGNMENT) | (keys > INVALID)):
            draft.warn(f"Skipped {unknown} frames with an unknown image_key.")

        for field in FIELDS:
            if len(keyed := np.flatnonzero(keys == FIELD_KEYS[field])):
                source = f"{len(keyed)} frames with image_key {FIELD_KEYS[field]} in {path.name}"
                set_field(draft, field, [load_frames(file, name, order, keyed)], source)
            else:
                _add_field_beside(draft, field, file, name, order)
        group = name.rpartition("/")[0]
        entry = group.partition("instrument/")[0] if "instrument/" in group else beside(group, "")
        _add_angles(draft, file, name, entry, keys == PROJECTION)
        _add_pixel_size(draft, file, name, entry)
        _add_mask(draft, file, name, entry)
        _warn_of_flips(draft, file, name)
        draft.files += tuple(file.files)
        return draft


def _standard_stacks(file: Contents) -> list[str]:
    """Return where DataExchange and NXtomo keep projections, a detector's own group first."""
    keyed = [beside(name, "data") for name in file.names if name.rpartition("/")[2] in KEY_NAMES]
    exchanged = [name for name in file.names if EXCHANGE_DATA.fullmatch(name)]
    found = [name for name in dict.fromkeys(exchanged + keyed) if name in file.names]
    return sorted(found, key=lambda name: "instrument/" not in name)


def _find_images(file: Contents, series: str | None) -> str:
    standard = _standard_stacks(file)
    candidates = standard or [name for name in file.names if not _is_field(name)]
    if names := file.distinct(sorted(candidates, key=lambda name: "instrument/" not in name), (3,)):
        # The others are derived from these, or views of them.
        raw = [name for name in names if re.search("^exchange/|instrument/.*data$", name)]
        return choose_series(names, series, file.path.name, raw)
    for name in standard:
        if isinstance(link := file.root.get(name, getlink=True), h5py.ExternalLink):
            raise PolytomoError(
                f"its images are in {link.filename}, which is missing or lacks them. Copy that "
                "file along with this one."
            )
    raise PolytomoError(
        "it holds no images: there is no 3D dataset"
        + (f", and /{standard[0]} is only a placeholder" if standard else "")
        + ". Give the file with the projections."
    )


def _is_field(name: str) -> bool:
    return name.endswith(("_white", "_dark")) or field_named(name.rpartition("/")[2]) is not None


def _frame_keys(file: Contents, images: str, n_frames: int) -> Array:
    for name in (beside(images, key) for key in KEY_NAMES):
        if name in file.names:
            if (keys := file.numbers(name)) is None or keys.shape != (n_frames,):
                raise PolytomoError(
                    f"/{name} does not give one key for each of the {n_frames} frames, so flats "
                    f"and darks cannot be told from projections. {COPY_AGAIN}"
                )
            return keys
    # Some beamlines record the keys as a device of their own, elsewhere in the entry.
    entry = images[: images.find("/") + 1]
    named = [name for name in file.names if name.startswith(entry) and _KEYS.search(name)]
    for name in sorted(named, key=lambda name: "control" not in name):
        if (keys := file.numbers(name)) is not None and keys.shape == (n_frames,):
            return keys
    return np.full(n_frames, PROJECTION)


def _add_field_beside(draft: Draft, field: str, file: Contents, images: str, order: Order) -> None:
    """Set the field to the mean of the datasets beside `images` that are named for it."""
    parts = {}
    for name in file.names:
        last = name.rpartition("/")[2]
        if name == beside(images, last) != images and field_named(last) == field:
            with draft.optional(f"/{name} in {file.path.name}"):
                parts[f"/{name}"] = _field_frames(file, name, order, draft.frame)
    if parts:
        set_field(draft, field, list(parts.values()), f"{', '.join(parts)} in {file.path.name}")


def _field_frames(file: Contents, name: str, order_of_views: Order, frame: Frame) -> Any:
    fields = file.require_stored(name)
    if fields.shape == frame:
        return load_frames(file, name, (0, 1))
    if fields.ndim == 3:
        declared = "axes" in fields.attrs
        for order in [_axis_order(file, name)[0]] if declared else [AS_STORED, order_of_views]:
            count, *sides = (fields.shape[axis] for axis in order)
            if tuple(sides) == frame and 0 < count <= MAX_VIEWS:
                return load_frames(file, name, order)
    raise PolytomoError("it is not the size of a view.")


def _axis_order(file: Contents, name: str) -> tuple[Order, tuple[str, ...]]:
    """Return the order that the ``axes`` attribute declares, and a warning if it is unclear."""
    names = _axis_names(file, name)
    if set(names) <= {"", "."}:
        return AS_STORED, ()
    places = [[i for i, n in enumerate(names) if word.search(n.lower())] for word in _AXIS_WORDS]
    known = [found[0] if len(found) == 1 else None for found in places]
    rest = [axis for axis in AS_STORED if axis not in known]
    order = tuple(rest.pop(0) if axis is None else axis for axis in known)
    if len(names) <= 3 and sorted(order) == [0, 1, 2] and known[0] is not None:
        return order, ()
    if len(names) != 3 or sorted(order) != [0, 1, 2]:
        order = AS_STORED
    return order, (
        f"The axes of /{name} in {file.path.name} are {':'.join(names)}, and none is clearly the "
        f"rotation. Axis {order[0]} was taken as the views.",
    )


def _axis_names(file: Contents, name: str) -> list[str]:
    """Return the axes of the dataset, or of an NXdata group whose signal it is."""
    text, dataset = file.attribute(name, "axes"), file.peek(name)
    entry = name.partition("/")[0]
    groups = [name.rpartition("/")[0], *(n for n in file.names if beside(n, "") == f"{entry}/")]
    for group in groups:
        if not text and (axes := file.attribute(group, "axes")):
            signal = file.peek(f"{group}/{file.attribute(group, 'signal') or 'data'}")
            text = axes if signal == dataset else ""
    return [part.strip("[]'\" ") for part in re.split("[:,]", text)]


def _sample(file: Contents, entry: str) -> str:
    """Return the entry's sample, which NeXus knows by its class and not by its name."""
    groups = [name for name in file.names if beside(name, "") == entry]
    samples = [name for name in groups if file.attribute(name, "NX_class") == "NXsample"]
    return samples[0] if len(samples) == 1 else f"{entry}sample"


def _add_angles(draft: Draft, file: Contents, images: str, entry: str, is_view: Array) -> None:
    declared = [name for name in _axis_names(file, images) if _AXIS_WORDS[0].search(name.lower())]
    declared = [name for name in declared if not re.search("frame|view|proj|^z$", name.lower())]
    standard = [
        f"{_sample(file, entry)}/rotation_angle",
        *(beside(images, name) for name in (*declared, *ANGLE_NAMES)),
        *(f"{entry}data/{name}" for name in (*declared, "rotation_angle")),
    ]
    name = next((name for name in standard if file.peek(name) is not None), None)
    if name is None:
        others = _look_alikes(file, entry, (len(is_view), is_view.sum()))
        lack = f"{file.path.name} has no angles in a standard place"
        if len(others) > 1:
            draft.warn(
                f"{lack}, and {some_of(others)} could each be the rotation. Give the angles in a "
                "file."
            )
        if len(others) != 1:
            return
        name = others[0]
        draft.warn(f"{lack}. Check that /{name}, which was used, is the rotation stage.")

    source, angles = f"/{name} in {file.path.name}", file.numbers(name)
    if angles is None:
        return draft.warn(f"Ignored {source}: it holds no list of angles.")
    angles = angles[is_view] if len(angles) == len(is_view) else angles
    unit = file.attribute(name, "units", "unit")
    if not unit and EXCHANGE_DATA.fullmatch(images):
        unit = "deg"
        if 0 < abs(angles).max() <= MAX_RADIANS:
            draft.warn(
                f"{source} has no unit, which in DataExchange means degrees, but stays within "
                f"±{abs(angles).max():.3g}. If those are radians, set its units to rad."
            )
    with draft.optional(source):
        draft.set_angles(to_degrees(angles, unit), source)


def _look_alikes(file: Contents, entry: str, counts: tuple[int, int]) -> list[str]:
    """Return a beamline's own names for a stage, such as gts_theta; one for each motion."""
    found: dict[str, Array] = {}
    for name in sorted(file.names, key=lambda name: name.endswith("_set")):  # Readings first.
        lower = name.lower().removeprefix(entry.lower())
        is_stage = "theta" in lower and lower.endswith(("value", "value_set"))
        if not name.startswith(entry) or _OTHER_ANGLES.search(lower):
            continue
        values = file.numbers(name) if is_stage or lower.split("/")[-1] in ANGLE_NAMES else None
        if values is None or len(values) not in counts or not np.ptp(values) > STILL_DEG:
            continue
        same = (len(v) == len(values) and np.allclose(v, values, atol=0.5) for v in found.values())
        if not any(same):
            found[name] = values
    return list(found)


def _add_pixel_size(draft: Draft, file: Contents, images: str, entry: str) -> None:
    """Add the size at the sample, as ESRF's extensions give it, or else the detector's own."""
    in_nexus = [
        f"{_sample(file, entry)}/x_pixel_size",
        beside(images, "x_magnified_pixel_size"),
        beside(images, "x_pixel_size"),
        f"{entry}instrument/detector/x_pixel_size",
    ]
    default = "m" if EXCHANGE_DATA.fullmatch(images) else ""

    def length(name: str) -> Length | None:
        values = file.numbers(name)
        if values is None or np.ptp(values.astype(float)) != 0 or not values[0]:
            return None
        return float(values[0]), file.attribute(name, "units", "unit")

    for name in (*in_nexus, *EXCHANGE_PIXEL_SIZES):
        if across := length(name):
            group, _, last = name.rpartition("/")
            down = length(f"{group}/{re.sub('^x|x$', 'y', last)}") or across
            width, source = across[0], f"/{name} in {file.path.name}"
            unit = across[1] or (default if width < MAX_PIXEL_METRES else "")
            draft.set_pixel_size(source, (width, unit), (down[0], down[1] or default or unit))
            at_sample = name in in_nexus[:2] or "actual" in last
            draft.pixel_at_axis = at_sample and draft.pixel_size is not None
            return


def _add_mask(draft: Draft, file: Contents, images: str, entry: str) -> None:
    """Add the pixels that NXdetector's ``pixel_mask`` rejects."""
    detector = f"{entry}instrument/detector"
    places = (f"{detector}/pixel_mask", f"{detector}/detectorSpecific/pixel_mask")
    for name in (beside(images, "pixel_mask"), *places):
        mask = file.peek(name)
        if getattr(mask, "shape", None) == draft.frame and mask.dtype.kind in "biu":
            if (bad := mask[()].astype(np.uint32) & REJECTING_BITS != 0).any():
                draft.set("bad_pixels", bad, f"/{name} in {file.path.name}")
            return


def _warn_of_flips(draft: Draft, file: Contents, images: str) -> None:
    """Warn of ESRF's records of a detector that does not see the sample upright."""
    turns = [name for name in file.names if name.startswith(beside(images, "transformations/"))]
    turns = [name for name in turns if file.attribute(name, "transformation_type") == "rotation"]
    records = [*turns, *(beside(images, f"{axis}_flipped") for axis in "xy")]
    if flips := [name.rpartition("/")[2] for name in records if np.any(file.numbers(name))]:
        draft.warn(
            f"{file.path.name} says that the detector is turned or flipped ({some_of(flips)}). The "
            "images are used as stored, so the result may be the mirror image."
        )
