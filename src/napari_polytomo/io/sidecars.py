"""Angles and pixel sizes from the files beside a stack or a series of images.

Tilt files outrank an .mdoc, since users correct them, and an .mdoc outranks a header.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core import Array, PolytomoError
from .angles import read_angles
from .mdoc import Mdoc, angles_in_names, angles_in_stack_order, read_mdoc
from .metadata import SAME_ANGLE_DEG, Draft
from .names import some_of
from .scanners import add_scanner_files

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


def add_stack_sidecars(draft: Draft, path: Path, name: str) -> None:
    """Add what the files called `name` beside a stack's one file say."""
    for tilts in files_named(path, name, TILT_ENDINGS):
        _add_tilt_file(draft, tilts)
    if mdocs := files_named(path, name, [".mdoc"]):
        _add_mdoc(draft, mdocs[0], [path])


def add_series_sidecars(draft: Draft, views: Sequence[Path], beside: Sequence[Path]) -> None:
    """Add what the other files in the folder of `views` say."""
    if len(views) > 1:
        add_scanner_files(draft, views, beside)
    for ending in TILT_ENDINGS:
        found = [path for path in beside if path.suffix.lower() == ending]
        if not _has_tilt_file(draft) and (tilts := _only(draft, found, views)):
            _add_tilt_file(draft, tilts)
    if len(views) > 1 and _has_tilt_file(draft):
        _pair_by_name(draft, views)
    mdocs = {path.stem: path for path in beside if path.suffix.lower() == ".mdoc"}
    own = [path for v in views if (path := mdocs.pop(v.name, None) or mdocs.pop(v.stem, None))]
    if len(own) == len(views) > 1:
        _add_own_mdocs(draft, own)
    elif mdoc := own[0] if len(own) == len(views) else _only(draft, list(mdocs.values()), views):
        _add_mdoc(draft, mdoc, views)


def _only(draft: Draft, found: list[Path], views: Sequence[Path]) -> Path | None:
    """Return the only file, or the one whose name begins the views' names; or add a warning."""
    if len(found) <= 1:
        return next(iter(found), None)
    starts = {path: path.name.split(".")[0] for path in found}
    named = [path for path in found if all(view.name.startswith(starts[path]) for view in views)]
    longest = max((len(starts[path]) for path in named), default=0)
    if len(named := [path for path in named if len(starts[path]) == longest]) == 1:
        return named[0]
    names = some_of([path.name for path in found])
    draft.warn(f"Ignored {names}: keep only the one for these views.")
    return None


def _has_tilt_file(draft: Draft) -> bool:
    source = draft.sources.get("angles_deg", "")
    return draft.angles_deg is not None and source.lower().endswith(TILT_ENDINGS)


def _add_tilt_file(draft: Draft, path: Path) -> None:
    if not _has_tilt_file(draft):
        draft.files += (path,)
        with draft.optional():
            draft.set_angles(read_angles(path), path.name)


def _pair_by_name(draft: Draft, views: Sequence[Path]) -> None:
    """Reorder a tilt file's angles, which are sorted, for files that are numbered as acquired."""
    paired = angles_in_names(views, draft.angles_deg)
    if paired is not None and not np.array_equal(paired, draft.angles_deg):
        draft.angles_deg = paired
        draft.warn(
            f"{draft.sources['angles_deg']} lists the tilts in another order than the files, so "
            "each file got the one in its name."
        )


def _add_own_mdocs(draft: Draft, paths: list[Path]) -> None:
    draft.files += tuple(paths)
    with draft.optional():
        mdocs, source = [read_mdoc(path, of_one_view=True) for path in paths], "each view's .mdoc"
        _add_recorded(draft, np.array([mdoc.angles_deg[0] for mdoc in mdocs]), source)
        _add_geometry(draft, mdocs[0], source)


def _add_mdoc(draft: Draft, path: Path, views: Sequence[Path]) -> None:
    draft.files += (path,)
    try:
        mdoc = read_mdoc(path)
    except PolytomoError as error:
        return draft.warn(f"Ignored {error}")
    _add_geometry(draft, mdoc, path.name)
    known, angles = draft.angles_deg, mdoc.angles_deg
    if len(views) > 1 and (paired := mdoc.angles_by_name(views)) is not None:
        if _same_set(known, paired) and np.ptp(known - paired) > SAME_ANGLE_DEG:
            draft.angles_deg = None  # A list for the sorted stack, and not for these files.
        _add_recorded(draft, paired, path.name)
    elif len(angles) != draft.data.shape[0]:
        _add_recorded(draft, angles, path.name)
    elif known is None:
        draft.set_angles(_in_stack_order(draft, mdoc, path.name), path.name)
    elif _is_sweep(angles) or not _same_set(known, angles):
        # Otherwise the known angles moved with the views when those were sorted.
        _add_recorded(draft, angles, path.name)


def _in_stack_order(draft: Draft, mdoc: Mdoc, source: str) -> Array:
    """Return the .mdoc's angles in the order that the images bear out, and warn of any doubt."""
    angles = mdoc.angles_deg
    ordered = angles_in_stack_order(draft.data, angles, mdoc.means)
    if ordered is None and not _is_sweep(angles):  # Few programs reverse a sweep by sorting it.
        draft.warn(
            f"The angles in {source} are in the order of acquisition, and nothing shows whether "
            "the views still are. If they have been sorted, give their angles in a .rawtlt."
        )
    elif ordered is not None and not np.array_equal(ordered, angles):
        draft.warn(
            f"The views have been sorted by tilt and {source} has not, so its angles were "
            f"sorted from {ordered[0]:.4g}° to {ordered[-1]:.4g}°. If the views run the other "
            "way, give their angles in a .rawtlt."
        )
    return angles if ordered is None else ordered


def _is_sweep(angles_deg: Array) -> bool:
    return bool((np.diff(angles_deg) >= 0).all() or (np.diff(angles_deg) <= 0).all())


def _same_set(known: Array | None, angles_deg: Array) -> bool:
    return known is not None and np.ptp(np.sort(known) - np.sort(angles_deg)) <= SAME_ANGLE_DEG


def _add_recorded(draft: Draft, angles_deg: Array, source: str) -> None:
    """Use an .mdoc's angles, or only check a tilt file's against them."""
    if not _has_tilt_file(draft):
        draft.set_angles(angles_deg, source)
    elif angles_deg.shape == draft.angles_deg.shape:  # If not, views were dropped since.
        listed, tilt_file = draft.angles_deg, draft.sources["angles_deg"]
        draft.set("angles_deg", angles_deg, source)
        draft.set_angles(listed, tilt_file)


def _add_geometry(draft: Draft, mdoc: Mdoc, source: str) -> None:
    """Add the .mdoc's pixel size and axis, where the header has none."""
    is_turned = mdoc.frame and np.diff(mdoc.frame) * np.diff(draft.frame) < 0
    if draft.axis_deg is None and not is_turned:
        draft.set_axis(mdoc.axis_deg, source)
    # A stack that was binned since keeps its old .mdoc.
    if mdoc.spacing and draft.pixel_size is None and mdoc.frame in (None, draft.frame):
        draft.set_pixel_size(source, (mdoc.spacing, "angstrom"))
