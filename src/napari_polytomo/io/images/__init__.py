"""Images in files, one module a format. Each is imported when it is first needed.

A format has ``KIND``, ``holds_views(path)`` and ``read(path, series)``. One that can hold a single
view of a series also has ``describe``, which reads no pixels, and ``read_pixels``.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from ...core.base.errors import PolytomoError

STACK_ENDINGS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), "tiff"),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".preali", ".map"), "mrc"),
    **dict.fromkeys((".mrc.gz", ".mrcs.gz", ".st.gz", ".ali.gz", ".map.gz"), "mrc"),
    **dict.fromkeys((".npy", ".npz"), "npy"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), "hdf5"),
    **dict.fromkeys((".emd", ".dm3", ".dm4", ".ser"), "vendor"),
    ".png": "picture",
}
PREVIEW_ENDINGS = (".jpg", ".jpeg", ".bmp")
"""Read as well, but not offered to napari, which would then ask about every photograph."""
_MODULES = {**STACK_ENDINGS, **dict.fromkeys(PREVIEW_ENDINGS, "picture")}


def ending_of(path: Path) -> str:
    """The ending that names the file's format, or "" if it is none of ours."""
    return next((end for end in _MODULES if path.name.lower().endswith(end)), "")


def format_of(path: Path) -> ModuleType:
    """The module that reads this file."""
    if not ending_of(path):
        raise PolytomoError(
            f"a {path.suffix or 'nameless'} file is not a stack of images. Give a TIFF, MRC, NPY, "
            "NPZ, HDF5, EMD, DM3, DM4 or SER file, or a folder with a file for each view."
        )
    return import_module(f".{_MODULES[ending_of(path)]}", __package__)
