"""Marker tracks from a table, napari's points CSV or an IMOD fiducial model."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.base.arrays import Array, Frame
from ..core.base.errors import PolytomoError
from ..core.base.limits import MAX_TRACK_CELLS, MAX_VIEWS
from ..core.data.points import Tracks
from .angles import read_angles
from .faults import FilePath, read_small_file, reading
from .fiducials import MAX_COORDINATE, image_beside, read_model
from .metadata import length_unit, unusable_angles
from .names import natural_key, some_of
from .sidecars import TILT_ENDINGS, files_named
from .tables import (
    VIEW_HEADINGS,
    Table,
    bracketed_words,
    find_table,
    from_text_cell,
)
from .text import decode, is_code_page

MODEL_ENDINGS = (".fid", ".mod")
TRACK_ENDINGS = (".csv", ".tsv", ".txt", *MODEL_ENDINGS)
PEEK_BYTES = 2**14  # Room for the title lines above a header.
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
        tracks = _with_nominal_angles(tracks, _angles_beside(path))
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


def tracks_files(path: FilePath) -> list[Path]:
    """Return the files that `read_tracks` reads for these tracks."""
    path = Path(path).expanduser()
    return [file for file in (path, image_beside(path), _angles_beside(path)) if file]


def _angles_beside(path: Path) -> Path | None:
    return next(iter(files_named(path, path.stem, TILT_ENDINGS)), None)


def _with_nominal_angles(tracks: Tracks, path: Path | None) -> Tracks:
    if path is None:
        return tracks
    try:
        angles = read_angles(path, n_views=len(tracks.positions))
    except PolytomoError as error:
        return replace(tracks, warnings=(*tracks.warnings, f"Ignored {error}"))
    if warning := unusable_angles(angles, len(tracks.positions), path.name):
        return replace(tracks, warnings=(*tracks.warnings, warning))
    note = f"The nominal angles come from {path.name}."
    return replace(tracks, nominal_angles_deg=angles, warnings=(*tracks.warnings, note))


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


def _from_model(path: Path, frame: Frame | None, rows_inverted: bool | None) -> Tracks:
    model = read_model(path, frame, rows_inverted)
    names = [str(k) for k in range(model.contours.max() + 1)]
    places = ("section", model.views)
    tracks = _gather(model.views, names, model.contours, model.points, model.n_views, places)
    tracks = replace(tracks, warnings=model.warnings, rows_inverted=model.rows_inverted)
    return tracks.in_frame(model.frame) if model.frame else tracks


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
