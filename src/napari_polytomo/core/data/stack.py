"""A stack of projections with what is known about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError
from ..base.limits import MAX_PIXELS_PER_VIEW, MAX_VIEWS

MIN_VIEWS = 3  # Theorem 1: two parallel views leave the angle between them free.
ANGLE_USES = ("refine", "fixed", "ignore")  # The stage's angles are a prior, held, or unused.


@dataclass(frozen=True, eq=False)
class Stack:
    """Projections and their metadata.

    Attributes
    ----------
    data : (J, H, W) array-like
        May be lazy; read it a view at a time.
    angles_deg : (J,) array or None
        Nominal stage angles.
    pixel_size, pixel_unit
        The side of a pixel, and its unit as pint spells it. For a cone beam whose
        magnification is known, this is at the rotation axis.
    flat, dark : (H, W) array or None
        Mean flat and dark field.
    sources
        Where ``angles_deg``, ``pixel_size``, ``flat`` and ``dark`` came from, by those names.
    warnings
        What the reader skipped or doubted.
    rows_inverted
        Whether IMOD turns this file's rows upside down on reading it. `data` is in file order.
    source_distance : float or None
        From a cone beam's source to the axis, in pixels at the axis, as the scanner recorded it.
    z_spacing : float or None
        In `pixel_unit`, if the file describes slices of a volume and not views.
    files
        Every file that was read for it. No output may replace one of them.
    axis_deg : float or None
        The recorded direction of the tilt axis, as .mdoc files and IMOD give it: the axis points
        along (−sin, cos) of this angle in (column, row), and `angles_deg` turn about it.
    bad_pixels : (H, W) booleans or None
        The pixels that the detector flags as unusable.
    pixel_at_axis
        Whether `pixel_size` is known to be that at the rotation axis.
    """

    data: Any
    angles_deg: Array | None = None
    pixel_size: float | None = None
    pixel_unit: str | None = None
    flat: Array | None = None
    dark: Array | None = None
    sources: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    rows_inverted: bool = False
    source_distance: float | None = None
    z_spacing: float | None = None
    files: tuple[PathLike[str], ...] = ()
    axis_deg: float | None = None
    bad_pixels: Array | None = None
    pixel_at_axis: bool = False

    @property
    def frame(self) -> Frame:
        """(H, W)."""
        return int(self.data.shape[-2]), int(self.data.shape[-1])

    @property
    def inherited(self) -> dict[str, Any]:
        """The fields that a result takes over from its stack."""
        names = ("pixel_size", "pixel_unit", "rows_inverted", "files")
        return {name: getattr(self, name) for name in names}


def as_stack(images: Any) -> Stack:
    """Coerce a caller's input to a `Stack` of three or more real images, reading no pixels."""
    stack = images if isinstance(images, Stack) else Stack(images)
    data = stack.data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise PolytomoError("Expected images, got a path. Open it with read_stack(path) first.")
    if not (hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype)):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise PolytomoError("The views differ in size. Crop or pad them to one.") from error
    shape = tuple(data.shape)
    if data.dtype.kind not in "buif":
        raise PolytomoError(f"Expected real pixel values, got {data.dtype}. Convert them first.")
    if len(shape) == 2 or (len(shape) == 3 and shape[0] == 1):
        raise PolytomoError(
            f"This is a single image of shape {shape}. Give a stack of {MIN_VIEWS} or more views "
            "from different directions, or use the 2D reconstruction if it is a sinogram."
        )
    if len(shape) != 3 or 0 in shape[1:]:
        raise PolytomoError(
            f"Expected a stack of shape (views, rows, columns), got {shape}. "
            "Select one channel and time point."
        )
    if shape[2] in (3, 4) and shape[1] > 4:
        raise PolytomoError(
            f"Shape {shape} is a colour image. Give a grey stack of shape (views, rows, columns)."
        )
    if shape[0] < MIN_VIEWS:
        raise PolytomoError(
            f"The stack has {shape[0]} views and {MIN_VIEWS} are needed. "
            "Add views from other directions."
        )
    require_within_limits(shape)
    return replace(stack, data=data, axis_deg=checked_axis(stack.axis_deg))


def require_within_limits(shape: tuple[int, ...]) -> None:
    """Refuse a (J, H, W) shape that is past the limits."""
    if shape[0] > MAX_VIEWS or shape[1] * shape[2] > MAX_PIXELS_PER_VIEW:
        raise PolytomoError(
            f"The shape {shape} is past the limit of {MAX_VIEWS:,} views of "
            f"{MAX_PIXELS_PER_VIEW:,} pixels. Bin, crop or split the stack."
        )


def require_angle_use(angles: object) -> None:
    """Refuse an unknown way to use the stage's angles."""
    if not isinstance(angles, str) or angles not in ANGLE_USES:
        raise PolytomoError(
            f"angles must be one of {', '.join(map(repr, ANGLE_USES))}; got {angles!r}. "
            "The angles themselves go in Stack(images, angles_deg)."
        )


def checked_axis(axis_deg: Any) -> float | None:
    """Return a recorded tilt-axis angle as a float, or None if there is none."""
    if axis_deg is not None and not (isinstance(axis_deg, Real) and np.isfinite(float(axis_deg))):
        raise PolytomoError(f"axis_deg must be one finite angle, or None; got {axis_deg!r}.")
    return None if axis_deg is None else float(axis_deg)


def spread_views(count: int, most: int) -> Array:
    """Return the indices of up to `most` of `count` views, evenly spread from first to last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
