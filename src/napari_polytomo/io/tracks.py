"""Marker tracks from a table, napari's points CSV or an IMOD fiducial model."""

import io
import re
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from ..core.base.arrays import Array, Frame
from ..core.base.errors import PolytomoError
from ..core.base.limits import MAX_TRACK_CELLS, MAX_VIEWS
from ..core.data.points import Tracks
from .faults import COPY_AGAIN, FilePath, read_small_file, reading, require_bytes
from .names import natural_key
from .tables import Table, decode, find_table, from_text_cell, is_code_page

MODEL_ENDINGS = (".fid", ".mod")
TRACK_ENDINGS = (".csv", ".tsv", ".txt", *MODEL_ENDINGS)
PEEK_BYTES = 2**14
MAX_COORDINATE = 1e6  # px; far beyond any detector.
VIEW_TOLERANCE = 0.01  # napari and IMOD keep the view as a float.
VIEW_HEADINGS = ("view", "frame", "projection", "image", "slice", "viewid", "viewindex")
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
    path: FilePath, *, frame: Frame | None = None, n_views: int | None = None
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

    Returns
    -------
    Tracks
        With the markers in the natural order of their names.
    """
    path = Path(path).expanduser()
    is_model = path.suffix.lower() in MODEL_ENDINGS
    with reading(path, "an IMOD model" if is_model else "a table"):
        content = read_small_file(path)
        tracks = _parse_model(content) if is_model else _parse_table(content)
        if n_views is not None:
            tracks = _padded(tracks, n_views)
        if frame is None:
            return tracks
        if tracks.frame not in (None, tuple(frame)):
            raise PolytomoError(
                f"it was made on images of shape {tracks.frame}, not {tuple(frame)}. Use the "
                "stack that the markers were picked on."
            )
        return tracks.in_frame((int(frame[0]), int(frame[1])))


def is_tracks(path: FilePath) -> bool:
    """Whether the start of the file looks like tracks with named markers."""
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


def view_numbers(table: Table) -> Array:
    """The whole numbers in a table's view column."""
    views = table.numbers("view")[:, 0]
    wrong = ~((abs(views - views.round()) <= VIEW_TOLERANCE) & (views > -0.5))
    if wrong.any() or views.max() > MAX_VIEWS:
        row = wrong.argmax() if wrong.any() else views.argmax()
        raise PolytomoError(
            f"line {table.lines[row]} has view {table.columns['view'][row]!r}. Number the views "
            f"with whole numbers from 0, up to the limit of {MAX_VIEWS:,}."
        )
    return views.round().astype(int)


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


def _parse_table(content: bytes) -> Tracks:
    table = find_table(decode(content), _ROLES, _REQUIRED)
    if table is None or "extra axis" in table.columns:
        raise PolytomoError(
            "no header with the columns view, marker, x and y was found. Add one, or save a "
            "napari Points layer with the three axes (view, y, x)."
        )
    for axis in "xy":
        if unit := re.search(r"[(\[]\s*([nµμumc]m|å|microns?)\s*[)\]]", table.headings[axis]):
            raise PolytomoError(f"{axis} is in {unit[1]}. Give x and y in pixels.")
    views, points = view_numbers(table), table.numbers("x", "y")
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
        markers = _marker_names(table)
        if is_code_page(content) and (odd := [name for name in markers if not name.isascii()]):
            warnings.append(
                f"The table is not in Unicode, so names such as {odd[0]!r} were read as Western "
                "European. If they look wrong, save it as CSV UTF-8."
            )
    else:
        markers = _markers_by_order(views)
        warnings.append(
            "The table has no marker column, so the points were taken to be in the same order in "
            "every view."
        )
    # Our own Points layer, like most trackers, gives a point without a track a negative id.
    linked = np.array([not re.fullmatch(r"-[0-9]+([.,]0*)?", name) for name in markers])
    if not linked.any():
        raise PolytomoError(
            "every point has a negative id, so none is linked. Open them in napari and link them."
        )
    if not linked.all():
        warnings.append(f"Skipped {(~linked).sum()} points whose negative id marks them unlinked.")
    places = [f"line {line}" for line in compress(table.lines, linked)]
    markers = list(compress(markers, linked))
    tracks = _gather(views[linked], markers, points[linked], places, int(views.max()) + 1)
    return replace(tracks, warnings=tuple(warnings))


def _marker_names(table: Table) -> list[str]:
    cells = table.columns["marker"]
    if "" in cells:
        raise PolytomoError(f"line {table.lines[cells.index('')]} names no marker. Fill it in.")
    if all(re.fullmatch(r"-?[0-9]{1,15}([.,]0*)?", cell) for cell in cells):
        return [str(int(re.split("[.,]", cell)[0])) for cell in cells]
    return [" ".join(from_text_cell(cell).split()) for cell in cells]


def _markers_by_order(views: Array) -> list[str]:
    counts = np.unique(views, return_counts=True)[1]
    if np.ptp(counts):
        raise PolytomoError(
            f"there is no marker column and the views have {counts.min()} to {counts.max()} "
            "points, so they cannot be matched by order. Add the column, or open the points in "
            "napari and link them."
        )
    ranks = np.argsort(np.argsort(views, kind="stable")) % counts[0]
    return [str(rank) for rank in ranks]


def _gather(
    views: Array, markers: list[str], points: Array, places: list[str], n_views: int = 0
) -> Tracks:
    names = sorted(set(markers), key=natural_key)
    n_views = max(n_views, int(views.max()) + 1)
    if n_views > MAX_VIEWS or n_views * len(names) > MAX_TRACK_CELLS:
        raise PolytomoError(
            f"{n_views:,} views of {len(names):,} markers are past the limit of {MAX_VIEWS:,} "
            f"views and {MAX_TRACK_CELLS:,} positions. Check that a marker keeps its name from "
            "view to view."
        )
    index = {name: k for k, name in enumerate(names)}
    columns = np.array([index[name] for name in markers])
    seen = np.flatnonzero(np.isfinite(points[:, 0]))
    positions = np.full((n_views, len(names), 2), np.nan)
    positions[views[seen], columns[seen]] = points[seen]
    clash = (positions[views[seen], columns[seen]] != points[seen]).any(axis=1)
    if clash.any():
        row = seen[clash.argmax()]
        raise PolytomoError(
            f"marker {markers[row]} has two positions in one view ({places[row]} is one). "
            "Remove one, or give it a name of its own."
        )
    return Tracks(positions, names=tuple(names))


class _ExactReader(io.BytesIO):
    """imodmodel loops for ever on a truncated model, and allocates by counts it has not checked."""

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size)
        if content in (b"CONT", b"MESH"):  # Then a count of points follows, of 12 bytes each.
            following = self.getbuffer()[self.tell() :]
            require_bytes(12 * int.from_bytes(following[:4]), len(following))
        if len(content) < (size or 0):
            raise PolytomoError(f"the file is truncated: the model ends early. {COPY_AGAIN}")
        return content


def _parse_model(content: bytes) -> Tracks:
    from imodmodel.parsers import parse_model

    if not content.startswith(b"IMOD"):
        raise PolytomoError("this is not a binary IMOD model. Save it again from 3dmod.")
    model = parse_model(_ExactReader(content))
    contours = [c.points for item in model.objects for c in item.contours if len(c.points)]
    if not contours:
        raise PolytomoError("the model has no points. Track the fiducials first.")
    points = np.concatenate(contours)
    if not (abs(points) < MAX_COORDINATE).all() or points[:, 2].min() < -0.5:
        raise PolytomoError(f"some points lie outside any stack. {COPY_AGAIN}")
    markers = [str(k) for k, contour in enumerate(contours) for _ in contour]
    views = points[:, 2].round().astype(int)
    header = model.header
    places = [f"section {view}" for view in views]
    # In a model the first pixel spans 0 to 1, so its centre is at 0.5.
    tracks = _gather(views, markers, points[:, :2] - 0.5, places, header.zmax)
    has_size = min(header.xmax, header.ymax) > 0
    return tracks.in_frame((header.ymax, header.xmax)) if has_size else tracks
