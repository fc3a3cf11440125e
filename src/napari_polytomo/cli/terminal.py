"""What the commands print, in the words of their flags, and their exit statuses."""

import logging
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Calibration, PolytomoError, Progress, Result
from ..core.base.errors import name_views
from ..core.data.remark import without_code
from ..core.data.result import MIRROR_NOTE
from ..io.figures import assumptions_of, report_of
from ..io.report import LINE_WIDTH, bullets, coded_doubts, headline, mirror_note, verdict

RELIABLE, FAILED, UNRELIABLE, INTERRUPTED = 0, 1, 3, 130  # argparse exits with 2.
BAR_WIDTH = 24
LOG_SECONDS = 5.0  # Between lines of progress where they cannot overwrite each other.
LISTED_ROWS, PARTICLE_COLUMNS = 20, 6  # The files have the rest.
_FLAGS = {
    "n_vertices": "--vertices",
    "exclude_views": "--exclude-views",
    "exclude_markers": "--exclude-markers",
    "reconstruct_particles": "--shape particles",
    "use the 2D reconstruction": "add --sinogram",
    "Stack(source_distance=)": "--source-distance",
    "remove_rings=True": "--volume-remove-rings",
    "level=True": "--volume-level",
    "thickness=": "--volume-thickness",
    "use calibrate": "use polytomo calibrate",
}
# A name in quotes, or in a path, is the user's own.
_NAME = re.compile(rf"(?<![\w'\"./\\-])({'|'.join(map(re.escape, _FLAGS))})(?![\w/\\]|\.\w)")
_CHOICE = re.compile(r"\b(shape|method|beam|using|angles)='(\w+)'(?: or '(\w+)')?")


def in_flag_words(message: str) -> str:
    """Return a message with flags in place of Python's arguments and functions."""
    message = _NAME.sub(lambda name: _FLAGS[name[0]], message)
    return _CHOICE.sub(lambda m: f"--{m[1]} {m[2]}" + (f" or {m[3]}" if m[3] else ""), message)


def complain(message: str) -> None:
    """Print an error."""
    print(f"polytomo: {message}", file=sys.stderr)


def explain(error: Exception) -> str:
    """Return a sentence in place of a traceback."""
    if isinstance(error, PolytomoError | OSError):
        return in_flag_words(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Bin or crop the stack."
    return (
        f"Unexpected {type(error).__name__}: {error}. Please report it, with the output of the "
        "same command and --debug."
    )


@contextmanager
def debug_log(verbose: bool) -> Iterator[None]:
    """Show the package's log on standard error, if `verbose`."""
    logger, handler = logging.getLogger("napari_polytomo"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(relativeCreated)7.0f ms %(module)s: %(message)s"))
    level = logger.level
    if verbose:
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Progress]:
    """Show progress on standard error: a bar in a terminal, otherwise a line now and then."""
    live, last = sys.stderr.isatty(), time.monotonic()

    def overwrite(line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"{line[:width]:{width}}", end="\r", file=sys.stderr, flush=True)

    def show(fraction: float, message: str) -> None:
        nonlocal last
        if live:
            bar = "#" * round(BAR_WIDTH * fraction)
            overwrite(f"[{bar:{BAR_WIDTH}}] {fraction:4.0%} {message}")
        elif time.monotonic() - last > LOG_SECONDS:
            last = time.monotonic()
            print(f"{fraction:4.0%} {message}", file=sys.stderr, flush=True)

    try:
        yield Progress(None if quiet else show)
    finally:
        if live and not quiet:
            overwrite("")


def conclude(result: Result, saved: list[Path], faults: list[str]) -> int:
    """Print a result and what became of its files, and return the exit status."""
    print(summarise(result))
    if saved:
        print(f"\nSaved {', '.join(map(str, saved))}")
    elif not faults:
        if getattr(result, "tilts_deg", None) is not None:
            print(f"\nTilts (°), from view 0:\n{_tilts(result)}")
        print("\nNothing was saved; add -o result.json to keep it.")
    for fault in faults:
        complain(fault)
    return FAILED if faults else RELIABLE if result.reliable else UNRELIABLE


def _tilts(result: Any) -> str:
    tilts = [f"{tilt:z.1f}" for tilt in result.tilts_deg]
    words = ("-" if view in result.excluded_views else tilt for view, tilt in enumerate(tilts))
    return textwrap.fill(" ".join(words), LINE_WIDTH, initial_indent="  ", subsequent_indent="  ")


def summarise(result: Any) -> str:
    """Return the figures of the Result dock and the HTML report as text, with the verdict."""
    report = report_of(result)
    figures = report.figures | (_scan_figures(result) if isinstance(result, Calibration) else {})
    if result.excluded_views:
        figures["Left out"] = name_views(result.excluded_views)
    lines = [headline(result), *(f"  {name}: {value}" for name, value in figures.items())]
    title, table = next(iter(report.tables.items()))
    if title == "Particles":
        lines += _listed(dict(list(table.columns.items())[:PARTICLE_COLUMNS]))
    elif not isinstance(result, Calibration) and not getattr(result, "rounding", 0):
        lines += _listed(table.columns)  # A rounded solid's vertices lie outside it.
    lines += ["", f"Verdict: {verdict(result)}", *bullets(map(in_flag_words, coded_doubts(result)))]
    assumptions = without_code(assumptions_of(result)[1:], MIRROR_NOTE.code)  # That comes last.
    notes = list(map(in_flag_words, result.notes))
    for title, items in (("Notes", notes), ("Assumptions", assumptions)):
        lines += [f"{title}:", *bullets(items)] if items else []
    return "\n".join([*lines, textwrap.fill(mirror_note(result), LINE_WIDTH)])


def in_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a line for each row, with the cells under each other."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _listed(columns: dict[str, list[str]]) -> list[str]:
    rows = list(zip(*columns.values(), strict=True))
    lines, hidden = in_columns([tuple(columns), *rows[:LISTED_ROWS]]), len(rows) - LISTED_ROWS
    return [f"  {line}" for line in lines + [f"and {hidden} more"] * (hidden > 0)]


def _scan_figures(result: Calibration) -> dict[str, str]:
    figures = {}
    if result.nominal_angles_deg is not None:
        gaps = (result.angles_deg - result.nominal_angles_deg)[result.used_views]
        rms, most = np.sqrt(np.mean(gaps**2)), abs(gaps).max()
        figures["Against the nominal angles"] = f"{rms:.3g}° rms, {most:.3g}° at most"
    if result.voxel_size is not None:
        unit = result.voxel_unit or "in the distances' unit"
        figures["One pixel at the axis"] = f"{result.voxel_size:.5g} {unit}"
    return figures
