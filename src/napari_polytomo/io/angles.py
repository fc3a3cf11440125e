"""Nominal angles from .tlt, .rawtlt, .mdoc, a scanner's files, lists and tables."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from ..core import Array, PolytomoError
from ..core.base.errors import require_choice
from ..core.base.limits import MAX_VIEWS
from .faults import FilePath, reading
from .mdoc import read_mdoc
from .scanners import scanner_angles
from .tables import TEXT, VIEW_HEADINGS, Table, bracketed_words, find_table, heading_key
from .text import decode, read_small_file, split_lines

ANGLE_UNITS = ("deg", "rad")
TRANSFORM_ENDINGS = (".xf", ".tltxf", ".prexf", ".prexg")
MAX_RADIANS = 4 * np.pi + 0.1  # Two turns. Up to here, numbers could be in either unit.
_DEGREES_IN = {
    **dict.fromkeys(("deg", "degree", "°", "º"), 1.0),
    **dict.fromkeys(("mdeg", "millidegree"), 1e-3),
    **dict.fromkeys(("rad", "radian"), 180 / np.pi),
    **dict.fromkeys(("mrad", "milliradian"), 0.18 / np.pi),
    **dict.fromkeys(("urad", "µrad", "μrad", "microradian"), 0.18e-3 / np.pi),
}
# Refused and not converted. "Grad" is a degree in German, and elsewhere 0.9 of one.
_OTHER_UNITS = re.compile(r"grad(s|ians?)?|gon|turns?|rev(s|olutions?)?|arc(min|sec)|steps|counts")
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
        IMOD's .tlt or .rawtlt, SerialEM's .mdoc, SkyScan's .log, Nikon's .xtekct, _ctdata.txt or
        .ang, a list of numbers, or a table with a column such as ``angle_deg`` and perhaps one
        for the view.
    unit : "deg" or "rad", optional
        Needed only when neither the file nor the size of the numbers tells.
    n_views : int, optional
        Any other count of angles is refused.

    Returns
    -------
    (J,) array
        Degrees, in the order of the views.

    Raises
    ------
    PolytomoError
        If the file holds no angle for some view, or their unit could be either.

    Examples
    --------
    >>> np.savetxt("series.rawtlt", [-60, 0, 60])
    >>> read_angles("series.rawtlt").tolist()
    [-60.0, 0.0, 60.0]
    """
    path = Path(path).expanduser()
    if unit is not None:
        require_choice("unit", unit, ANGLE_UNITS)
    with reading(path, "a list of angles"):
        if (ending := path.suffix.lower()) in TRANSFORM_ENDINGS:
            raise PolytomoError("it holds image transforms and no tilt angles. Give the .tlt.")
        angles = read_mdoc(path).angles_deg if ending == ".mdoc" else scanner_angles(path)
        if angles is None:
            unit = unit or ("deg" if ending in (".tlt", ".rawtlt") else None)
            angles = _parse(decode(read_small_file(path)), unit)
        if n_views is not None and len(angles) != n_views:
            raise PolytomoError(
                f"there are {len(angles)} angles for {n_views} views. Give one for each view."
            )
        return angles


def is_angle_unit(unit: str) -> bool:
    """Return whether `to_degrees` knows this unit."""
    return _unit_key(unit) in _DEGREES_IN


def to_degrees(angles: Array, unit: str | None) -> Array:
    """Return degrees, given the unit as a file spells it; refuse what could be either."""
    angles = np.asarray(angles, float)
    if unit and not is_angle_unit(unit):
        raise PolytomoError(f"{unit!r} is not a known unit of angle. Use deg or rad.")
    if unit:
        return angles * _DEGREES_IN[_unit_key(unit)]
    if 0 < abs(angles).max(initial=0) <= MAX_RADIANS:
        raise PolytomoError(
            f"the angles run from {angles.min():g} to {angles.max():g} and could be degrees or "
            "radians. State the unit, for example by naming them angles_deg or angles_rad."
        )
    return angles


def _unit_key(unit: str) -> str:
    return unit.strip().lower().rstrip("s.")


def _parse(text: str, unit: str | None) -> Array:
    table = find_table(text, _ROLES, ["angle"]) or _bare_list(text)
    angles = table.numbers("angle", small=True)[:, 0]
    if np.isnan(angles).any():
        line = table.lines[np.isnan(angles).argmax()]
        raise PolytomoError(f"line {line} has no angle. Give one for each view.")
    if "view" in table.columns:
        views = table.views()
        order = np.argsort(views, kind="stable")
        if (repeats := np.diff(views[order]) == 0).any():
            row = order[repeats.argmax() + 1]
            raise PolytomoError(f"line {table.lines[row]} repeats view {views[row]}. Remove it.")
        angles = angles[order]
    stated = _stated_unit(table)
    if stated and unit and ("rad" in stated) != (unit == "rad"):
        raise PolytomoError(f"it says {stated!r} but the unit should be {unit}. Correct one.")
    others = filter(_OTHER_UNITS.fullmatch, bracketed_words(table.headings["angle"]))
    return to_degrees(angles, stated or unit or next(others, None))


def _stated_unit(table: Table) -> str | None:
    """Return a known unit that the heading names, or a degree sign in the cells."""
    heading = table.headings["angle"]
    words = re.findall(r"[°º]|[^\W\d_]+", heading)
    words += [heading_key(heading).removeprefix(name) for name in _NAMES]
    words += ["°"] * ("°" in "".join(table.columns["angle"]))
    return next(filter(is_angle_unit, words), None)


def _bare_list(text: str) -> Table:
    """Parse one number a line, or all on one line, perhaps under a title."""
    lines = enumerate(islice(split_lines(text), 2 * MAX_VIEWS + 1), 1)
    rows = [(number, line.strip().strip(';,"[]')) for number, line in lines]
    rows = [(number, cell) for number, cell in rows if cell and not cell.startswith("#")]
    title = ""
    if rows and re.search("[a-df-z]", rows[0][1].lower().replace("nan", "")):
        title = rows.pop(0)[1].lower()
    if heading_key(title) in VIEW_HEADINGS:
        raise PolytomoError("it numbers the views and has no angles. Add a column angle_deg.")
    if len(rows) == 1:
        rows = [(rows[0][0], cell.strip('" ')) for cell in _split_row(rows[0][1])]
    if not rows:
        raise PolytomoError("it holds no angles. Give one angle a line.")
    if len(rows) > MAX_VIEWS:
        raise PolytomoError(f"it is past the limit of {MAX_VIEWS:,} angles. Check the file.")
    if any(re.search(r"\d[\s;]+[-+]?\d|,.*,", cell) for _, cell in rows):
        raise PolytomoError(
            "expected one angle a line, all on one line, or a table with a column headed "
            "angle_deg. Add that heading."
        )
    numbers, cells = zip(*rows, strict=True)
    return Table({"angle": np.array(cells, TEXT)}, {"angle": title}, np.array(numbers))


def _split_row(line: str) -> list[str]:
    """Return a line's cells. A comma parts them only if nothing else does: it may be decimal."""
    for separator in (";", r"\t", r"\|", r'"\s*,\s*"', r"\s*,\s+", r"\s+"):
        if len(cells := re.split(separator, line)) > 1:
            return cells
    return line.split(",") if line.count(",") > 1 or "." in line else [line]
