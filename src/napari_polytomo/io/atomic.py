"""Writing a file, or a folder that stands for one, whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from ..core import PolytomoError
from .faults import FilePath, require_unread

OWN_ZARR_ATTRIBUTES = {"multiscales", "comments", "angles_deg", "axis_deg"}
OWN_ZARR_FILES = {".zgroup", ".zarray", ".zattrs", ".DS_Store", "Thumbs.db"}  # And numbered chunks.


def require_writable(path: Path) -> None:
    """Refuse a place where a file cannot be written, which is worth knowing before long work."""
    if not path.parent.is_dir():
        raise PolytomoError(f"Cannot write {path.name}: make the folder {path.parent} first.")
    if path.is_dir() and path.suffix.lower() == ".zarr":
        if any(path.iterdir()) and not is_own_zarr(path):
            raise PolytomoError(
                f"Cannot write {path}: it holds data that Polytomo did not write, which would be "
                "lost. Choose another name."
            )
    elif path.exists() and not path.is_file():
        raise PolytomoError(f"Cannot write {path}: it is not a plain file. Choose another name.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PolytomoError(f"Cannot write {path}: it is read-only. Choose another place.")


def write_atomically(path: FilePath, content: bytes, inputs: Iterable[FilePath] = ()) -> None:
    """Replace `path` in one step, so that a failure leaves what was there before."""
    with drafting(path, inputs) as draft, draft.open("xb") as file:
        file.write(content)


@contextmanager
def drafting(path: FilePath, inputs: Iterable[FilePath] = ()) -> Iterator[Path]:
    """Yield a hidden name to write to, which takes the place of `path` if all goes well.

    Every file is written through this, so none of the `inputs` that it came from is replaced.
    """
    require_unread(path := Path(path).expanduser(), inputs)
    target = Path(os.path.realpath(path))  # Keeps a symbolic link a link.
    draft, old = (target.with_name(f".polytomo-{uuid4().hex}.tmp") for _ in range(2))
    try:
        require_writable(target)
        try:
            yield draft
            if draft.is_file():
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())
                if target.is_file():
                    shutil.copymode(target, draft)
            elif target.exists():  # No system replaces a folder in one step.
                require_writable(target)  # Data may have been added while the work ran.
                os.replace(target, old)
            os.replace(draft, target)
        finally:
            if old.exists() and not target.exists():
                os.replace(old, target)
            _remove(draft)
            _remove(old)
    except OSError as error:
        raise PolytomoError(
            f"Cannot write {path}: {error.strerror}. Nothing was changed; choose another place."
        ) from error


def is_own_zarr(path: Path) -> bool:
    """Return whether this folder holds one image that this package wrote, and nothing else."""
    try:
        attributes = set(json.loads((path / ".zattrs").read_bytes()))
        in_root, in_image = (set(os.listdir(each)) - OWN_ZARR_FILES for each in (path, path / "0"))
    except (OSError, ValueError, TypeError):
        return False
    is_marked = {"multiscales", "comments"} <= attributes <= OWN_ZARR_ATTRIBUTES
    return is_marked and in_root == {"0"} and all(map(str.isdecimal, in_image))


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
