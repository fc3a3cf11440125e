"""Files with one view in each, joined into a stack."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack
from ..faults import reading
from ..metadata import (
    SQUARE_TOLERANCE,
    converted,
    with_angles,
    with_files,
    with_warning,
)
from ..names import NUMBER, some_of
from . import format_of
from .fields import FIELDS, with_field
from .pixels import Window, load_views, stack_shape


def describe(path: Path, series: str | None = None) -> Stack:
    """Return what one file's header says."""
    module = format_of(path)
    with reading(path, module.KIND):
        return module.describe(path, series)


def read_view(path: Path, series: str | None = None) -> Array:
    """Return the (H, W) image in one file."""
    module = format_of(path)
    with reading(path, module.KIND):
        return np.asarray(module.read_pixels(path, series)[0])


def join(views: list[Path], series: str | None) -> Stack:
    """Return the stack of `views`. `series` chooses among the detectors in each file."""
    headers = [describe(path, series) for path in views]
    frame = Counter(header.frame for header in headers).most_common(1)[0][0]
    for path, header in zip(views, headers, strict=True):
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
    dtypes = {header.data.dtype for header in headers}
    shape, read = stack_shape((len(views), *frame)), partial(_read_views, views, series)
    data = load_views(read, shape, np.result_type(*dtypes))
    sources = {name: text for name, text in headers[0].sources.items() if name != "angles_deg"}
    stack = replace(headers[0], data=data, angles_deg=None, z_spacing=None, sources=sources)
    stack = with_files(stack, *views, *(file for header in headers for file in header.files))
    if unwrapped := getattr(format_of(views[0]), "unwrapped", None):
        stack = unwrapped(stack, f"{views[0].name} and the other views")
    if len(dtypes) > 1:
        kinds = ", ".join(sorted(map(str, dtypes)))
        stack = with_warning(stack, f"The files differ in pixel type ({kinds}); none was rescaled.")
    if gaps := _gaps(views):
        stack = with_warning(stack, f"The numbering jumps after {some_of(gaps)}: files missing?")
    if odd := [v.name for v, h in zip(views, headers, strict=True) if _rescaled(h, headers[0])]:
        stack = with_warning(
            stack, f"The pixel size of {some_of(odd)} differs from that of {views[0].name}."
        )
    return _with_tilts(stack, views, headers)


def with_fields(stack: Stack, fields: dict[str, list[Path]]) -> Stack:
    """Return the stack with the mean of each list of flats or darks."""
    for field in FIELDS:
        paths = fields[field]
        stack = with_files(stack, *paths)
        fitting = [path for path in paths if describe(path).frame == stack.frame]
        if unfit := [path.name for path in paths if path not in fitting]:
            stack = with_warning(stack, f"Skipped {some_of(unfit)}: not the size of a view.")
        if fitting:
            parts = [_field_frames(path, stack.data.dtype) for path in fitting]
            stack = with_field(stack, field, parts, some_of([path.name for path in fitting], 2))
    return stack


def _rescaled(header: Stack, first: Stack) -> bool:
    if header.pixel_size is None or first.pixel_size is None:
        return False
    size = converted(header.pixel_size, str(header.pixel_unit), str(first.pixel_unit))
    return abs(size - first.pixel_size) > SQUARE_TOLERANCE * first.pixel_size


def _with_tilts(stack: Stack, views: list[Path], headers: list[Stack]) -> Stack:
    tilts = [header.angles_deg[0] for header in headers if header.angles_deg is not None]
    if not any(tilts):
        return stack
    if lacking := [v.name for v, h in zip(views, headers, strict=True) if h.angles_deg is None]:
        return with_warning(stack, f"Ignored the files' tilts: {some_of(lacking)} has none.")
    return with_angles(stack, np.array(tilts), "each file's stage tilt")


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


def _field_frames(path: Path, view_type: np.dtype) -> Any:
    """Return the (n, H, W) frames in a file; lazily, since there may be hundreds of files."""
    import dask
    import dask.array as da

    module, header = format_of(path), describe(path).data
    if len(header) > 1:
        with reading(path, module.KIND):
            data = module.read(path).data
    else:
        data = da.from_delayed(dask.delayed(read_view)(path), header.shape[1:], header.dtype)[None]
    is_signed_twin = view_type.kind == "u" and data.dtype == f"i{view_type.itemsize}"
    # Wrapped, as the views were.
    return data.astype(view_type) if is_signed_twin and hasattr(module, "unwrapped") else data


def _read_views(paths: list[Path], series: str | None, views: range, window: Window) -> Array:
    return np.stack([read_view(paths[view], series)[window] for view in views])
