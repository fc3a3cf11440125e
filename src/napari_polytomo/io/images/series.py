"""The views in one file or in a file each, joined into a stack."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core import Array, PolytomoError
from ...core.data.stack import spread_views
from ..faults import reading
from ..metadata import SQUARE_TOLERANCE, Draft, converted
from ..names import NUMBER, some_of
from . import format_of, is_mrc, read_file
from .fields import FIELDS, set_field
from .pixels import Window, load_views, stack_shape

WRAP_VIEWS = 5
WRAP_LINES = 256  # Rows and columns of each view that are searched for wrapped counts.
WRAP_EVIDENCE = 4  # Crossings through the ends of the range, for each one through zero.


def read_files(paths: list[Path], series: str | None = None) -> Draft:
    """Return the stack in one file, or in a file for each view. `series` chooses within a file."""
    draft = read_file(paths[0], series) if len(paths) == 1 else _join(paths, series)
    if is_mrc(paths[0]) and _wraps_round(draft.data):
        name, stored = paths[0].name + " and the other views" * (len(paths) > 1), draft.data.dtype
        draft.data = draft.data.astype(f"u{stored.itemsize}")
        draft.warn(
            f"The counts in {name} are marked as signed but wrap round at "
            f"{np.iinfo(stored).max:,}, so they were unwrapped and read as unsigned."
        )
    return draft


def read_view(path: Path, series: str | None = None) -> Array:
    """Return the (H, W) image in the file of one view."""
    if not hasattr(module := format_of(path), "read_view"):
        return np.asarray(read_file(path, series).data[0])
    with reading(path, module.KIND):
        return np.asarray(module.read_view(path))


def add_fields(draft: Draft, fields: dict[str, list[Path]]) -> None:
    """Add the mean of each list of flats or darks."""
    for field in FIELDS:
        draft.files += tuple(fields[field])
        blanks = {path: read_file(path, pixels=False).data for path in fields[field]}
        fitting = [path for path, data in blanks.items() if data.shape[1:] == draft.frame]
        if unfit := [path.name for path in blanks if path not in fitting]:
            draft.warn(f"Skipped {some_of(unfit)}: not the size of a view.")
        if fitting:
            parts = [_field_frames(path, blanks[path], draft.data.dtype) for path in fitting]
            set_field(draft, field, parts, some_of([path.name for path in fitting], 2))


def _join(views: list[Path], series: str | None) -> Draft:
    headers = {path: read_file(path, series, pixels=False) for path in views}
    frame = Counter(header.frame for header in headers.values()).most_common(1)[0][0]
    for path, header in headers.items():
        if header.data.shape[0] > 1:
            raise PolytomoError(
                f"{path.name} is a stack of its own. Open such files one by one; if each is the "
                "movie of one tilt, sum its frames first."
            )
        if header.frame != frame:
            raise PolytomoError(
                f"{path.name} has shape {header.frame} and the other views {frame}. Remove it, or "
                "crop the views to one size."
            )
    dtypes = {header.data.dtype for header in headers.values()}
    shape, read = stack_shape((len(views), *frame)), partial(_read_views, views, series)
    draft = Draft(**vars(headers[views[0]]))
    draft.drop("angles_deg")
    draft.data, draft.z_spacing = load_views(read, shape, np.result_type(*dtypes)), None
    draft.files += (*views, *(file for header in headers.values() for file in header.files))
    if len(dtypes) > 1:
        kinds = ", ".join(sorted(map(str, dtypes)))
        draft.warn(f"The files differ in pixel type ({kinds}); none was rescaled.")
    if gaps := _gaps(views):
        draft.warn(f"The numbering jumps after {some_of(gaps)}: files missing?")
    if odd := [path.name for path, header in headers.items() if _rescaled(header, draft)]:
        draft.warn(f"The pixel size of {some_of(odd)} differs from that of {views[0].name}.")
    tilts = [header.angles_deg[0] for header in headers.values() if header.angles_deg is not None]
    lacking = [path.name for path, header in headers.items() if header.angles_deg is None]
    if any(tilts) and lacking:
        draft.warn(f"Ignored the files' tilts: {some_of(lacking)} has none.")
    elif any(tilts):
        draft.set_angles(np.array(tilts), "each file's stage tilt")
    return draft


def _rescaled(header: Draft, first: Draft) -> bool:
    if header.pixel_size is None or first.pixel_size is None:
        return False
    size = converted(header.pixel_size, header.pixel_unit, first.pixel_unit)
    return bool(abs(size - first.pixel_size) > SQUARE_TOLERANCE * first.pixel_size)


def _gaps(views: list[Path]) -> list[str]:
    """Return the files after which a count that mostly goes up by one skips."""
    numbers = [NUMBER.findall(path.stem) for path in views]
    if not all(numbers):
        return []
    for column in reversed(list(zip(*numbers, strict=False))):
        steps = np.diff(np.array(column, float))
        if (steps > 0).all() and 2 * (steps == 1).sum() >= len(steps):
            return [views[index].name for index in np.flatnonzero(steps > 1)]
    return []


def _wraps_round(data: Any) -> bool:
    """Return whether unsigned counts were stored under a signed mode.

    Such counts pass from the largest value straight to the smallest, where signed ones pass
    through zero.
    """
    if data.dtype.kind != "i":
        return False
    through_ends = through_zero = 0
    for index in spread_views(data.shape[0], WRAP_VIEWS):
        view = np.asarray(data[index])
        for lines in (view, view.T):
            values = lines[:: len(lines) // WRAP_LINES + 1].astype(int)
            below = values < 0
            changes = below[:, 1:] != below[:, :-1]
            # A hot pixel changes sign twice running, and shows nothing.
            edges = changes[:, 1:-1] & ~changes[:, :-2] & ~changes[:, 2:]
            jumps = abs(np.diff(values))[:, 1:-1][edges] > np.iinfo(data.dtype).max
            through_ends, through_zero = through_ends + jumps.sum(), through_zero + (~jumps).sum()
    return through_ends > WRAP_EVIDENCE * (through_zero + 1)


def _field_frames(path: Path, blank: Array, view_type: np.dtype) -> Any:
    """Return the (n, H, W) frames in a file; lazily, since there may be hundreds of files."""
    import dask
    import dask.array as da

    if len(blank) > 1:
        data = read_files([path]).data
    else:
        data = da.from_delayed(dask.delayed(read_view)(path), blank.shape[1:], blank.dtype)[None]
    is_signed_twin = view_type.kind == "u" and data.dtype == f"i{view_type.itemsize}"
    return data.astype(view_type) if is_signed_twin and is_mrc(path) else data  # As the views were.


def _read_views(paths: list[Path], series: str | None, views: range, window: Window) -> Array:
    return np.stack([read_view(paths[view], series)[window] for view in views])
