"""Turning whatever goes wrong with a file into a sentence."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from ..core import PolytomoError
from .names import some_of

FilePath = str | PathLike[str]
COPY_AGAIN = "Copy or export it again."
_LACKS_LIBRARY = re.compile(r"requires the '\w+' package|could not import name|codec not available")


class MissingReader(PolytomoError):
    """The file's format needs an optional package."""


class SeveralSeries(PolytomoError):
    """The input holds more than one series of views, and only the user can choose."""

    def __init__(self, where: str, names: Sequence[str]) -> None:
        super().__init__(where, tuple(names))
        self.where, self.names = where, tuple(names)

    def __str__(self) -> str:
        return (
            f"{self.where} holds several series: {some_of(self.names, 8)}. Choose one by its "
            "name, or a part of it: --series NAME, or read_stack(path, series=NAME)."
        )


def choose_series(
    names: Sequence[str], wanted: str | None, where: str, usual: Sequence[str] = ()
) -> str:
    """Return the name that is `wanted`, has it as a word or contains it.

    With none wanted it is the only one of the `usual` names, or failing those the only name.
    """
    found = list(usual or names)
    if wanted is not None:
        text = re.escape(wanted)
        for pattern in (f"^{text}$", rf"(?<![^\W_]){text}(?![^\W_])", text):
            if found := [name for name in names if re.search(pattern, name, re.IGNORECASE)]:
                break
        else:
            raise PolytomoError(
                f"{where} has no series {wanted!r}. Choose from {some_of(names, 8)}."
            )
    if len(found) > 1:
        raise SeveralSeries(where, found)
    return found[0]


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report any failure to read `path` as a `PolytomoError` that starts with the file's name."""
    try:
        if not (path.is_file() or is_zarr(path)):
            cause = "this is not a file" if path.exists() else f"no such file in {path.parent}"
            raise PolytomoError(f"{cause}. Check the path.")
        if path.is_file() and path.stat().st_size == 0:
            raise PolytomoError(f"the file is empty. {COPY_AGAIN}")
        yield
    except SeveralSeries:
        raise
    except PolytomoError as error:
        if str(error).startswith(f"{path.name}: "):
            raise
        raise type(error)(f"{path.name}: {error}") from error
    except PermissionError as error:
        raise PolytomoError(f"{path.name}: no permission to read it. Check its rights.") from error
    except MemoryError as error:
        raise PolytomoError(
            f"{path.name}: out of memory while reading it as {kind}. Close other programs, or "
            "split the file."
        ) from error
    except Exception as error:  # Format libraries raise every kind of exception on damaged files.
        if isinstance(error, ImportError) or _LACKS_LIBRARY.search(str(error)):
            raise MissingReader(
                f"{path.name}: reading it needs a library that is missing here ({error}). Install "
                "that, or save the images in another format."
            ) from error
        raise PolytomoError(
            f"{path.name}: the file is damaged or is not {kind} ({error}). {COPY_AGAIN}"
        ) from error


def is_zarr(path: Path) -> bool:
    """Return whether this is the one kind of folder that stands for a file."""
    return path.suffix.lower() == ".zarr" and path.is_dir()


def require_bytes(claimed: int, held: int) -> None:
    """Refuse a file that is shorter than its header says."""
    if claimed > held:
        raise PolytomoError(
            f"the file is truncated: its header describes {claimed:,} bytes and it holds "
            f"{held:,}. {COPY_AGAIN}"
        )


def require_unread(path: FilePath, inputs: Iterable[FilePath | None]) -> None:
    """Refuse to write over one of `inputs` or its folder, under whichever name or link."""
    target = Path(path).expanduser()
    if not target.exists():
        return
    sources = {Path(each).expanduser() for each in inputs if each}
    if target.is_dir():
        sources |= {folder for source in sources for folder in source.resolve().parents}
    if any(source.exists() and source.samefile(target) for source in sources):
        raise PolytomoError(
            f"{path} is an input, and inputs are never replaced. Choose another name for the "
            "output."
        )
