"""Adding what headers and neighbouring files say to a stack, with where it came from."""

import re
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ..core.base.arrays import Array
from ..core.data.remark import Remark
from ..core.data.stack import Stack

OWN_VOLUME, OWN_VIEWS = "napari-polytomo: tomogram", "napari-polytomo: views"  # In our headers.
SQUARE_TOLERANCE = 1e-3  # Headers round the two sides of a square pixel differently.
SAME_ANGLE_DEG = 5.0  # Refined angles stay this near the stage angles; reordered ones do not.
STILL_DEG = 0.01  # A stage at rest reads the same to within this.
# Not "darkfield", which as often names a kind of contrast.
_FIELD_NAME = r"(?:data_)?(flat|flat_?field|white|dark)s?(?:_(?:pre|post|before|after))?"
_UNITS: dict[str, tuple[Any, ...]] = {  # Metres in each, and its other spellings.
    "picometer": (1e-12, "pm"),
    "angstrom": (1e-10, "a", "å", "ang", "ångström", "angström", "angstroem"),
    "nanometer": (1e-9, "nm"),
    "micrometer": (1e-6, "um", "µm", "μm", "micron"),
    "millimeter": (1e-3, "mm"),
    "centimeter": (1e-2, "cm"),
    "meter": (1.0, "m"),
}


def length_unit(text: str) -> str | None:
    """Return a unit of length as pint spells it, or None if `text` is not one."""
    # ImageJ escapes letters beyond ASCII.
    word = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), text)
    word = re.sub(r"(?<=...)s$", "", word.strip().lower()).replace("metre", "meter")
    return next((unit for unit, short in _UNITS.items() if word in (unit, *short)), None)


def converted(length: float, unit: str, to: str) -> float:
    """Return `length` in another unit, or NaN if either is not a unit of length."""
    old, new = length_unit(unit), length_unit(to)
    return length * _UNITS[old][0] / _UNITS[new][0] if old and new else np.nan


def in_angstroms(length: float | None, unit: str | None) -> float | None:
    """Return a length in ångströms, or None if its unit is no length."""
    if length is None or unit is None:
        return None
    if length_unit(unit):
        return float(f"{converted(length, unit, 'angstrom'):.15g}")
    import pint  # Slow to start, so only for the rarer units.

    try:
        return float(pint.get_application_registry().Quantity(length, unit).m_as("angstrom"))
    except pint.PintError:
        return None


def with_files(stack: Stack, *paths: PathLike[str]) -> Stack:
    """Return the stack, noting that these files were read for it."""
    return replace(stack, files=tuple(dict.fromkeys((*stack.files, *paths))))


def field_named(name: str) -> str | None:
    """Return the field, "flat" or "dark", that an array of this name in a file holds; or None."""
    found = re.fullmatch(_FIELD_NAME, name.lower())
    return None if found is None else "dark" if found[1] == "dark" else "flat"


def with_warning(stack: Stack, warning: str) -> Stack:
    """Return the stack with one more warning."""
    return replace(stack, warnings=(*stack.warnings, warning))


def with_pixel_size(stack: Stack, width: float, height: float, unit: str, source: str) -> Stack:
    """Return the stack with this pixel size, or with a warning that says why it is unusable."""
    known = length_unit(unit)
    if known is None or not 0 < width < np.inf:
        return with_warning(
            stack,
            f"Ignored the pixel size {width:g} {unit or '(no unit)'} in {source}: it is not a "
            "positive length. Lengths are in pixels until you set it.",
        )
    if known == "meter":  # Nobody reads a pixel size in metres.
        known = "nanometer" if width < 1e-7 else "micrometer" if width < 1e-3 else "millimeter"
        width, height = converted(width, "m", known), converted(height, "m", known)
    if np.isnan(height):
        stack = with_warning(
            stack, f"The height of a pixel in {source} is not a length. It is taken to be square."
        )
    elif abs(height - width) > SQUARE_TOLERANCE * width:
        stack = with_warning(
            stack,
            Remark(
                "non-square-pixels",
                f"The pixels are {width:g} by {height:g} {known} in {source}, but are treated as "
                "square. Resample the images, or the result will be distorted.",
            ),
        )
    return replace(
        stack,
        pixel_size=float(f"{width:.7g}"),  # Headers hold single precision.
        pixel_unit=known,
        sources={**stack.sources, "pixel_size": source},
    )


def with_z_spacing(stack: Stack, spacing: float, unit: str) -> Stack:
    """Return the stack as slices this far apart, if that can be said in the unit of its pixels."""
    spacing = abs(converted(spacing, unit, stack.pixel_unit or ""))
    return replace(stack, z_spacing=float(f"{spacing:.7g}")) if 0 < spacing < np.inf else stack


def as_volume(stack: Stack, source: str) -> Stack:
    """Return the stack as slices that are certainly no views; cubic voxels if nothing else says."""
    spacing = stack.z_spacing or stack.pixel_size or 1.0
    return replace(stack, z_spacing=spacing, sources={**stack.sources, "z_spacing": source})


def unusable_angles(angles_deg: Array, n_views: int, source: str) -> str | None:
    """Return the warning with which these nominal angles are ignored, or None if they will do."""
    if angles_deg.shape != (n_views,):
        why = f"there are {angles_deg.size} for {n_views} views. Give one angle for each view."
    elif not np.isfinite(angles_deg).all():
        why = "some are not numbers."
    elif n_views > 1 and np.ptp(angles_deg) < STILL_DEG:
        why = (
            f"every view is at {angles_deg[0]:.5g}°. If this is a tilt series, give its angles in "
            "a file."
        )
    else:
        return None
    return f"Ignored the angles in {source}: {why}"


def with_angles(stack: Stack, angles_deg: Array, source: str) -> Stack:
    """Return the stack with these nominal angles, or with a warning of why they are unusable."""
    if warning := unusable_angles(angles_deg, stack.data.shape[0], source):
        return with_warning(stack, warning)
    if stack.angles_deg is not None and np.ptp(stack.angles_deg - angles_deg) > SAME_ANGLE_DEG:
        stack = with_warning(
            stack,
            f"The angles in {source} were used, but those in {stack.sources['angles_deg']} "
            "differ. Check that the views have not been reordered.",
        )
    return replace(
        stack, angles_deg=angles_deg.astype(float), sources={**stack.sources, "angles_deg": source}
    )
