"""Which files a lazy array reads from, so that no output replaces them."""

import gc
import os
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np


def backing_files(data: Any) -> list[Path]:
    """Return the files and Zarr folders behind an array, through dask graphs and other wrappers.

    Arrays have no common way to say, so this follows what `data` refers to.
    """
    files, waiting, seen = [], [data], set()
    while waiting:
        each = waiting.pop()
        library = str(type(each).__module__).partition(".")[0]
        if id(each) in seen or isinstance(each, type | ModuleType) or library == "distributed":
            continue
        seen.add(id(each))
        if isinstance(each, Path):
            files.append(each)
        elif isinstance(each, np.ndarray):
            files += [Path(name)] if (name := getattr(each, "filename", None)) else []
            waiting.append(each.base)
        elif library == "h5py" and hasattr(each, "id"):
            files += [Path(os.fsdecode(each.file.filename))] if each.id.valid else []
        elif library == "zarr" and hasattr(each, "store_path"):
            root = getattr(each.store, "root", None)
            files += [Path(root, each.path)] if root else []
        elif isinstance(each, FunctionType):
            waiting += each.__closure__ or ()  # Its globals lead to the whole program.
        else:
            waiting += gc.get_referents(each)
    return files
