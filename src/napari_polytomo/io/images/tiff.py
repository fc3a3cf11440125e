"""Multi-page, ImageJ, OME and Big TIFF."""

import math
import struct
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ...core import Array, PolytomoError
from ...core.data.stack import MIN_VIEWS
from ..faults import COPY_AGAIN, reading, require_bytes
from ..mdoc import axis_in_titles, were_moved
from ..metadata import OWN_VOLUME, Draft, Length, converted, length_unit
from .pixels import Window, blank, grey, load_raw, load_views, require_readable_whole, stack_shape

KIND = "a TIFF"
NO_UNIT = ("", "pixel", "pixels", "inch")  # An inch marks a printing resolution, not a measurement.
PRINTING_DPI = (72, 96, 150, 300, 600)  # Image editors also store these per centimetre.
TURNED = range(2, 9)  # Values of the Orientation tag; 1 has the first row at the top.
VIEW_AXES = "ZTQIAR"  # tifffile's letters for depth, time, unknown, sequence, angle and tile.


def holds_views(path: Path) -> bool:
    """Return whether the file is a stack of grey images."""
    with _open(path) as tiff:
        return len(_find_views(tiff, path)[0].data) > 1


def _open(path: Path) -> Any:
    """Return the file alone, without the others that its OME metadata may name."""
    return tifffile.TiffFile(path, _multifile=False)


def read(path: Path, series: str | None = None, *, pixels: bool = True) -> Draft:
    """Return the first series of images, with its pixel size.

    Without `pixels` only the first pages are looked at, and two blank views stand for any number.
    """
    with _open(path) as tiff:
        if pixels:
            _require_whole(tiff)
            draft, load = _find_views(tiff, path)
            draft.data = load()
        else:
            _require_pixels(page := tiff.pages.first)
            # A smaller second page is a thumbnail.
            several = tiff.pages.is_multipage and tiff.pages[1].shape == page.shape
            draft = Draft(blank((1 + several, page.imagelength, page.imagewidth), page.dtype))
        _add_metadata(draft, tiff, path)
        return draft


def read_view(path: Path) -> Array:
    """Return the image in the file of one view, whatever its metadata says of other files."""
    with _open(path) as tiff:
        return _grey_page(tiff.pages.first)


def _require_pixels(page: Any) -> None:
    """Refuse a page whose pixels are not all in the file."""
    pieces = zip(page.dataoffsets, page.databytecounts, strict=True)
    require_bytes(max(offset + count for offset, count in pieces), page.parent.filehandle.size)
    first = page.keyframe
    if first.compression == tifffile.COMPRESSION.NONE:
        require_bytes(first.size * first.bitspersample // 8, sum(page.databytecounts))


def _add_metadata(draft: Draft, tiff: Any, path: Path) -> None:
    page = tiff.pages.first
    if page.tags.valueof("Orientation") in TURNED:
        draft.warn(
            f"{path.name} says that its images are stored turned or flipped. They are used as "
            "stored, so the result may be the mirror image."
        )
    # SerialEM and IMOD keep an MRC file's titles here, and store its last row first.
    axis_deg = axis_in_titles(page.description)
    if axis_deg is not None and not were_moved(page.description):
        draft.rows_inverted = True
        draft.set_axis(axis_deg, f"the description in {path.name}")
    sizes, source = _spacings(tiff)
    if sizes:
        draft.set_pixel_size(f"the {source} of {path.name}", sizes["X"], sizes.get("Y"))
    if "Z" in sizes:
        draft.set_z_spacing(*sizes["Z"])

    # `write_stack` and `Tomogram.save` add the rest to ImageJ's entries.
    entries = tiff.imagej_metadata or {}
    if draft.pixel_size and (unit := length_unit(str(entries.get("polytomo_unit")))):
        size = converted(draft.pixel_size, draft.pixel_unit, unit)
        draft.set_pixel_size(draft.sources["pixel_size"], (size, unit))
        draft.z_spacing = draft.z_spacing and draft.pixel_size
    if "angles_deg" in entries:
        draft.set_angles(np.array(str(entries["angles_deg"]).split(), float), path.name)
    draft.set_axis(entries.get("axis_deg"), path.name)
    if entries.get("polytomo") == OWN_VOLUME:
        draft.mark_as_volume(path.name)


def _spacings(tiff: Any) -> tuple[dict[str, Length], str]:
    """Return the steps along "X", "Y" and "Z" that the file gives, and where it gives them."""
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        if pixels is not None and "PhysicalSizeX" in pixels.attrib:
            return {
                axis: (float(size), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
                for axis in ("XY" if int(pixels.get("SizeZ", 1)) == 1 else "XYZ")
                if (size := pixels.get(f"PhysicalSize{axis}"))
            }, "OME metadata"
    page, known = tiff.pages.first, tiff.imagej_metadata or {}
    unit = str(known.get("unit", {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit, "")))
    if unit in NO_UNIT or 0 in page.resolution:
        return {}, ""
    across, down = page.resolution
    is_for_printing = any(abs(2.54 * across - dpi) < 0.05 for dpi in PRINTING_DPI)
    if "unit" not in known and unit == "cm" and is_for_printing:
        return {}, ""
    sizes = {"X": (1 / across, unit), "Y": (1 / down, str(known.get("yunit", unit)))}
    if known.get("slices", 1) > 1 and isinstance(known.get("spacing"), int | float):
        sizes["Z"] = (known["spacing"], str(known.get("zunit", unit)))
    return sizes, "ImageJ metadata" if "unit" in known else "resolution tags"


def _require_whole(tiff: Any) -> None:
    """Refuse a cut file, of which tifffile would keep the first pages in silence."""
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


def _are_planes(tiff: Any) -> bool:
    """Return whether tifffile, not told otherwise, stored a 3D array as colour planes."""
    return bool(tiff.series[0].axes == "SYX" and tiff.is_shaped)


def _find_views(tiff: Any, path: Path) -> tuple[Draft, Callable[[], Any]]:
    """Return the first series with blank pixels, and the function that loads them."""
    series, *others = tiff.series
    axes = list(zip(series.axes, series.shape, strict=True))
    as_rgb = "S" in series.axes and dict(axes)["S"] > 1 and not _are_planes(tiff)
    if as_rgb:
        _require_pixels(tiff.pages.first)
        _grey_page(tiff.pages.first)
        axes = [(axis, size) for axis, size in axes if axis != "S"]
    in_order = axes
    if not as_rgb and series.axes.count("Y") == series.axes.count("X") == 1:
        in_order = sorted(axes, key=lambda each: "YX".find(each[0]))
    shape = stack_shape([size for _, size in in_order])
    view_axis = next((axis for axis, size in in_order[:-2] if size > 1), "Q")
    if view_axis == "C" and shape[0] < MIN_VIEWS:
        raise PolytomoError(
            f"this is a single image with {shape[0]} channels, not a stack of views. Give "
            f"{MIN_VIEWS} or more views from different directions."
        )
    draft = Draft(blank(shape, series.dtype))
    if view_axis not in VIEW_AXES:
        name = "channel" if view_axis == "S" else tifffile.TIFF.AXES_NAMES.get(view_axis, "plane")
        draft.warn(f"The {shape[0]} {name}s of {tiff.filename} were taken as views.")
    if [each for each in axes if each[1] > 1] != [each for each in in_order if each[1] > 1]:
        return draft, partial(_load_transposed, series, shape)
    if others and shape[0] == 1:  # Appending page by page makes each a series.
        if any((other.shape, other.dtype) != (series.shape, series.dtype) for other in others):
            raise PolytomoError("its pages differ in size or type. Save views of one size.")
        pages = [each.pages[0] for each in tiff.series]
        draft.data = blank((len(pages), *shape[1:]), series.dtype)
        return draft, partial(_load_pages, tiff, path, pages, draft.data.shape)
    if others:
        skipped = sum(len(other.pages) for other in others)
        draft.warn(f"Skipped {skipped} pages of {tiff.filename} outside its first series.")
    if series.dataoffset is not None and not as_rgb:
        dtype = tiff.byteorder + series.dtype.char
        return draft, partial(load_raw, path, series.dataoffset, shape, dtype)
    if any(page is None for page in series.pages):
        raise PolytomoError(
            "its metadata names images that are not in this file. If they are in others, open "
            "their folder."
        )
    if math.prod(series.shape) != sum(page.size for page in series.pages):
        raise PolytomoError(f"the file is truncated: it lacks some of its views. {COPY_AGAIN}")
    return draft, partial(_load_pages, tiff, path, list(series.pages), shape)


def _load_transposed(series: Any, shape: tuple[int, int, int]) -> Array:
    """Return views that are each spread over many pages, as with the axes "YXZ"."""
    for page in series.pages:
        _require_pixels(page)
    require_readable_whole(series.nbytes)
    places = [series.axes.index(axis) for axis in "YX"]
    return np.moveaxis(series.asarray(), places, (-2, -1)).reshape(shape).copy()


def _load_pages(tiff: Any, path: Path, pages: list[Any], shape: tuple[int, int, int]) -> Any:
    for page in pages:
        _require_pixels(page)
    read = partial(_read_pages, path, [page.index for page in pages], shape, _are_planes(tiff))
    return load_views(read, shape, tiff.series[0].dtype)


def _grey_page(page: Any) -> Array:
    image, axes = page.asarray(), page.keyframe.axes
    return grey(np.moveaxis(image, axes.index("S"), -1)) if "S" in axes else image


def _read_pages(
    path: Path,
    pages: Sequence[int],
    shape: tuple[int, int, int],
    are_planes: bool,
    indices: range,
    window: Window,
) -> Array:
    views = []
    with reading(path, KIND), _open(path) as tiff:
        for index in indices:
            number, place = divmod(index, shape[0] // len(pages))
            page = tiff.pages[pages[number]]
            pixels = page.asarray() if are_planes else _grey_page(page)
            views.append(pixels.reshape(-1, *shape[1:])[place][window])
    return np.stack(views)
