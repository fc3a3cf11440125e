"""The tilt-axis angle that acquisition programs record, by the rules of IMOD's ``header``."""

import re
from dataclasses import replace

from ..core.data.stack import Stack

SAME_AXIS_DEG = 0.11  # Titles round the angle to a tenth of a degree.
_NUMBER = r"\s*=\s*([-+]?\d+\.?\d*)"
_SERIALEM_TITLE = re.compile(rf"Tilt axis (?:rotation )?angle{_NUMBER}", re.IGNORECASE)
_THERMO_TITLE = re.compile(rf"TiltAxisAngle{_NUMBER}")
_MOVED_TITLE = re.compile(r"newstack.*transformed|clip: *(flip(?!z)|rot)", re.IGNORECASE)


def axis_in_titles(titles: str, rotation_deg: float | None = None) -> float | None:
    """Return IMOD's tilt-axis angle from the titles of an MRC file or an .mdoc, if they fix it.

    Releases of Thermo Fisher's Tomography have meant three things by ``TiltAxisAngle``. Which one
    shows in how it relates to `rotation_deg`, the first section's ``RotationAngle``.
    """
    if found := _SERIALEM_TITLE.search(titles):
        return float(found[1])
    if rotation_deg is None or not (found := _THERMO_TITLE.search(titles)):
        return None
    stated = float(found[1])
    meanings = (
        (-90 - rotation_deg, rotation_deg),
        (rotation_deg - 90, stated),
        (90 - rotation_deg, -stated),
    )
    fitting = (axis for title, axis in meanings if abs(_wrapped(title - stated)) < SAME_AXIS_DEG)
    return next(fitting, None)


def were_moved(titles: str) -> bool:
    """Return whether IMOD has transformed the images, keeping the title with their old axis."""
    return bool(_MOVED_TITLE.search(titles))


def with_axis(stack: Stack, imod_deg: float | None, source: str) -> Stack:
    """Return the stack with IMOD's tilt-axis angle, if any, converted to its own row order."""
    if imod_deg is None or not abs(imod_deg) <= 360:
        return stack
    # Inverting the rows takes the direction (−sin, cos) to (−sin, −cos).
    axis_deg = _wrapped(180 - imod_deg if stack.rows_inverted else imod_deg)
    return replace(stack, axis_deg=axis_deg, sources={**stack.sources, "axis_deg": source})


def without_axis(stack: Stack) -> Stack:
    """Return the stack with no recorded axis."""
    sources = {name: text for name, text in stack.sources.items() if name != "axis_deg"}
    return replace(stack, axis_deg=None, sources=sources)


def _wrapped(angle_deg: float) -> float:
    return round(180 - (180 - angle_deg) % 360, 4)
