"""Axes, angles and pixel size, from where DataExchange and NeXus put them."""

import re
from dataclasses import replace

import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack
from ..angles import MAX_RADIANS, to_degrees
from ..metadata import STILL_DEG, converted, with_angles, with_pixel_size, with_warning
from ..names import some_of
from .hdf5_file import Contents, Order, beside

AS_STORED = (0, 1, 2)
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


def axis_order(file: Contents, name: str) -> tuple[Order, tuple[str, ...]]:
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


def with_metadata(stack: Stack, file: Contents, images: str, is_view: Array) -> Stack:
    """Return the stack with the angles and pixel size that belong to the dataset `images`."""
    group = images.rpartition("/")[0]
    entry = group.partition("instrument/")[0] if "instrument/" in group else beside(group, "")
    stack = _with_angles(stack, file, images, entry, is_view)
    stack = _with_pixel_size(stack, file, images, entry)
    stack = _with_mask(stack, file, images, entry)
    if flips := _flips(file, images):
        stack = with_warning(
            stack,
            f"{file.path.name} says that the detector is turned or flipped ({some_of(flips)}). The "
            "images are used as stored, so the result may be the mirror image.",
        )
    return stack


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


def _is_exchange(images: str) -> bool:
    return re.fullmatch(r"exchange(_\d+)?/data", images) is not None


def _with_angles(stack: Stack, file: Contents, images: str, entry: str, is_view: Array) -> Stack:
    declared = [name for name in _axis_names(file, images) if _AXIS_WORDS[0].search(name.lower())]
    declared = [name for name in declared if not re.search("frame|view|proj|^z$", name.lower())]
    standard = [
        f"{_sample(file, entry)}/rotation_angle",
        *(beside(images, name) for name in (*declared, *ANGLE_NAMES)),
        *(f"{entry}data/{name}" for name in (*declared, "rotation_angle")),
    ]
    name = next((name for name in standard if file.peek(name) is not None), None)
    if name is None:
        if not (others := _look_alikes(file, entry, (len(is_view), is_view.sum()))):
            return stack
        if len(others) > 1:
            return with_warning(
                stack,
                f"{file.path.name} has no angles in a standard place, and {some_of(others)} could "
                "each be the rotation. Give the angles in a file.",
            )
        name = others[0]
        stack = with_warning(
            stack,
            f"{file.path.name} has no angles in a standard place. Check that /{name}, which was "
            "used, is the rotation stage.",
        )

    source, angles = f"/{name} in {file.path.name}", file.numbers(name)
    if angles is None:
        return with_warning(stack, f"Ignored {source}: it holds no list of angles.")
    angles = angles[is_view] if len(angles) == len(is_view) else angles
    unit = file.attribute(name, "units", "unit")
    if not unit and _is_exchange(images):
        unit = "deg"
        if 0 < abs(angles).max() <= MAX_RADIANS:
            stack = with_warning(
                stack,
                f"{source} has no unit, which in DataExchange means degrees, but stays within "
                f"±{abs(angles).max():.3g}. If those are radians, set its units to rad.",
            )
    try:
        return with_angles(stack, to_degrees(angles, unit), source)
    except PolytomoError as error:
        return with_warning(stack, f"Ignored {source}: {error}")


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


def _with_pixel_size(stack: Stack, file: Contents, images: str, entry: str) -> Stack:
    """ESRF's extensions give the size at the sample, which outranks the detector's own."""
    in_nexus = [
        f"{_sample(file, entry)}/x_pixel_size",
        beside(images, "x_magnified_pixel_size"),
        beside(images, "x_pixel_size"),
        f"{entry}instrument/detector/x_pixel_size",
    ]
    default = "m" if _is_exchange(images) else ""

    def length(name: str) -> tuple[float, str] | None:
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
            height = converted(down[0], down[1] or default or unit, unit)
            stack = with_pixel_size(stack, width, height, unit, source)
            at_sample = name in in_nexus[:2] or "actual" in last
            return replace(stack, pixel_at_axis=at_sample and stack.pixel_size is not None)
    return stack


def _with_mask(stack: Stack, file: Contents, images: str, entry: str) -> Stack:
    """Return the stack with the pixels that NXdetector's ``pixel_mask`` rejects."""
    detector = f"{entry}instrument/detector"
    places = (f"{detector}/pixel_mask", f"{detector}/detectorSpecific/pixel_mask")
    for name in (beside(images, "pixel_mask"), *places):
        mask = file.peek(name)
        if getattr(mask, "shape", None) == stack.frame and mask.dtype.kind in "biu":
            bad = mask[()].astype(np.uint32) & REJECTING_BITS != 0
            sources = {**stack.sources, "bad_pixels": f"/{name} in {file.path.name}"}
            return replace(stack, bad_pixels=bad, sources=sources) if bad.any() else stack
    return stack


def _flips(file: Contents, images: str) -> list[str]:
    """Return ESRF's records of a detector that does not see the sample upright."""
    turns = [name for name in file.names if name.startswith(beside(images, "transformations/"))]
    turns = [name for name in turns if file.attribute(name, "transformation_type") == "rotation"]
    values = {
        name: file.numbers(name)
        for name in (*turns, *(beside(images, f"{axis}_flipped") for axis in "xy"))
    }
    return [name.rpartition("/")[2] for name, v in values.items() if v is not None and v.any()]
