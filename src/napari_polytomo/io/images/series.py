"""A folder or list of TIFF or PNG files, one view in each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np

from ...core.base.arrays import Array, Frame
from ...core.base.errors import PolytomoError
from ...core.data.stack import MIN_VIEWS, Stack
from ..faults import reading
from ..metadata import with_warning
from ..names import NUMBER, natural_key, some_of
from . import tiff
from .pixels import load_views, stack_shape

KIND = "an image"
ENDINGS = (".tif", ".tiff", ".png")
# "io" and "di" are how the FleX-ray scanner and its kin name them.
FIELD_WORDS = {
    "flat": re.compile(r"(flat|white|bright)(s|fields?)?|ff|ob|openbeam|ref(s|hst)?|io"),
    "dark": re.compile(r"dark(s|fields?|end)?|df|dk|di"),
}


def list_folder(folder: Path) -> list[Path]:
    """The visible files of a folder and of its subfolders of flats and darks."""
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    inner = [entry for entry in entries if _field_of(entry.name) and entry.is_dir()]
    return [entry for entry in entries if entry not in inner] + [
        file for each in inner for file in each.iterdir() if not file.name.startswith(".")
    ]


def sort_files(paths: Sequence[Path]) -> tuple[list[Path], dict[str, list[Path]], list[Path]]:
    """The views in natural order, the flats and darks, and the stray files."""
    paths = sorted(set(paths), key=lambda path: (natural_key(path.stem), path))
    images = [path for path in paths if path.suffix.lower() in ENDINGS]
    homes = {path.parent for path in images}
    roles = {
        path: _field_of(path.stem) or (_field_of(path.parent.name) if len(homes) > 1 else None)
        for path in images
    }
    plain = [path for path in images if not roles[path]]
    if len(plain) < MIN_VIEWS and not any(_describe(path)[2] for path in plain):
        roles = dict.fromkeys(images)  # The word names the views, as in dark-field microscopy.
    views = [path for path in images if not roles[path]]
    if views:
        patterns = {path: NUMBER.sub("#", path.stem) + path.suffix.lower() for path in views}
        (commonest, count), *others = Counter(patterns.values()).most_common()
        if count > 1 and others and others[0][1] > count / 2:
            raise PolytomoError(
                f"The files form several series, such as {commonest} and {others[0][0]}. "
                "Select the files of one, or put each in its own folder."
            )
        if count > 1:
            views = [path for path in views if patterns[path] == commonest]
    fields = {name: [path for path in images if roles[path] == name] for name in FIELD_WORDS}
    used = set(views).union(*fields.values())
    return views, fields, [path for path in paths if path not in used]


def holds_views(path: Path) -> bool:
    """One PNG is never a stack."""
    return False


def read(path: Path) -> Stack:
    """A single image as a stack of one."""
    frame, dtype, _ = _describe(path)
    return Stack(load_views(partial(_read_files, [path]), (1, *frame), dtype))


def read_files(views: list[Path], fields: dict[str, list[Path]]) -> Stack:
    """The stack of `views`, with the mean of each list of flats or darks."""
    described = [_describe(path) for path in views]
    if len(views) == 1 and described[0][2]:
        with reading(views[0], tiff.KIND):
            stack = tiff.read(views[0])
    else:
        stack = _join(views, described)
    for field, paths in fields.items():
        fitting = [path for path in paths if _describe(path)[0] == stack.frame]
        if unfit := [path.name for path in paths if path not in fitting]:
            stack = with_warning(stack, f"Skipped {some_of(unfit)}: not the size of a view.")
        if fitting:
            mean: Any = {field: sum(map(_mean_image, fitting)) / len(fitting)}
            source = some_of([path.name for path in fitting], 2)
            stack = replace(stack, sources={**stack.sources, field: source}, **mean)
    return stack


def _join(views: list[Path], described: list[tuple[Frame, np.dtype, bool]]) -> Stack:
    frame = Counter(each[0] for each in described).most_common(1)[0][0]
    for path, (size, _, several) in zip(views, described, strict=True):
        if several:
            raise PolytomoError(f"{path.name} is a stack of its own. Open such files one by one.")
        if size != frame:
            raise PolytomoError(
                f"{path.name} has shape {size} and the other views {frame}. Remove it, or crop "
                "the views to one size."
            )
    dtypes = {dtype for _, dtype, _ in described}
    shape = stack_shape((len(views), *frame))
    stack = Stack(load_views(partial(_read_files, views), shape, np.result_type(*dtypes)))
    if len(dtypes) > 1:
        kinds = ", ".join(sorted(map(str, dtypes)))
        stack = with_warning(stack, f"The files differ in pixel type ({kinds}); none was rescaled.")
    if gaps := _gaps(views):
        stack = with_warning(stack, f"The numbering jumps after {some_of(gaps)}: files missing?")
    if _is_tiff(views[0]):
        with reading(views[0], tiff.KIND), tiff.open_tiff(views[0]) as first:
            stack = tiff.with_tiff_pixel_size(stack, first, views[0])
    return stack


def _gaps(views: list[Path]) -> list[str]:
    """The files after which a count that mostly goes up by one skips."""
    numbers = [NUMBER.findall(path.stem) for path in views]
    steps = np.diff([float(found[-1]) for found in numbers if found])
    if not all(numbers) or 2 * (steps == 1).sum() < len(steps):
        return []
    return [views[index].name for index in np.flatnonzero(steps > 1)]


def _field_of(name: str) -> str | None:
    words = re.findall(r"[a-z]+", name.lower())
    matches = (field for field, word in FIELD_WORDS.items() if any(map(word.fullmatch, words)))
    return next(matches, None)


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() != ".png"


def _describe(path: Path) -> tuple[Frame, np.dtype, bool]:
    """From the header: (H, W), the pixel type and whether there are several pages."""
    with reading(path, KIND):
        if not _is_tiff(path):
            header = iio.improps(path, index=0, plugin="pillow")
            return stack_shape(header.shape[:2])[1:], header.dtype, False
        with tiff.open_tiff(path) as file:
            page = file.pages.first
            tiff.require_pixels(page)
            frame = stack_shape((page.imagelength, page.imagewidth))[1:]
            # A smaller second page is a thumbnail.
            return frame, page.dtype, file.pages.is_multipage and file.pages[1].shape == page.shape


def _mean_image(path: Path) -> Array:
    if not _describe(path)[2]:
        return _read_image(path).astype(float)
    with reading(path, tiff.KIND):
        return np.asarray(tiff.read(path).data.mean(axis=0, dtype=float))


def _read_image(path: Path) -> Array:
    with reading(path, KIND):
        if _is_tiff(path):
            with tiff.open_tiff(path) as file:
                image, axes = file.pages.first.asarray(), file.pages.first.axes
            image = np.moveaxis(image, 0, -1) if axes == "SYX" else image
        else:
            image = iio.imread(path, index=0, plugin="pillow")
        if image.ndim == 2:
            return image
        if image.shape[2] >= 3 and (image[..., :3] != image[..., :1]).any():
            raise PolytomoError("this is a colour image. Save the projections as grey images.")
        return image[..., 0]


def _read_files(paths: list[Path], indices: Sequence[int]) -> Array:
    return np.stack([_read_image(paths[index]) for index in indices])
