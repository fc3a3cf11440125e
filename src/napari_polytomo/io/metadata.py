"""Gathering what headers and neighbouring files say of a stack, with where each fact came from."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..core import Array, Frame, PolytomoError, Remark, Stack

OWN_VOLUME, OWN_VIEWS = "napari-polytomo: tomogram", "napari-polytomo: views"  # In our headers.
SQUARE_TOLERANCE = 1e-3  # Headers round the two sides of a square pixel differently.
SAME_ANGLE_DEG = 5.0  # Refined angles stay this near the stage angles; reordered ones do not.
STILL_DEG = 0.01  # A stage at rest reads the same to within this.
_UNITS: dict[str, tuple[Any, ...]] = {  # Metres in each, and its other spellings.
    "picometer": (1e-12, "pm"),
    "angstrom": (1e-10, "a", "å", "ang", "ångström", "angström", "angstroem"),
    "nanometer": (1e-9, "nm"),
    "micrometer": (1e-6, "um", "µm", "μm", "micron"),
    "millimeter": (1e-3, "mm"),
    "centimeter": (1e-2, "cm"),
    "meter": (1.0, "m"),
}
Length = tuple[float, str]
"""A number and its unit, as a file spells it."""


class Draft(SimpleNamespace):
    """A `Stack` that is still being read. It has the same attributes, and they may be changed.

    A fact that cannot be used is not set, and leaves a warning that says why.
    """

    sources: dict[str, str]
    warnings: tuple[str, ...]
    files: tuple[Any, ...]
    z_spacing: float | None

    def __init__(self, data: Any, **known: Any) -> None:
        super().__init__(**vars(Stack(data, **known)))

    def finished(self) -> Stack:
        """Return the stack."""
        self.files = tuple(dict.fromkeys(self.files))
        return Stack(**vars(self))

    @property
    def frame(self) -> Frame:
        """(H, W)."""
        return Stack(self.data).frame

    def set(self, name: str, value: Any, source: str) -> None:
        """Set an attribute, and note where it came from."""
        setattr(self, name, value)
        self.sources = {**self.sources, name: source}

    def drop(self, name: str) -> None:
        """Undo `set`."""
        setattr(self, name, None)
        self.sources = {key: source for key, source in self.sources.items() if key != name}

    def warn(self, text: str) -> None:
        """Add a warning."""
        self.warnings += (text,)

    @contextmanager
    def optional(self, source: str = "") -> Iterator[None]:
        """Turn a refusal inside the block into a warning. Give `source` if it names none itself."""
        try:
            yield
        except PolytomoError as error:
            self.warn(f"Ignored {source}: {error}" if source else f"Ignored {error}")

    def set_pixel_size(self, source: str, across: Length, down: Length | None = None) -> None:
        """Set the pixel size from a pixel's width, and warn if its height differs."""
        (width, spelt), unit = across, length_unit(across[1])
        if unit is None or not 0 < width < np.inf:
            return self.warn(
                f"Ignored the pixel size {width:g} {spelt or '(no unit)'} in {source}: it is not a "
                "positive length. Lengths are in pixels until you set it."
            )
        if unit == "meter":  # Nobody reads a pixel size in metres.
            unit = "nanometer" if width < 1e-7 else "micrometer" if width < 1e-3 else "millimeter"
            width = converted(*across, unit)
        if np.isnan(height := converted(*(down or across), unit)):
            self.warn(
                f"The height of a pixel in {source} is not a length. It is taken to be square."
            )
        elif abs(height - width) > SQUARE_TOLERANCE * width:
            text = (
                f"The pixels are {width:g} by {height:g} {unit} in {source}, but are treated as "
                "square. Resample the images, or the result will be distorted."
            )
            self.warn(Remark("non-square-pixels", text))
        self.set("pixel_size", float(f"{width:.7g}"), source)  # Headers hold single precision.
        self.pixel_unit = unit

    def set_z_spacing(self, spacing: float, unit: str) -> None:
        """Take the images for slices this far apart, if that can be said in the pixels' unit."""
        if 0 < (spacing := abs(converted(spacing, unit, self.pixel_unit or ""))) < np.inf:
            self.z_spacing = float(f"{spacing:.7g}")

    def mark_as_volume(self, source: str) -> None:
        """Say that the images are certainly slices; of cubic voxels, if nothing else says."""
        self.set("z_spacing", self.z_spacing or self.pixel_size or 1.0, source)

    def set_angles(self, angles_deg: Array, source: str) -> None:
        """Set the nominal angles, and warn if they contradict those that they replace."""
        n_views, ignored = self.data.shape[0], f"Ignored the angles in {source}"
        if angles_deg.shape != (n_views,):
            return self.warn(
                f"{ignored}: there are {angles_deg.size} for {n_views} views. Give one angle for "
                "each view."
            )
        if not np.isfinite(angles_deg).all():
            return self.warn(f"{ignored}: some are not numbers.")
        if n_views > 1 and np.ptp(angles_deg) < STILL_DEG:
            return self.warn(
                f"{ignored}: every view is at {angles_deg[0]:.5g}°. If this is a tilt series, give "
                "its angles in a file."
            )
        if self.angles_deg is not None and np.ptp(self.angles_deg - angles_deg) > SAME_ANGLE_DEG:
            self.warn(
                f"The angles in {source} were used, but those in {self.sources['angles_deg']} "
                "differ. Check that the views have not been reordered."
            )
        self.set("angles_deg", angles_deg.astype(float), source)

    def set_axis(self, imod_deg: float | None, source: str) -> None:
        """Set the tilt-axis angle from IMOD's, if there is one, converted to the file's rows."""
        if imod_deg is not None and abs(imod_deg) <= 360:
            # Inverting the rows takes the direction (−sin, cos) to (−sin, −cos).
            axis_deg = 180 - imod_deg if self.rows_inverted else imod_deg
            self.set("axis_deg", round(180 - (180 - axis_deg) % 360, 4), source)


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
