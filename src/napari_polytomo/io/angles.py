"""Nominal angles from .tlt, .rawtlt, .mdoc and tables."""

import re
from pathlib import Path

import numpy as np

from ..core.base.arrays import Array, Frame
from ..core.base.errors import PolytomoError, require_choice
from .faults import FilePath, read_small_file, reading
from .tables import NO_DELIMITER, Table, decode, find_table, split_lines
from .tracks import VIEW_HEADINGS, view_numbers

ANGLE_UNITS = ("deg", "rad")
MAX_RADIANS = 4 * np.pi + 0.1  # Two turns. Up to here, numbers could be in either unit.
_NAMES = ("angle", "angles", "tiltangle", "tilt", "theta", "rotationangle", "nominal", "stage")
_ROLES = {
    "angle": [name + unit for name in _NAMES for unit in ("deg", "degrees", "", "rad", "radians")],
    "view": VIEW_HEADINGS,
}


def read_angles(path: FilePath, *, unit: str | None = None, n_views: int | None = None) -> Array:
    """Read one angle for each view.

    Parameters
    ----------
    path
        IMOD's .tlt or .rawtlt, SerialEM's .mdoc, a list of numbers, or a table with a column
        such as ``angle_deg`` and perhaps one for the view.
    unit : "deg" or "rad", optional
        Needed only when neither the file nor the size of the numbers tells.
    n_views : int, optional
        Any other count of angles is refused.

    Returns
    -------
    (J,) array
        Degrees, in the order of the views.
    """
    path = Path(path).expanduser()
    if unit is not None:
        require_choice("unit", unit, ANGLE_UNITS)
    with reading(path, "a list of angles"):
        if path.suffix.lower() == ".mdoc":
            angles = read_mdoc(path)[0]
        else:
            in_degrees = path.suffix.lower() in (".tlt", ".rawtlt")
            angles = _parse(decode(read_small_file(path)), unit or ("deg" if in_degrees else None))
        if n_views is not None and len(angles) != n_views:
            raise PolytomoError(
                f"there are {len(angles)} angles for {n_views} views. Give one for each view."
            )
        return angles


def read_mdoc(path: Path) -> tuple[Array, float | None, Frame | None]:
    """The tilts (degrees, in stack order), pixel size (Å) and (H, W) of a SerialEM tilt series."""
    from mdocfile.data_models import Mdoc

    with reading(path, "a SerialEM .mdoc"):
        text = decode(read_small_file(path))
        # mdocfile logs a warning for each entry that it does not know, so it gets only ours.
        wanted = re.compile(r"\s*(\[ZValue|TiltAngle|PixelSpacing|ImageSize)\s*=")
        lines = list(filter(wanted.match, split_lines(text)))
        if not any("ZValue" in line for line in lines):
            raise PolytomoError(
                "it has no ZValue sections, so it describes movie frames or a montage and not a "
                "tilt series. Give the .mdoc of the stack."
            )
        mdoc = Mdoc.from_lines(lines)
        sections = sorted(mdoc.section_data, key=lambda section: section.ZValue or 0)
        angles = np.array([section.TiltAngle for section in sections], float)
        if not np.isfinite(angles).all():
            raise PolytomoError("some of its sections have no TiltAngle. Give a .rawtlt instead.")
        size = mdoc.global_data.ImageSize
        spacing = mdoc.global_data.PixelSpacing or sections[0].PixelSpacing
        return angles, spacing, (size[1], size[0]) if size else None


def to_degrees(angles: Array, unit: str | None) -> Array:
    """Angles in degrees, given their unit as a file spells it; refused if it could be either."""
    angles = np.asarray(angles, float)
    unit = (unit or "").lower()
    if unit.startswith("rad"):
        return np.degrees(angles)
    if not unit.startswith(("deg", "°")) and 0 < abs(angles).max(initial=0) <= MAX_RADIANS:
        raise PolytomoError(
            f"the angles run from {angles.min():g} to {angles.max():g} and could be degrees or "
            "radians. State the unit, for example by naming them angles_deg or angles_rad."
        )
    return angles


def _parse(text: str, unit: str | None) -> Array:
    table = find_table(text, _ROLES, ["angle"]) or _bare_list(text)
    angles = table.numbers("angle", small=True)[:, 0]
    if np.isnan(angles).any():
        line = table.lines[np.isnan(angles).argmax()]
        raise PolytomoError(f"line {line} has no angle. Give one for each view.")
    if "view" in table.columns:
        views = view_numbers(table)
        order = np.argsort(views, kind="stable")
        if (repeats := np.diff(views[order]) == 0).any():
            row = order[repeats.argmax() + 1]
            raise PolytomoError(f"line {table.lines[row]} repeats view {views[row]}. Remove it.")
        angles = angles[order]
    written = table.headings["angle"] + "".join(table.columns["angle"])
    stated = re.search("deg|rad|°", written)
    if stated and unit and (stated[0] == "rad") != (unit == "rad"):
        raise PolytomoError(f"it says {stated[0]!r} but the unit should be {unit}. Correct one.")
    return to_degrees(angles, stated[0] if stated else unit)


def _bare_list(text: str) -> Table:
    """One number a line, perhaps under a title."""
    cells = {n: line.strip().strip(';"') for n, line in enumerate(split_lines(text), 1)}
    cells = {n: cell for n, cell in cells.items() if cell.strip(",") and not cell.startswith("#")}
    title = ""
    if cells and re.search("[a-df-z]", next(iter(cells.values())).lower().replace("nan", "")):
        title = cells.pop(next(iter(cells))).lower()
    if not cells or any(re.search(r"\d[\s;]+[-+]?\d|,.*,", cell) for cell in cells.values()):
        raise PolytomoError(
            "expected one angle a line, or a table with a column headed angle_deg. An .xf file "
            "holds image transforms and no tilt angles."
            if cells
            else "it holds no angles. Give one angle a line."
        )
    unit = re.search(r"\b(deg|rad)(rees?|ians?)?\b", title.replace("_", " "))
    heading = unit[0] if unit else ""
    return Table({"angle": list(cells.values())}, {"angle": heading}, list(cells), NO_DELIMITER)
