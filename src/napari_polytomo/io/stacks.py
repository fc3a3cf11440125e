"""Opening a projection stack, whatever its format."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from ..core import Array, PolytomoError, Stack
from ..core.data.stack import MIN_VIEWS
from .faults import FilePath, MissingReader, SeveralSeries, is_zarr
from .images import ending_of, folders, format_of, is_mrc, mrc
from .images.fields import drop_unlit_flat
from .images.series import add_fields, read_files, read_view
from .metadata import Draft
from .names import some_of
from .scanners import read_settings
from .sidecars import ANGLE_ENDINGS, add_series_sidecars, add_stack_sidecars


def read_stack(path: FilePath | Sequence[FilePath], *, series: str | None = None) -> Stack:
    """Open a stack of projections with its metadata.

    Parameters
    ----------
    path
        A TIFF, MRC, NPY, NPZ, HDF5, EMD, DM3, DM4 or SER file; a Zarr folder; a folder or list of
        files with a view in each; or the .log or .xtekct of a scan.
    series : str, optional
        Where the input holds several series or detectors, the name of one or a part of it. The
        error that asks for this lists the names.

    Returns
    -------
    Stack
        ``data`` is a (J, H, W) numpy array, or a dask array for a large file. ``sources`` says
        where the angles, axis, pixel size, flat and dark came from, and ``warnings`` what was
        skipped.

    Raises
    ------
    PolytomoError
        If the file is damaged, past the limits, or not a stack of projections.

    Examples
    --------
    >>> np.savez("scan.npz", data=np.ones((3, 8, 8)), angles_deg=[-60, 0, 60])
    >>> stack = read_stack("scan.npz")
    >>> stack.frame, stack.angles_deg.tolist()
    ((8, 8), [-60.0, 0.0, 60.0])
    """
    stack = read_images(path, series)
    if stack.data.shape[0] == 1:
        raise PolytomoError(
            f"{_as_paths(path)[0].name}: this is a single image of shape {stack.frame}. Give a "
            f"stack of {MIN_VIEWS} or more views, or use the 2D reconstruction if it is a sinogram."
        )
    return stack


def read_images(path: FilePath | Sequence[FilePath], series: str | None = None) -> Stack:
    """Read as `read_stack` does, but take a single image for a stack of one."""
    paths = _as_paths(path)
    if _is_one_file(paths):
        draft = read_files(paths, series)
        if "z_spacing" not in draft.sources:  # The angles beside a volume are those of its views.
            add_stack_sidecars(draft, paths[0], stack_name(paths[0]))
    else:
        draft = _read_series(paths, series)
    drop_unlit_flat(draft)
    if draft.axis_deg is not None and is_mrc(first := draft.files[0]) and mrc.is_aligned(first):
        draft.drop("axis_deg")
    if draft.angles_deg is not None:
        draft.z_spacing = None
    return draft.finished()


def read_sinogram(path: FilePath) -> Stack:
    """Open one image whose rows are 1D projections; ``data`` has shape (J, W)."""
    stack = read_files([file := _as_paths(path)[0]]).finished()
    if 1 not in stack.data.shape[:2]:
        raise PolytomoError(
            f"{file.name}: expected a sinogram, one image with a row for each view, got a stack "
            f"of shape {stack.data.shape}. Use the 3D reconstruction."
        )
    data: Array = np.asarray(stack.data).reshape(-1, stack.frame[1])
    return replace(stack, data=data, angles_deg=None, axis_deg=None, sources={}, z_spacing=None)


def is_stack(path: FilePath | Sequence[FilePath]) -> bool:
    """Return whether this is ours to open, from names, headers and at most one image.

    A single image, a colour picture, a density map or a table is left to other readers. So is a
    file whose header cannot be read; `read_stack` says what is wrong with it.
    """
    try:
        paths = _as_paths(path)
        if _is_one_file(paths):
            return bool(format_of(paths[0]).holds_views(paths[0]))
        try:
            views = _select(paths, None).views
        except SeveralSeries as several:
            views = _select(paths, several.names[0]).views
        if is_stack(views[0]):
            return len(views) == 1
        with suppress(MissingReader, SeveralSeries):
            read_view(views[0])
        return len(views) >= MIN_VIEWS
    except Exception:  # As in `reading`: a damaged file can raise anything.
        return False


def stack_name(path: Path) -> str:
    """Return the file's or folder's name without its ending."""
    path = path.absolute()
    if ending := ending_of(path):
        return path.name[: -len(ending)].removesuffix(".ome")
    return path.resolve().name if path.is_dir() else path.stem


def _as_paths(path: FilePath | Sequence[FilePath]) -> list[Path]:
    given = [path] if isinstance(path, str | PathLike) else path
    try:
        paths = [Path(each).expanduser().absolute() for each in given]
    except TypeError as error:
        raise PolytomoError(f"Expected a path or paths, got {type(path).__name__}.") from error
    if not paths:
        raise PolytomoError("No files were given. Give a stack, a folder or a list of images.")
    return paths


def _is_one_file(paths: list[Path]) -> bool:
    is_folder = paths[0].is_dir() and not is_zarr(paths[0])
    return len(paths) == 1 and not is_folder and read_settings(paths[0]) is None


def _select(paths: list[Path], series: str | None) -> folders.Selection:
    if len(paths) > 1:
        inner = [folders.list_folder(path) if path.is_dir() else [path] for path in paths]
        return folders.select([file for each in inner for file in each], series, "The selection")
    if (scan := read_settings(paths[0])) is None:
        return folders.select(folders.list_folder(paths[0]), series, stack_name(paths[0]))
    files = folders.list_folder(paths[0].parent)
    found = folders.select(files, series, paths[0].name, scan)
    if not scan.split(found.views[0]):
        raise PolytomoError(
            f"{paths[0].name}: its projections, {scan.prefix}*.tif, are not beside it. Put them in "
            "its folder."
        )
    return found


def _read_series(paths: list[Path], series: str | None) -> Draft:
    found = _select(paths, series)
    views, others = found.views, found.others
    draft = read_files(views, None if found.other_series else series)
    # Another series' subfolder has its own angles.
    given = [path for path in others if len(paths) > 1 or path.parent == paths[0]]
    add_series_sidecars(draft, views, sorted({*given, *folders.files_beside(views[0])}))
    add_fields(draft, found.fields)

    read = set(draft.files)
    skipped = [p.name for p in others if p not in read and p.suffix.lower() not in ANGLE_ENDINGS]
    if skipped:
        draft.warn(f"Skipped {some_of(skipped)}: not part of the series.")
    if found.other_series and series is None:
        names = some_of(found.other_series)
        draft.warn(f"Skipped the series {names}. Choose it by name to read it.")
    return draft
