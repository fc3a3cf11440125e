"""An open HDF5 file whose links may be broken and whose datasets may never have been written."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core import Array, PolytomoError
from ...core.base.limits import MAX_VIEWS
from ..faults import COPY_AGAIN, MissingReader, reading
from .pixels import Window, load_views, stack_shape

MAX_VIRTUAL_DEPTH = 8  # Real files nest twice at most; a loop would never end.
Order = tuple[int, ...]
"""Which stored axes are the view, if there is one, the row and the column."""


class Contents:
    """The file's names, and the files that its datasets were found in."""

    def __init__(self, root: h5py.File, path: Path) -> None:
        self.root, self.path, self.files = root, path, [path]
        self.names: dict[str, None] = {}
        self._list(root, "", {root.id})

    def _list(self, group: h5py.Group, start: str, seen: set[Any]) -> None:
        found: list[str] = []
        group.id.links.visit(lambda name: found.append(start + name.decode(errors="replace")))
        self.names.update(dict.fromkeys(found))
        # A master file links whole entries from other files, and the visit stops at links.
        for name in found:
            is_entry = "/" not in name and isinstance(entry := self.peek(name), h5py.Group)
            if is_entry and entry.file != self.root and entry.id not in seen:
                self._list(entry, f"{name}/", seen | {entry.id})

    def peek(self, name: str) -> Any:
        """Return the object at `name`, or None if it is absent or a link to nothing."""
        try:
            return self.root.get(name or "/")
        except (OSError, RuntimeError):
            return None

    def distinct(self, names: list[str], ndims: tuple[int, ...]) -> list[str]:
        """Return the datasets with so many axes, each under the first of the names that link it."""
        found: dict[Any, str] = {}
        for name in names:
            if len(getattr(dataset := self.peek(name), "shape", None) or ()) in ndims:
                found.setdefault(dataset, name)
        return list(found.values())

    def numbers(self, name: str) -> Array | None:
        """Return a numeric dataset with at most a value for each view, flattened; or None."""
        dataset = self.peek(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "buif":
            return None
        if not 0 < (dataset.size or 0) <= MAX_VIEWS or dataset.size != max((1, *dataset.shape)):
            return None
        try:
            return np.ravel(self.require_stored(name)[()])
        except PolytomoError:
            return None

    def attribute(self, name: str, *keys: str) -> str:
        """Return the first of these attributes as text, with colons between a list's items."""
        attributes = getattr(self.peek(name), "attrs", {})
        items = np.ravel(next((attributes[key] for key in keys if key in attributes), "")).tolist()
        return ":".join(
            (_decoded(item) if isinstance(item, bytes) else str(item)).strip() for item in items
        )

    def require_stored(self, name: str) -> h5py.Dataset:
        """Return the dataset, unless HDF5 would make up zeros for values never written."""
        if not isinstance(dataset := self.peek(name), h5py.Dataset):
            raise PolytomoError(f"/{name} links to nothing. Copy the files that it links to.")
        self._require_stored(dataset, 0)
        return dataset

    def _require_stored(self, dataset: h5py.Dataset, depth: int) -> None:
        home = Path(dataset.file.filename)
        self.files += [home, *(home.parent / part[0] for part in dataset.external or ())]
        if dataset.is_virtual:
            complete = depth < MAX_VIRTUAL_DEPTH and self._sources_fill(dataset, home, depth)
        elif dataset.chunks:
            needed = np.prod(-(-np.array(dataset.shape) // dataset.chunks))
            complete = dataset.id.get_num_chunks() >= needed
        else:
            complete = bool(dataset.external) or dataset.id.get_storage_size() > 0
        if not complete:
            raise PolytomoError(
                f"{dataset.name} claims shape {dataset.shape}, but not all of it was written. The "
                "scan may have been aborted; save the views that were recorded in a new file."
            )

    def _sources_fill(self, dataset: h5py.Dataset, home: Path, depth: int) -> bool:
        """Return whether every frame has a source. Gaps within one lie between modules."""
        covered = np.zeros(dataset.shape[:1] or 1, bool)
        for source in dataset.virtual_sources():
            if _is_unlimited(source.vspace):  # Its extent follows whatever was written.
                return True
            named = Path(source.file_name)
            places = [home.parent / named, home.with_name(named.name or "_")]
            path = home if source.file_name == "." else next(filter(Path.is_file, places), None)
            if path is None:
                raise PolytomoError(
                    f"its images are in {source.file_name}, which is missing. Copy that file "
                    "along with this one."
                )
            with h5py.File(path) as other:
                if not isinstance(stored := other.get(source.dset_name), h5py.Dataset):
                    raise PolytomoError(
                        f"its virtual source {path.name} lacks the dataset {source.dset_name}. "
                        "Put the file that it was made from in its place."
                    )
                self._require_stored(stored, depth + 1)
                if not _holds(stored, source):
                    return False
            first, last = source.vspace.get_select_bounds() if dataset.shape else ((0,), (0,))
            covered[first[0] : last[0] + 1] = True
        return bool(covered.all())


@contextmanager
def open_hdf5(path: Path) -> Iterator[Contents]:
    """Yield the file, open for reading."""
    try:
        root = h5py.File(path)
    except OSError as error:
        if "truncated file" in str(error):
            raise PolytomoError(f"the file is truncated. {COPY_AGAIN}") from error
        if "unable to lock" in str(error):
            raise PolytomoError("another program is writing it. Wait, or close that.") from error
        raise
    with root:
        yield Contents(root, path)


def load_frames(file: Contents, name: str, order: Order, frames: Array | None = None) -> Any:
    """Return a dataset's frames, or those at the rising indices `frames`, as `load_views` does."""
    dataset = file.peek(name)
    count, *frame = stack_shape([dataset.shape[axis] for axis in order])
    frames = np.arange(count) if frames is None else frames
    chunks = frames // dataset.chunks[order[0]] if dataset.chunks else None
    read = partial(_read_frames, file.path, name, order, frames)
    return load_views(read, (len(frames), frame[0], frame[1]), dataset.dtype, chunks)


def _read_frames(
    path: Path, name: str, order: Order, frames: Array, views: range, window: Window
) -> Array:
    with reading(path, "an HDF5 file"), h5py.File(path) as file:
        dataset, chosen, blocks = file[name], frames[views.start : views.stop], []
        _require_filters(dataset)
        # Runs of frames are read at once, so that a chunk is unpacked once.
        for run in np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1):
            box = (slice(run[0], run[-1] + 1), *window)[-len(order) :]
            block = dataset[tuple(box[place] for place in np.argsort(order))].transpose(order)
            blocks.append(block.reshape(-1, *block.shape[-2:]))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _require_filters(dataset: h5py.Dataset) -> None:
    pipeline = dataset.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # Registers its filters.
        if not h5py.h5z.filter_avail(code):
            raise MissingReader(
                f"it is compressed with HDF5 filter {code}. Install hdf5plugin, or repack the "
                "file with gzip."
            )


def beside(name: str, other: str) -> str:
    """Return the name of `other` in the group that holds `name`."""
    return f"{name.rpartition('/')[0]}/{other}".lstrip("/")


def _is_unlimited(space: Any) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()[2:])


def _holds(stored: h5py.Dataset, source: Any) -> bool:
    if source.src_space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return bool(stored.size >= source.vspace.get_select_npoints())
    last = source.src_space.get_select_bounds()[1]
    return len(last) == stored.ndim and bool(np.less(last, stored.shape).all())


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:  # As in a "µm" from older software.
        return text.decode("latin-1")
