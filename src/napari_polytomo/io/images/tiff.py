"""Multi-page, ImageJ, OME and Big TIFF."""

import math
import struct
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import MIN_VIEWS, Stack
from ..faults import COPY_AGAIN, reading, require_bytes
from ..metadata import with_pixel_size
from .pixels import load_raw, load_views, stack_shape

KIND = "a TIFF"
NO_UNIT = ("", "pixel", "pixels", "inch")  # An inch marks a printing resolution, not a measurement.


def holds_views(path: Path) -> bool:
    """Whether the file is a stack of grey images."""
    with open_tiff(path) as tiff:
        _layout(tiff)
        return len(tiff.series) > 1 or len(tiff.series[0].shape) > 2


def open_tiff(path: Path) -> Any:
    """The file alone, without the others that its OME metadata may name."""
    return tifffile.TiffFile(path, _multifile=False)


def read(path: Path) -> Stack:
    """The first series of images, with its pixel size."""
    with open_tiff(path) as tiff:
        _require_whole(tiff)
        shape, pages, warnings = _layout(tiff)
        series = tiff.series[0]
        if pages is None:
            data = load_raw(path, series.dataoffset, shape, tiff.byteorder + series.dtype.char)
        else:
            for page in pages:
                require_pixels(page)
            indices = [page.index for page in pages]
            data = load_views(partial(_read_pages, path, indices, shape), shape, series.dtype)
        return with_tiff_pixel_size(Stack(data, warnings=warnings), tiff, path)


def require_pixels(page: Any) -> None:
    """Refuse a page whose pixels are not all in the file."""
    pieces = zip(page.dataoffsets, page.databytecounts, strict=True)
    require_bytes(max(offset + count for offset, count in pieces), page.parent.filehandle.size)
    first = page.keyframe
    if first.compression == tifffile.COMPRESSION.NONE:
        require_bytes(first.size * first.bitspersample // 8, sum(page.databytecounts))


def with_tiff_pixel_size(stack: Stack, tiff: Any, path: Path) -> Stack:
    """The stack with the pixel size from OME or ImageJ metadata, or from the resolution tags."""
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        if pixels is not None and "PhysicalSizeX" in pixels.attrib:
            width = float(pixels.attrib["PhysicalSizeX"])
            height = float(pixels.get("PhysicalSizeY", width))
            unit = pixels.get("PhysicalSizeXUnit", "µm")
            return with_pixel_size(stack, width, height, unit, f"the OME metadata of {path.name}")
    page = tiff.pages.first
    if tiff.is_imagej:
        unit, source = str(tiff.imagej_metadata.get("unit", "")), "ImageJ metadata"
    else:
        unit = {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit, "")
        source = "resolution tags"
    if unit in NO_UNIT or 0 in page.resolution:
        return stack
    width, height = (1 / density for density in page.resolution)
    return with_pixel_size(stack, width, height, unit, f"the {source} of {path.name}")


def _require_whole(tiff: Any) -> None:
    """tifffile keeps the pages that come before a cut, which would lose views in silence."""
    file, layout = tiff.filehandle, tiff.tiff
    ends_properly = False
    if len(tiff.pages):
        file.seek(tiff.pages.next_page_offset)
        ends_properly = file.read(layout.offsetsize) == struct.pack(layout.offsetformat, 0)
    if ends_properly and tiff.is_imagej:
        claimed = tiff.imagej_metadata.get("images", 1)
        if claimed > len(tiff.pages):  # Past 4 GB, ImageJ describes only the first page.
            page = tiff.pages.first
            require_bytes(page.dataoffsets[0] + claimed * page.nbytes, file.size)
    if not ends_properly:
        raise PolytomoError(
            f"the file is truncated: its list of pages breaks off after {len(tiff.pages)}. "
            + COPY_AGAIN
        )


def _layout(tiff: Any) -> tuple[tuple[int, int, int], list[Any] | None, tuple[str, ...]]:
    """The stack's shape, its pages (None if the pixels lie in one block) and any warnings."""
    series, *others = tiff.series
    sizes = dict(zip(series.axes, series.shape, strict=True))
    # tifffile stores a 3D array as channels or colour planes unless it is told otherwise.
    planes = series.axes == "SYX" and tiff.is_shaped
    if sizes.get("S", 1) > 1 and not planes:
        raise PolytomoError("this is a colour image. Save the projections as grey images.")
    shape = stack_shape(series.shape)
    if 1 < sizes.get("C", 1) < MIN_VIEWS:
        raise PolytomoError(
            f"this is a single image with {sizes['C']} channels, not a stack of views. Give "
            f"{MIN_VIEWS} or more views from different directions."
        )
    warnings: tuple[str, ...] = ()
    if planes or sizes.get("C", 1) > 1:
        warnings = (f"The {shape[0]} channels of {tiff.filename} were taken as views.",)
    if others and shape[0] == 1:  # Appending page by page makes each a series.
        if any((other.shape, other.dtype) != (series.shape, series.dtype) for other in others):
            raise PolytomoError("its pages differ in size or type. Save views of one size.")
        pages = [each.pages[0] for each in tiff.series]
        return stack_shape((len(pages), *shape[1:])), pages, warnings
    if others:
        skipped = sum(len(other.pages) for other in others)
        warnings += (f"Skipped {skipped} pages of {tiff.filename} outside its first series.",)
    if series.dataoffset is not None:
        return shape, None, warnings
    if any(page is None for page in series.pages):
        raise PolytomoError(
            "its metadata names images that are not in this file. If they are in others, open "
            "their folder."
        )
    if math.prod(shape) != sum(page.size for page in series.pages):
        raise PolytomoError(f"the file is truncated: it lacks some of its views. {COPY_AGAIN}")
    return shape, list(series.pages), warnings


def _read_pages(
    path: Path, pages: Sequence[int], shape: tuple[int, int, int], indices: Sequence[int]
) -> Array:
    views_per_page = shape[0] // len(pages)
    with reading(path, KIND), open_tiff(path) as tiff:
        places = [divmod(index, views_per_page) for index in indices]
        return np.stack(
            [tiff.pages[pages[page]].asarray().reshape(-1, *shape[1:])[i] for page, i in places]
        )
