"""Opening a projection stack, whatever its format."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType

import numpy as np

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError
from ..core.data.stack import MIN_VIEWS, Stack
from .angles import read_angles, read_mdoc
from .faults import FilePath, reading
from .metadata import with_angles, with_pixel_size, with_warning
from .names import some_of

STACK_ENDINGS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), "tiff"),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".preali", ".map"), "mrc"),
    **dict.fromkeys((".mrc.gz", ".mrcs.gz", ".st.gz", ".ali.gz", ".map.gz"), "mrc"),
    **dict.fromkeys((".npy", ".npz"), "npy"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), "hdf5"),
    ".png": "series",
}
"""The module of `io.images` for each file ending. Each is imported when it is first needed."""
ANGLE_ENDINGS = (".mdoc", ".tlt", ".rawtlt")  # The last that fits is used.


def read_stack(path: FilePath | Sequence[FilePath], *, series: str | None = None) -> Stack:
    """Open a stack of projections with its metadata.

    Parameters
    ----------
    path
        A TIFF, MRC, NPY, NPZ or HDF5 file, or a folder or list of TIFF or PNG files.

    Returns
    -------
    Stack
        ``data`` is a (J, H, W) numpy array, or a dask array for a large file. ``sources`` says
        where the angles, pixel size, flat and dark came from, and ``warnings`` what was skipped.

    Raises
    ------
    PolytomoError
        If the file is damaged, past the limits, or not a stack of projections.
    """
    paths = _as_paths(path)
    if len(paths) == 1 and not paths[0].is_dir():
        stack = _with_neighbours(_read_file(paths[0]), _angle_files_beside(paths[0]))
    else:
        stack = _read_series(paths)
    if stack.data.shape[0] == 1:
        raise PolytomoError(
            f"{paths[0].name}: this is a single image of shape {stack.frame}. Give a stack of "
            f"{MIN_VIEWS} or more views, or use the 2D reconstruction if it is a sinogram."
        )
    return stack


def read_sinogram(path: FilePath) -> Stack:
    """Open one image whose rows are 1D projections; ``data`` has shape (J, W)."""
    stack = _read_file(file := _as_paths(path)[0])
    if 1 not in stack.data.shape[:2]:
        raise PolytomoError(
            f"{file.name}: expected a sinogram, one image with a row for each view, got a stack "
            f"of shape {stack.data.shape}. Use the 3D reconstruction."
        )
    data: Array = np.asarray(stack.data).reshape(-1, stack.frame[1])
    return replace(stack, data=data, angles_deg=None, sources={})


def is_stack(path: FilePath | Sequence[FilePath]) -> bool:
    """Whether this is ours to open, from names and headers alone.

    A single image, a colour picture, a density map or a table is left to other readers. So is a
    file whose header cannot be read; `read_stack` says what is wrong with it.
    """
    try:
        paths = _as_paths(path)
        if len(paths) == 1 and not paths[0].is_dir():
            return bool(_format_of(paths[0]).holds_views(paths[0]))
        from .images import series

        views = series.sort_files(_expand(paths))[0]
        if views and is_stack(views[0]):
            return len(views) == 1
        return len(views) >= MIN_VIEWS
    except Exception:  # As in `reading`: a damaged file can raise anything.
        return False


def stack_name(path: Path) -> str:
    """The file's or folder's name without its ending."""
    path = path.absolute()
    if ending := _ending(path):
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


def _ending(path: Path) -> str:
    return next((end for end in STACK_ENDINGS if path.name.lower().endswith(end)), "")


def _format_of(path: Path) -> ModuleType:
    if not _ending(path):
        raise PolytomoError(
            f"a {path.suffix or 'nameless'} file is not a stack of images. Give a TIFF, MRC, NPY, "
            "NPZ or HDF5 file, or a folder of TIFF or PNG files."
        )
    return import_module(f".images.{STACK_ENDINGS[_ending(path)]}", __package__)


def _read_file(path: Path) -> Stack:
    with reading(path, "a stack"):
        module = _format_of(path)
    with reading(path, module.KIND):
        return module.read(path)


def _expand(paths: list[Path]) -> list[Path]:
    from .images import series

    try:
        return series.list_folder(paths[0]) if len(paths) == 1 else paths
    except OSError as error:
        raise PolytomoError(f"Cannot list {paths[0]}: {error.strerror}.") from error


def _read_series(paths: list[Path]) -> Stack:
    from .images import series

    views, fields, strays = series.sort_files(_expand(paths))
    if not views:
        raise PolytomoError(
            f"There are no TIFF or PNG files {'in' if len(paths) == 1 else 'along with'} "
            f"{paths[0].name}. Give stacks in other formats one file at a time."
        )
    stack = series.read_files(views, fields)
    beside = {*strays, *views[0].parent.iterdir()}
    angle_files = []
    for ending in ANGLE_ENDINGS:
        found = sorted(path for path in beside if path.suffix.lower() == ending)
        if len(found) > 1:
            names = some_of([path.name for path in found])
            stack = with_warning(stack, f"Ignored {names}: keep only the one for these views.")
        angle_files += found if len(found) == 1 else []
    if skipped := [path.name for path in strays if path.suffix.lower() not in ANGLE_ENDINGS]:
        stack = with_warning(stack, f"Skipped {some_of(skipped)}: not part of the series.")
    return _with_neighbours(stack, angle_files)


def _angle_files_beside(path: Path) -> list[Path]:
    stems = dict.fromkeys((stack_name(path), path.name.removesuffix(".gz")))
    files = [path.with_name(name + ending) for ending in ANGLE_ENDINGS for name in stems]
    return [file for file in files if file.is_file()]


def _with_neighbours(stack: Stack, angle_files: list[Path]) -> Stack:
    """A file beside the stack outranks the header for angles, since users correct those files."""
    for path in angle_files:
        try:
            if path.suffix.lower() != ".mdoc":
                stack = with_angles(stack, read_angles(path), path.name)
                continue
            angles, spacing, frame = read_mdoc(path)
            stack = with_angles(stack, angles, path.name)
            # A stack that was binned since keeps its old .mdoc.
            if spacing and stack.pixel_size is None and frame in (None, stack.frame):
                stack = with_pixel_size(stack, spacing, spacing, "angstrom", path.name)
        except PolytomoError as error:
            stack = with_warning(stack, f"Ignored {error}")
    return stack
