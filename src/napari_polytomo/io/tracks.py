"""Marker tracks from a table, napari's points CSV or an IMOD fiducial model."""

import io
import re
import unicodedata
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, Frame, PolytomoError, Tracks
from ..core.base.limits import MAX_TRACK_CELLS, MAX_VIEWS
from .angles import read_angles
from .faults import COPY_AGAIN, FilePath, reading, require_bytes
from .images import read_file
from .metadata import Draft, length_unit
from .names import natural_key, some_of
from .sidecars import TILT_ENDINGS, files_named
from .tables import VIEW_HEADINGS, Table, bracketed_words, find_table, from_text_cell
from .text import decode, is_code_page, read_small_file

MODEL_ENDINGS = (".fid", ".mod")
TRACK_ENDINGS = (".csv", ".tsv", ".txt", *MODEL_ENDINGS)
PEEK_BYTES = 2**14  # Room for the title lines above a header.
MAX_COORDINATE = 1e6  # px; far beyond any detector.
# Etomo tracks its fiducials on the prealigned stack, so that comes first.
IMAGE_ENDINGS = ("_preali.mrc", ".preali", ".mrc", ".st", ".mrcs")
HAS_IMAGE_ORIGIN = 1 << 14  # Among the model's flags.
MIN_OFFSET = 0.01  # px; less is rounding.
_ROLES = {
    "view": (*VIEW_HEADINGS, "axis0"),
    "marker": (
        *("marker", "markerid", "markername", "trackid", "track", "particle", "bead", "fiducial"),
        *("ball", "vertex", "point", "id", "label", "name"),
    ),
    "x": ("x", "xpx", "column", "col", "axis2"),
    "y": ("y", "ypx", "row", "axis1"),
    "extra axis": ("axis3",),
}
_REQUIRED = ("view", "x", "y")
ONE_BASED = (
    "The table has no view 0, so its views were taken to count from 1. If they count from 0, add "
    "a row for view 0 with x and y empty."
)


def read_tracks(
    path: FilePath,
    *,
    frame: Frame | None = None,
    n_views: int | None = None,
    rows_inverted: bool | None = None,
) -> Tracks:
    """Read markers followed through the views.

    Parameters
    ----------
    path
        A table with the columns ``view,marker,x,y`` (x the column and y the row of a pixel,
        from 0), a points CSV saved by napari, or an IMOD .fid model.
    frame : (H, W), optional
        The size of the images. It places the image centre, which exports and slices need.
    n_views : int, optional
        The number of views in the stack, if the last ones may have no markers.
    rows_inverted : bool, optional
        The stack's `rows_inverted`. A model counts rows as IMOD shows them, and is converted to
        the order of the file. By default the MRC file of the model's name beside it tells.

    Returns
    -------
    Tracks
        With the markers in the natural order of their names, and the nominal angles of a .rawtlt
        or .tlt of the same name.

    Raises
    ------
    PolytomoError
        If the file is no table or model of tracks. The message names the line at fault.

    Examples
    --------
    >>> rows = [[0, 7, 10.5, 20], [1, 7, 12.5, 20], [2, 7, 14.5, 20]]
    >>> np.savetxt("tracks.csv", rows, "%g", ",", header="view,marker,x,y", comments="")
    >>> read_tracks("tracks.csv").positions.shape
    (3, 1, 2)
    """
    path = Path(path).expanduser()
    is_model = path.suffix.lower() in MODEL_ENDINGS
    with reading(path, "an IMOD model" if is_model else "a table"):
        tracks = _from_model(path, frame, rows_inverted) if is_model else _from_table(path)
        if rows_inverted is not None:
            tracks = replace(tracks, rows_inverted=rows_inverted)
        if n_views is not None:
            tracks = _padded(tracks, n_views)
        tilts = files_named(path, path.stem, TILT_ENDINGS)[:1]
        tracks = _with_nominal_angles(tracks, tilts[0]) if tilts else tracks
        files = filter(None, [path, _image_beside(path), *tilts])
        tracks = replace(tracks, files=tuple(file.absolute() for file in files))
        if frame is None:
            return tracks
        if tracks.frame not in (None, tuple(frame)):
            raise PolytomoError(
                f"it was made on images of shape {tracks.frame}, not {tuple(frame)}. Use the "
                "stack that the markers were picked on."
            )
        return tracks.in_frame((int(frame[0]), int(frame[1])))


def is_tracks(path: FilePath) -> bool:
    """Return whether the start of the file looks like tracks with named markers."""
    path = Path(path)
    if path.suffix.lower() not in TRACK_ENDINGS:
        return False
    try:
        with path.open("rb") as file:
            start = file.read(PEEK_BYTES)
        if path.suffix.lower() in MODEL_ENDINGS:  # A .mod more often holds outlines.
            return path.suffix.lower() == ".fid" and start.startswith(b"IMOD")
        return find_table(decode(start), _ROLES, (*_REQUIRED, "marker")) is not None
    except PolytomoError as error:
        return str(error).startswith("line ")  # A header was found; the peek cut a row short.
    except OSError:
        return False


def _with_nominal_angles(tracks: Tracks, path: Path) -> Tracks:
    views = Draft(tracks.positions, warnings=tracks.warnings)
    with views.optional():
        views.set_angles(read_angles(path, n_views=len(tracks.positions)), path.name)
    if views.angles_deg is not None:
        views.warn(f"The nominal angles come from {path.name}.")
    return replace(tracks, nominal_angles_deg=views.angles_deg, warnings=views.warnings)


def _padded(tracks: Tracks, n_views: int) -> Tracks:
    if (missing := n_views - len(tracks.positions)) < 0:
        raise PolytomoError(
            f"it has {len(tracks.positions)} views and the stack {n_views}. Use the stack that the "
            "markers were picked on."
        )
    if missing and ONE_BASED in tracks.warnings:
        raise PolytomoError(
            f"its views run from 1 to {len(tracks.positions)} of {n_views}, so they could count "
            "from 0 or from 1. Number them from 0, and add a row for view 0 with x and y empty."
        )
    padding = ((0, missing), (0, 0), (0, 0))
    return replace(tracks, positions=np.pad(tracks.positions, padding, constant_values=np.nan))


def _from_table(path: Path) -> Tracks:
    content = read_small_file(path)
    table, in_code_page = find_table(decode(content), _ROLES, _REQUIRED), is_code_page(content)
    del content
    if table is None or "extra axis" in table.columns:
        raise PolytomoError(
            "no header with the columns view, marker, x and y was found. Add one, or save a "
            "napari Points layer with the three axes (view, y, x)."
        )
    for axis in "xy":
        words = bracketed_words(table.headings[axis])
        if len(words) == 1 and length_unit(words[0]):
            raise PolytomoError(f"{axis} is in {words[0]}. Give x and y in pixels.")
    views, points = table.views(), table.numbers("x", "y")
    wrong = (np.isnan(points).sum(axis=1) == 1) | (abs(points) > MAX_COORDINATE).any(axis=1)
    if wrong.any():
        raise PolytomoError(
            f"line {table.lines[wrong.argmax()]} is not a position in an image. Give both x and y "
            "in pixels, or neither."
        )
    warnings = []
    if views.min() == 1 and table.headings["view"] != "axis-0":
        views -= 1
        warnings.append(ONE_BASED)
    if "marker" in table.columns:
        names, markers = _marker_names(table)
        names, merged = _merge_spellings(names, markers, views)
        if merged:
            warnings.append(
                f"These differ only in case, width or a final stop, and were taken for one marker: "
                f"{some_of(merged)}. If they are different markers, rename them."
            )
        if in_code_page and (odd := [name for name in names if not name.isascii()]):
            warnings.append(
                f"The table is not in Unicode, so names such as {odd[0]!r} were read as Western "
                "European. If they look wrong, save it as CSV UTF-8."
            )
    else:
        names, markers = _markers_by_order(views)
        warnings.append(
            "The table has no marker column, so the points were taken to be in the same order in "
            "every view."
        )
    # Our own Points layer, like most trackers, gives a point without a track a negative id.
    linked = np.array([not re.fullmatch(r"-[0-9]+([.,]0*)?", name) for name in names])[markers]
    if not linked.any():
        raise PolytomoError(
            "every point has a negative id, so none is linked. Open them in napari and link them."
        )
    n_views, lines = int(views.max()) + 1, table.lines
    del table  # Its text outweighs everything else.
    if not linked.all():
        warnings.append(f"Skipped {(~linked).sum()} points whose negative id marks them unlinked.")
        views, markers, points, lines = (each[linked] for each in (views, markers, points, lines))
    tracks = _gather(views, names, markers, points, n_views, ("line", lines))
    return replace(tracks, warnings=tuple(warnings))


def _marker_names(table: Table) -> tuple[list[str], Array]:
    """Return the names, and each row's index into them."""
    cells, markers = table.labels("marker")
    if "" in cells:
        line = table.lines[np.argmax(markers == cells.index(""))]
        raise PolytomoError(f"line {line} names no marker. Fill it in.")
    if all(re.fullmatch(r"-?[0-9]{1,15}([.,]0*)?", cell) for cell in cells):
        return [str(int(re.split("[.,]", cell)[0])) for cell in cells], markers
    return [" ".join(from_text_cell(cell).split()) for cell in cells], markers


def _merge_spellings(names: list[str], markers: Array, views: Array) -> tuple[list[str], list[str]]:
    """Return the names with each marker's commonest spelling, and a note of each change.

    Spellings that meet in a view, such as "a" and "A", are markers of their own.
    """
    spellings = defaultdict(list)
    for index in np.argsort(-np.bincount(markers), kind="stable"):
        spellings[unicodedata.normalize("NFKC", names[index]).casefold().rstrip(". ")].append(index)
    names, notes = list(names), []
    for group in spellings.values():
        if len(different := dict.fromkeys(names[index] for index in group)) > 1:
            seen = views[np.isin(markers, group)]
            if len(np.unique(seen)) == len(seen):
                notes.append(" and ".join(map(repr, different)))
                for index in group:
                    names[index] = names[group[0]]
    return names, notes


def _markers_by_order(views: Array) -> tuple[list[str], Array]:
    counts = np.unique(views, return_counts=True)[1]
    if np.ptp(counts):
        raise PolytomoError(
            f"there is no marker column and the views have {counts.min()} to {counts.max()} "
            "points, so they cannot be matched by order. Add the column, or open the points in "
            "napari and link them."
        )
    ranks = np.argsort(np.argsort(views, kind="stable")) % counts[0]
    return [str(rank) for rank in range(counts[0])], ranks


def _image_beside(path: Path) -> Path | None:
    """Return the MRC stack that a model of this name was most likely made on."""
    images = (path.with_name(path.stem + ending) for ending in IMAGE_ENDINGS)
    return next((image for image in images if image.is_file()), None)


def _from_model(path: Path, frame: Frame | None, rows_inverted: bool | None) -> Tracks:
    """Return an IMOD model's contours, in the pixels of the whole image in its file's order."""
    from imodmodel.parsers import parse_model

    if not (content := read_small_file(path)).startswith(b"IMOD"):
        raise PolytomoError("this is not a binary IMOD model. Save it again from 3dmod.")
    model = parse_model(_ExactReader(content))
    contours = [c.points for item in model.objects for c in item.contours if len(c.points)]
    if not contours:
        raise PolytomoError("the model has no points. Track the fiducials first.")
    header, (offset, warnings) = model.header, _subset_offset(model)
    points = np.concatenate(contours) + offset
    if not (abs(points) < MAX_COORDINATE).all() or points[:, 2].min() < -0.5:
        raise PolytomoError(f"some points lie outside any stack. {COPY_AGAIN}")

    size = (header.ymax, header.xmax) if min(header.xmax, header.ymax) > 0 else None
    if rows_inverted is None and (image := _image_beside(path)):
        try:
            stack = read_file(image, pixels=False)
            frame, rows_inverted = frame or stack.frame, stack.rows_inverted
        except PolytomoError as error:
            warnings.append(f"Could not tell whether IMOD inverts the rows of {error}")
    if abs(offset[:2]).max() > MIN_OFFSET:  # The model's size may be that of the subset.
        holds_points = size is not None and (points[:, 1::-1] <= size).all()
        size = frame or (size if holds_points else None)
    size = size or frame
    if rows_inverted:
        if size is None:
            raise PolytomoError("its rows cannot be inverted without the image size. Give frame.")
        points[:, 1] = size[0] - points[:, 1]
    views, names = points[:, 2].round().astype(int), list(map(str, range(len(contours))))
    markers = np.repeat(np.arange(len(contours)), [len(contour) for contour in contours])
    points = points[:, :2] - 0.5  # In a model the first pixel spans 0 to 1.
    tracks = _gather(views, names, markers, points, header.zmax, ("section", views))
    tracks = replace(tracks, warnings=tuple(warnings), rows_inverted=bool(rows_inverted))
    return tracks.in_frame(size) if size else tracks


def _subset_offset(model: Any) -> tuple[Array, list[str]]:
    """Return (x, y, z) of the first pixel loaded when the model was saved, and any warning."""
    reference, none = model.minx, np.zeros(3)
    if reference is None or not all(reference.cscale):
        return none, []
    if int(model.header.flags) & HAS_IMAGE_ORIGIN:
        return np.subtract(reference.otrans, reference.ctrans) / reference.cscale, []
    if not any(reference.ctrans):
        return none, []
    return none, [
        "The model has an offset but not its image's origin, so it was taken to be made on the "
        "whole image. If it was not, load it on the whole image in 3dmod and save it again."
    ]


class _ExactReader(io.BytesIO):
    """imodmodel loops for ever on a truncated model, and allocates by counts it has not checked."""

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size)
        if content in (b"CONT", b"MESH"):  # Then a count of points follows, of 12 bytes each.
            # Not getbuffer: Python 3.12.1 crashes if a traceback keeps that view alive.
            whole, here = self.getvalue(), self.tell()
            require_bytes(12 * int.from_bytes(whole[here : here + 4]), len(whole) - here)
        if len(content) < (size or 0):
            raise PolytomoError(f"the file is truncated: the model ends early. {COPY_AGAIN}")
        return content


def _gather(
    views: Array,
    names: list[str],
    markers: Array,
    points: Array,
    n_views: int,
    places: tuple[str, Array],
) -> Tracks:
    """Return tracks from rows. `markers` index `names`; `places` locate a faulty row."""
    used = {names[marker] for marker in np.flatnonzero(np.bincount(markers))}
    n_views = max(n_views, int(views.max()) + 1)
    if n_views > MAX_VIEWS or n_views * len(used) > MAX_TRACK_CELLS:
        raise PolytomoError(
            f"{n_views:,} views of {len(used):,} markers are past the limit of {MAX_VIEWS:,} "
            f"views and {MAX_TRACK_CELLS:,} positions. Check that a marker keeps its name from "
            "view to view."
        )
    index = {name: k for k, name in enumerate(sorted(used, key=natural_key))}
    seen = np.flatnonzero(np.isfinite(points[:, 0]))
    cells = views[seen], np.array([index.get(name, -1) for name in names])[markers[seen]]
    positions = np.full((n_views, len(index), 2), np.nan)
    positions[cells] = points = points[seen]
    if (clash := (positions[cells] != points).any(axis=1)).any():
        row = seen[clash.argmax()]
        raise PolytomoError(
            f"marker {names[markers[row]]} has two positions in one view ({places[0]} "
            f"{places[1][row]} is one). Remove one, or give it a name of its own."
        )
    return Tracks(positions, names=tuple(index))
