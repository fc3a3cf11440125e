"""Writing a file whole or not at all."""

import os
import shutil
from pathlib import Path
from uuid import uuid4

from ..core.base.errors import PolytomoError


def require_writable(path: Path) -> None:
    """Refuse a place where a file cannot be written, which is worth knowing before long work."""
    if not path.parent.is_dir():
        raise PolytomoError(f"Cannot write {path.name}: make the folder {path.parent} first.")
    if path.exists() and not path.is_file():
        raise PolytomoError(f"Cannot write {path}: it is not a plain file. Choose another name.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PolytomoError(f"Cannot write {path}: it is read-only. Choose another place.")


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there before."""
    target = Path(os.path.realpath(path))  # Keeps a symbolic link a link.
    draft = target.with_name(f".polytomo-{uuid4().hex}.tmp")
    try:
        require_writable(target)
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise PolytomoError(
            f"Cannot write {path}: {error.strerror}. Nothing was changed; choose another place."
        ) from error
