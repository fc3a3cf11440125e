"""What the commands print, and their exit statuses."""

import logging
import shutil
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.progress import Progress
from ..core.data.remark import Remark
from ..core.data.result import Result
from ..io.report import LINE_WIDTH
from .summary import summarise
from .wording import in_flag_words

RELIABLE, FAILED, UNRELIABLE, INTERRUPTED = 0, 1, 3, 130  # argparse exits with 2.
BAR_WIDTH = 24
LOG_SECONDS = 5.0  # Between lines of progress where they cannot overwrite each other.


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
            overwrite(
                f"[{'#' * round(BAR_WIDTH * fraction):{BAR_WIDTH}}] {fraction:4.0%} {message}"
            )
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
    worded: dict[str, Any] = {
        name: tuple(Remark(each.code, in_flag_words(each)) for each in getattr(result, name))
        for name in ("doubts", "notes")
    }
    print(summarise(replace(result, **worded)))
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
