"""Adding what headers and neighbouring files say to a stack, with where it came from."""

from dataclasses import replace

import numpy as np

from ..core.base.arrays import Array
from ..core.data.stack import Stack

SQUARE_TOLERANCE = 1e-3  # Headers round the two sides of a square pixel differently.
SAME_ANGLE_DEG = 5.0  # Refined angles stay this near the stage angles; reordered ones do not.
_SPELLINGS = {
    "picometer": ("pm",),
    "angstrom": ("a", "å", "ångström"),
    "nanometer": ("nm",),
    "micrometer": ("um", "µm", "μm", "\\u00b5m", "micron"),
    "millimeter": ("mm",),
    "centimeter": ("cm",),
    "meter": ("m",),
}


def length_unit(text: str) -> str | None:
    """A unit of length as pint spells it, or None if `text` is not one."""
    word = text.strip().lower().removesuffix("s").replace("metre", "meter")
    return next((unit for unit, short in _SPELLINGS.items() if word in (unit, *short)), None)


def with_warning(stack: Stack, warning: str) -> Stack:
    """The stack with one more warning."""
    return replace(stack, warnings=(*stack.warnings, warning))


def with_pixel_size(stack: Stack, width: float, height: float, unit: str, source: str) -> Stack:
    """The stack with this pixel size, or with a warning that says why it is unusable."""
    known = length_unit(unit)
    if known is None or not 0 < width < np.inf:
        return with_warning(
            stack,
            f"Ignored the pixel size {width:g} {unit or '(no unit)'} in {source}: it is not a "
            "positive length. Lengths are in pixels until you set it.",
        )
    if abs(height - width) > SQUARE_TOLERANCE * width:
        stack = with_warning(
            stack,
            f"The pixels are {width:g} by {height:g} {known} in {source}, but are treated as "
            "square. Resample the images, or the result will be distorted.",
        )
    return replace(
        stack,
        pixel_size=float(f"{width:.7g}"),  # Headers hold single precision.
        pixel_unit=known,
        sources={**stack.sources, "pixel_size": source},
    )


def with_angles(stack: Stack, angles_deg: Array, source: str) -> Stack:
    """The stack with these nominal angles, or with a warning that says why they are unusable."""
    n_views = stack.data.shape[0]
    if angles_deg.shape != (n_views,):
        return with_warning(
            stack,
            f"Ignored the angles in {source}: there are {angles_deg.size} for {n_views} views. "
            "Give one angle for each view.",
        )
    if not np.isfinite(angles_deg).all():
        return with_warning(stack, f"Ignored the angles in {source}: some are not numbers.")
    if stack.angles_deg is not None and np.ptp(stack.angles_deg - angles_deg) > SAME_ANGLE_DEG:
        stack = with_warning(
            stack,
            f"The angles in {source} were used, but those in {stack.sources['angles_deg']} "
            "differ. Check that the views have not been reordered.",
        )
    return replace(
        stack, angles_deg=angles_deg.astype(float), sources={**stack.sources, "angles_deg": source}
    )
