"""What micro-CT scanners write beside their projections: SkyScan's log and Nikon's files."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core import Array, PolytomoError
from ..core.base.limits import MAX_VIEWS
from .faults import reading
from .metadata import Draft
from .names import some_of
from .text import decode, read_small_file, split_lines

SETTINGS_ENDINGS = (".log", ".xtekct")
ANGLE_TABLE_ENDINGS = ("_ctdata.txt", ".ang")  # Nikon's, the measured angles first.
MAX_SETTINGS_BYTES = 2**20  # Other programs' logs can be far larger.
MAX_DIGITS = 19  # From here on, a number does not fit an array.
PARALLEL_MM = 10_000  # SkyScan's mark of a parallel beam is a source beyond this.
_ROW = re.compile(r"\s*(\d+)\s*[:\s;]\s*([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)(?:[\s;].*)?", re.S)


@dataclass(frozen=True)
class Settings:
    """A scan as its scanner describes it. A number that is not recorded is NaN.

    Attributes
    ----------
    prefix, first_number
        The projections' names are this and a number, which the scanner counts from that one.
    digits
        The length of that number.
    pixel_um
        The side of a pixel at the axis, along x and y.
    source_mm
        From the source to the axis.
    """

    path: Path
    prefix: str
    first_number: int
    n_views: float
    columns: float
    first_deg: float
    step_deg: float
    pixel_um: tuple[float, float]
    source_mm: float
    trajectory: str = "round"
    digits: float = np.nan

    def split(self, image: Path) -> tuple[str, int] | None:
        """Return the start of the file's name and its number, if it is one of the projections.

        SkyScan adds "~00", "~01" and so on to the prefixes of the parts of a connected scan.
        """
        renamed = "" if self.path.stem.lower().endswith("_rec") else self.path.stem
        starts = "|".join(re.escape(start) for start in (self.prefix, renamed) if start)
        length = f"{{{self.digits:.0f}}}" if 0 < self.digits < MAX_DIGITS else "+"
        pattern = rf"((?:{starts})(?:~\d\d)?[-_ ]?)(\d{length})"
        found = re.fullmatch(pattern, image.stem, re.IGNORECASE)
        return (found[1], int(found[2])) if found else None


def scans_among(paths: Iterable[Path]) -> list[Settings]:
    """Return the scans that these files describe, in the order in which they may claim a view.

    A longer prefix is more particular. A reconstruction copies the settings under a longer name.
    """
    scans = filter(None, map(read_settings, paths))
    return sorted(scans, key=lambda scan: (-len(scan.prefix), len(scan.path.name)))


def scanner_angles(path: Path) -> Array | None:
    """Return the degrees in a scanner's settings or table of angles; None for any other file."""
    if path.name.lower().endswith(ANGLE_TABLE_ENDINGS):
        return np.array(list(_read_angle_table(path).values()))
    if (scan := read_settings(path)) is None:
        return None
    if not (0 < scan.n_views <= MAX_VIEWS and np.isfinite(scan.step_deg)):
        raise PolytomoError("it lacks the count of projections or their step. Give the angles.")
    return scan.first_deg + scan.step_deg * np.arange(scan.n_views)


def read_settings(path: Path) -> Settings | None:
    """Return the scan that a SkyScan .log or Nikon .xtekct describes; None for any other file."""
    try:
        if path.suffix.lower() not in SETTINGS_ENDINGS or path.stat().st_size > MAX_SETTINGS_BYTES:
            return None
        entries = _entries(decode(path.read_bytes()))
    except (OSError, PolytomoError):
        return None

    def number(key: str, default: float = np.nan) -> float:
        try:
            return float(entries[key].replace(",", ".")) or default
        except (KeyError, ValueError):
            return default

    if path.suffix.lower() == ".xtekct":
        shrink = 1000 * number("srctoobject") / number("srctodetector")
        width, count = number("detectorpixelsizex"), number("projections")
        return Settings(
            path,
            prefix=entries.get("name", "") + entries.get("inputseparator", ""),
            first_number=1,
            n_views=count,
            columns=number("detectorpixelsx"),
            first_deg=number("initialangle", 0),
            step_deg=number("angularstep"),
            pixel_um=(shrink * width, shrink * number("detectorpixelsizey", width)),
            source_mm=number("srctoobject"),
        )
    if not {"rotationstep(deg)", "objecttosource(mm)"} & entries.keys():
        return None
    size = number("scaledimagepixelsize(um)", number("imagepixelsize(um)"))
    return Settings(
        path,
        prefix=entries.get("filenameprefix", ""),
        first_number=0,
        n_views=number("numberoffiles"),
        columns=number("numberofcolumns"),
        first_deg=number("scanningstartangle", 0),
        step_deg=number("rotationstep(deg)"),
        pixel_um=(size, size),
        source_mm=number("objecttosource(mm)"),
        trajectory=entries.get("scanningtrajectory", "round").lower(),
        digits=number("filenameindexlength"),
    )


def add_scanner_files(draft: Draft, views: Sequence[Path], beside: Sequence[Path]) -> None:
    """Add the angles and geometry that a scanner's files `beside` the views give."""
    scans, ends = scans_among(beside), [re.search(r"\d{1,9}$", view.stem) for view in views]
    numbers = [int(end[0]) for end in ends if end] if all(ends) else []
    draft.files += tuple(scan.path for scan in scans)
    if own := next((scan for scan in scans if scan.split(views[0])), None):
        if all(parts := [own.split(view) for view in views]):
            numbers = [part[1] for part in parts if part]
        _add_settings(draft, np.array(numbers), own)
    elif scans:
        names = some_of([scan.path.name for scan in scans])
        return draft.warn(f"Ignored {names}: it names other files as its projections.")
    for ending in ANGLE_TABLE_ENDINGS:
        tables = [path for path in beside if path.name.lower().endswith(ending)]
        named = [path for path in tables if views[0].name.startswith(path.name[: -len(ending)])]
        if len(tables) > 1 and not named:
            names = some_of([path.name for path in tables])
            draft.warn(f"Ignored {names}: keep only the one for these views.")
        elif tables:
            table = max(named or tables, key=lambda path: len(path.name))
            _add_angle_table(draft, numbers, table)
            if draft.sources.get("angles_deg") == table.name:
                break


def _entries(text: str) -> dict[str, str]:
    """Return settings by their key without case or spaces. A key's first value counts."""
    entries: dict[str, str] = {}
    for line in split_lines(text):
        key, equals, value = line.partition("=")
        if equals:
            entries.setdefault("".join(key.lower().replace("µ", "u").split()), value.strip())
    return entries


def _add_settings(draft: Draft, numbers: Array, scan: Settings) -> None:
    name, count = scan.path.name, len(draft.data)
    if scan.trajectory != "round":
        draft.warn(f"{name} describes a {scan.trajectory} scan, no circle.")
    lacks_some = np.isfinite(scan.n_views) and count < scan.n_views
    if lacks_some or count > scan.n_views + 1:  # Nikon may add a last view that closes the turn.
        draft.warn(
            f"{name} counts {scan.n_views:g} projections and there are {count}. Each file's "
            "number was taken as its step of the rotation."
        )
    if np.isfinite(scan.step_deg) and len(numbers):
        # A whole scan may have been renumbered; a part of one may lack its first files.
        first = min(scan.first_number, numbers[0]) if lacks_some else numbers[0]
        draft.set_angles(scan.first_deg + scan.step_deg * (numbers - first), name)
    width, height = scan.pixel_um
    if np.isfinite(scan.columns) and scan.columns != draft.frame[1]:
        draft.warn(
            f"Ignored the geometry in {name}: it is for {scan.columns:g} columns and the views "
            f"have {draft.frame[1]}. Set the pixel size yourself."
        )
    elif np.isfinite(width):
        draft.set_pixel_size(name, (width, "um"), (height, "um"))
        if width > 0 and 0 < scan.source_mm < PARALLEL_MM:
            draft.source_distance = 1000 * scan.source_mm / width


def _add_angle_table(draft: Draft, numbers: list[int], path: Path) -> None:
    draft.files += (path,)
    with draft.optional(), reading(path, "a table of angles"):
        table = _read_angle_table(path)
        is_paired = numbers and table.keys() >= set(numbers)
        angles = np.array([table[number] for number in (numbers if is_paired else table)])
        if len(angles) == len(draft.data):
            draft.angles_deg = None  # Measured angles replace the planned ones without comment.
        draft.set_angles(angles, path.name)


def _read_angle_table(path: Path) -> dict[int, float]:
    """Return degrees by projection, from the longest run of rows: a summary comes first."""
    rows: dict[int, float] = {}
    above: dict[int, float] = {}
    for line in split_lines(decode(read_small_file(path))):
        if row := _ROW.fullmatch(line):
            rows[int(row[1])] = float(row[2].replace(",", "."))
        elif line.strip():
            above, rows = max(above, rows, key=len), {}
    if not (rows := max(rows, above, key=len)):
        raise PolytomoError("it has no rows of a projection's number and angle. Check the file.")
    return dict(sorted(rows.items()))
