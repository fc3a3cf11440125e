"""Writing a file, or a folder that stands for one, whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from ..core.base.errors import PolytomoError

ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")


def require_writable(path: Path) -> None:
    """Refuse a place where a file cannot be written, which is worth knowing before long work."""
    if not path.parent.is_dir():
        raise PolytomoError(f"Cannot write {path.name}: make the folder {path.parent} first.")
    if path.exists() and not (path.is_file() or _is_zarr(path)):
        raise PolytomoError(f"Cannot write {path}: it is not a plain file. Choose another name.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PolytomoError(f"Cannot write {path}: it is read-only. Choose another place.")


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there before."""
    with drafting(path) as draft, draft.open("xb") as file:
        file.write(content)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which takes the place of `path` if all goes well."""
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


def _is_zarr(path: Path) -> bool:
    """The one kind of folder that may be replaced."""
    return path.suffix.lower() == ".zarr" and any((path / mark).is_file() for mark in ZARR_MARKS)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
