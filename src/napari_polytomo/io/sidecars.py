"""Angles and pixel sizes from the files beside a stack or a series of images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError
from ..core.data.stack import Stack
from .angles import read_angles
from .faults import reading
from .mdoc import Mdoc, read_mdoc
from .metadata import SAME_ANGLE_DEG, with_angles, with_files, with_pixel_size, with_warning
from .names import some_of
from .scanners import with_scanner_files
from .tilt_axis import with_axis
from .view_order import angles_in_names, angles_in_stack_order

TILT_ENDINGS = (".rawtlt", ".tlt")  # The first that fits is used, and the other is not read.
ANGLE_ENDINGS = (*TILT_ENDINGS, ".mdoc")


def files_named(path: Path, name: str, endings: Sequence[str]) -> list[Path]:
    """Return the files beside `path` that add one of `endings` to `name` or to its whole name."""
    stems = dict.fromkeys((path.name.removesuffix(".gz"), name))
    spellings = (
        [path.with_name(stem + case) for case in (ending, ending.upper())]
        for ending in endings
        for stem in stems
    )
    return [file for files in spellings if (file := next(filter(Path.is_file, files), None))]


def with_stack_sidecars(stack: Stack, path: Path, name: str) -> Stack:
    """Return the stack of one file, with what the files called `name` beside it say."""
    stack = _with_tilt_files(stack, files_named(path, name, TILT_ENDINGS))
    mdocs = files_named(path, name, [".mdoc"])
    return _with_mdoc(stack, mdocs[0], []) if mdocs else stack


def with_series_sidecars(stack: Stack, views: Sequence[Path], beside: Sequence[Path]) -> Stack:
    """Return the stack in the files `views`, with what the other files in their folder say."""
    is_one_stack = len(views) == 1
    stack = stack if is_one_stack else with_scanner_files(stack, views, beside)
    for ending in TILT_ENDINGS:
        found = [path for path in beside if path.suffix.lower() == ending]
        if not stack.sources.get("angles_deg", "").lower().endswith(TILT_ENDINGS):
            stack, chosen = _only(stack, found, views)
            stack = _with_tilt_files(stack, chosen)
    stack = stack if is_one_stack else _paired_by_name(stack, views)
    mdocs = {path.stem: path for path in beside if path.suffix.lower() == ".mdoc"}
    own = [mdocs.pop(view.name, None) or mdocs.pop(view.stem, None) for view in views]
    if all(own) and is_one_stack:
        return _with_mdoc(stack, next(filter(None, own)), [])
    if all(own):
        return _with_own_mdocs(stack, list(filter(None, own)))
    stack, chosen = _only(stack, list(mdocs.values()), views)
    return _with_mdoc(stack, chosen[0], [] if is_one_stack else views) if chosen else stack


def _only(stack: Stack, found: list[Path], views: Sequence[Path]) -> tuple[Stack, list[Path]]:
    """Return the one file whose name begins the views' names, or else add a warning."""
    if len(found) <= 1:
        return stack, found
    starts = {path: path.name.split(".")[0] for path in found}
    if named := [path for path in found if all(v.name.startswith(starts[path]) for v in views)]:
        longest = max(len(starts[path]) for path in named)
        if len(named := [path for path in named if len(starts[path]) == longest]) == 1:
            return stack, named
    names = some_of([path.name for path in found])
    return with_warning(stack, f"Ignored {names}: keep only the one for these views."), []


def _with_tilt_files(stack: Stack, paths: list[Path]) -> Stack:
    """These outrank headers and an .mdoc, since users correct them."""
    for path in paths:
        try:
            stack = with_angles(with_files(stack, path), read_angles(path), path.name)
        except PolytomoError as error:
            stack = with_warning(with_files(stack, path), f"Ignored {error}")
        if stack.sources.get("angles_deg") == path.name:
            break
    return stack


def _paired_by_name(stack: Stack, views: Sequence[Path]) -> Stack:
    """A tilt file is written for the sorted stack, and the files may be numbered as acquired."""
    listed, source = stack.angles_deg, stack.sources.get("angles_deg", "")
    if listed is None or not source.lower().endswith(TILT_ENDINGS):
        return stack
    paired = angles_in_names(views, listed)
    if paired is None or np.array_equal(paired, listed):
        return stack
    return with_warning(
        replace(stack, angles_deg=paired),
        f"{source} lists the tilts in another order than the files, so each file got the one in "
        "its name.",
    )


def _with_own_mdocs(stack: Stack, paths: list[Path]) -> Stack:
    stack = with_files(stack, *paths)
    try:
        mdocs = [read_mdoc(path) for path in paths]
    except PolytomoError as error:
        return with_warning(stack, f"Ignored {error}")
    source = "each view's .mdoc"
    angles = np.array([mdoc.angles_deg[0] for mdoc in mdocs])
    return _with_geometry(_with_recorded(stack, angles, source), mdocs[0], source)


def _with_mdoc(stack: Stack, path: Path, views: Sequence[Path]) -> Stack:
    stack = with_files(stack, path)
    try:
        with reading(path, "a SerialEM .mdoc"):
            mdoc = read_mdoc(path).require_tilt_series()
    except PolytomoError as error:
        return with_warning(stack, f"Ignored {error}")
    stack, angles = _with_geometry(stack, mdoc, path.name), mdoc.angles_deg
    if views and (paired := mdoc.angles_by_name(views)) is not None:
        if (
            _same_set(stack.angles_deg, paired)
            and np.ptp(stack.angles_deg - paired) > SAME_ANGLE_DEG
        ):
            stack = replace(stack, angles_deg=None)  # A list for the sorted stack, not these files.
        return _with_recorded(stack, paired, path.name)
    steps = np.diff(angles)
    is_sweep = (steps >= 0).all() or (steps <= 0).all()
    if len(angles) != stack.data.shape[0]:
        return _with_recorded(stack, angles, path.name)
    if not is_sweep and _same_set(stack.angles_deg, angles):
        return stack  # These moved with the views if those were sorted; the .mdoc did not.
    if stack.angles_deg is not None:
        return _with_recorded(stack, angles, path.name)

    ordered = angles_in_stack_order(stack.data, angles, mdoc.means)
    if ordered is None and is_sweep:
        ordered = angles  # Sorting could only have reversed it, and few programs do.
    if ordered is None:
        stack = with_warning(
            stack,
            f"The angles in {path.name} are in the order of acquisition, and nothing shows whether "
            "the views still are. If they have been sorted, give their angles in a .rawtlt.",
        )
    elif not np.array_equal(ordered, angles):
        stack = with_warning(
            stack,
            f"The views have been sorted by tilt and {path.name} has not, so its angles were "
            f"sorted from {ordered[0]:.4g}° to {ordered[-1]:.4g}°. If the views run the other "
            "way, give their angles in a .rawtlt.",
        )
    return with_angles(stack, angles if ordered is None else ordered, path.name)


def _same_set(known: Array | None, angles_deg: Array) -> bool:
    return known is not None and np.ptp(np.sort(known) - np.sort(angles_deg)) <= SAME_ANGLE_DEG


def _with_recorded(stack: Stack, angles_deg: Array, source: str) -> Stack:
    """Use an .mdoc's angles, which outrank a header's and only check those of a tilt file."""
    known, origin = stack.angles_deg, stack.sources.get("angles_deg", "")
    if known is None or not origin.lower().endswith(TILT_ENDINGS):
        return with_angles(stack, angles_deg, source)
    if angles_deg.shape != known.shape:
        return stack  # Views were dropped since.
    recorded = replace(
        stack, angles_deg=angles_deg, sources={**stack.sources, "angles_deg": source}
    )
    return with_angles(recorded, known, origin)


def _with_geometry(stack: Stack, mdoc: Mdoc, source: str) -> Stack:
    """Return the stack with the .mdoc's pixel size and axis, where the header has none."""
    is_turned = mdoc.frame and np.diff(mdoc.frame) * np.diff(stack.frame) < 0
    if stack.axis_deg is None and not is_turned:
        stack = with_axis(stack, mdoc.axis_deg, source)
    # A stack that was binned since keeps its old .mdoc.
    if mdoc.spacing and stack.pixel_size is None and mdoc.frame in (None, stack.frame):
        return with_pixel_size(stack, mdoc.spacing, mdoc.spacing, "angstrom", source)
    return stack
