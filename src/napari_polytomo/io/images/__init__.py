"""Images in files, one module a format. Each is imported when it is first needed.

A format has ``KIND``, ``holds_views(path)`` and ``read(path, series)``, which returns a `Draft`.
One that can hold a single view of a series also takes ``pixels=False``, to leave them blank,
and has ``read_view(path)`` if the image alone is much quicker to read.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from ...core import PolytomoError
from ..faults import reading
from ..metadata import Draft

STACK_ENDINGS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), "tiff"),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec", ".map"), "mrc"),
    **dict.fromkeys((".mrc.gz", ".mrcs.gz", ".st.gz", ".ali.gz", ".map.gz"), "mrc"),
    **dict.fromkeys((".npy", ".npz"), "npy"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), "hdf5"),
    **dict.fromkeys((".emd", ".dm3", ".dm4", ".ser"), "vendor"),
    ".png": "picture",
    ".zarr": "ome_zarr",
}
PREVIEW_ENDINGS = (".jpg", ".jpeg", ".bmp")
"""Read as well, but not offered to napari, which would then ask about every photograph."""
_MODULES = {**STACK_ENDINGS, **dict.fromkeys(PREVIEW_ENDINGS, "picture")}


def ending_of(path: Path) -> str:
    """Return the ending that names the file's format, or "" if it is none of ours."""
    return next((end for end in _MODULES if path.name.lower().endswith(end)), "")


def is_mrc(path: Path) -> bool:
    """Return whether the file has one of MRC's endings."""
    return _MODULES.get(ending_of(path)) == "mrc"


def format_of(path: Path) -> ModuleType:
    """Return the module that reads this file."""
    if not ending_of(path):
        raise PolytomoError(
            f"a {path.suffix or 'nameless'} file is not a stack of images. Give a TIFF, MRC, NPY, "
            "NPZ, HDF5, EMD, DM3, DM4 or SER file, a Zarr folder, or a folder with a file for each "
            "view."
        )
    name = "emd" if _is_berkeley_emd(path) else _MODULES[ending_of(path)]
    return import_module(f".{name}", __package__)


def read_file(path: Path, series: str | None = None, **options: bool) -> Draft:
    """Return the images in one file, with what it says of them."""
    with reading(path, "a stack"):
        module = format_of(path)
    with reading(path, module.KIND):
        draft: Draft = module.read(path, series, **options)
    draft.files += (path,)
    return draft


def _is_berkeley_emd(path: Path) -> bool:
    """Return whether an .emd is Berkeley's. Velox's own format has a dataset for its version."""
    if ending_of(path) != ".emd":
        return False
    import h5py

    try:
        with h5py.File(path) as file:
            return "Version" not in file
    except OSError:
        return False
