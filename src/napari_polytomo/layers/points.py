"""2D vertices and markers as one editable Points layer, and back."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from napari.layers import Image, Points
from scipy.spatial import KDTree

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError, name_views
from ..core.data.points import Detections, Tracks
from ..core.data.remark import Remark
from .contract import LayerData, Record, record_of, tagged
from .placement import Placement, Region, to_pixels, to_world

POINTS_ROLE = "points"
KEPT_ROLE = "kept points"  # The user's edits, once a fit has replaced them.
UNPAIRED = -1
LEFT_OUT = -2  # Pairing saw the point and found it no partner.
ID_FEATURES = ("id", "marker", "track_id")
RING_OVER_MARKER = 1.8
SAME_POINT = 0.5  # px; pairing may polish a position, never move it further.
PROJECTED_DOUBT = Remark(
    "projected-points",
    "The points were projected from an earlier fit, so their agreement proves nothing. "
    "Fit to the images, or find the points afresh.",
)
# These two must show on dark micrographs and on bright radiographs alike.
UNPAIRED_COLOUR, LABEL_COLOUR = (1.0, 0.2, 1.0, 1.0), "#ff8c1a"
PALETTE = np.delete(colormaps["tab10"](np.arange(10))[:, :3], 7, axis=0) ** 0.7  # Lighter; no grey.


@dataclass(frozen=True, eq=False)
class _Table:
    """One row a point: (N,) views, (N, 2) positions (x, y), (N,) identities, labels, strengths."""

    views: Array
    positions: Array
    ids: Array
    labels: Array
    amplitudes: Array


def identity_colours(ids: Array) -> Array:
    """Return (N, 4) RGBA, the same in 2D and 3D: magenta while unpaired, grey when left out."""
    colours = np.c_[PALETTE[ids % len(PALETTE)], np.ones(len(ids))]
    colours[ids == UNPAIRED] = UNPAIRED_COLOUR
    colours[ids == LEFT_OUT, :3] = 0.5
    return colours


def points_layer(
    placement: Placement,
    name: str,
    *,
    detections: Detections | None = None,
    tracks: Tracks | None = None,
    diameter: float | None = None,
    polarity: str | None = None,
    radii: Array | None = None,
    by_hand: bool = False,
    projected: bool = False,
    visible: bool = True,
) -> LayerData:
    """Return rings on the stack. With both inputs, detections in no track stay, as left out."""
    parts = [] if tracks is None else [(_track_table(tracks), tracks.frame)]
    if detections is not None:
        found = _detection_table(detections)
        parts.append((_left_out(found, parts[0][0]) if parts else found, detections.frame))
        diameter, polarity = diameter or detections.diameter, polarity or detections.polarity
    data = np.concatenate([placement.to_layer(t.views, t.positions, frame) for t, frame in parts])
    ids, labels, amplitudes = (
        np.concatenate([getattr(table, column) for table, _ in parts])
        for column in ("ids", "labels", "amplitudes")
    )
    extent = max(placement.frame or np.ptp(data[:, 1:], axis=0))
    # Without a diameter: clear of a spot in a small frame, and easy to grab in a large one.
    size = RING_OVER_MARKER * diameter if diameter else 2 * np.sqrt(extent) / 3
    sizes = size if radii is None else np.where(ids >= 0, 2 * radii[np.maximum(ids, 0)], size)
    doubts = getattr(tracks or detections, "doubts", ())
    record = Record(
        POINTS_ROLE,
        placement,
        title=name,
        digest=_digest(data, ids),
        by_hand=by_hand,
        projected=projected,
        diameter=diameter,
        polarity=polarity,
        doubts=tuple(dict.fromkeys(doubts + (PROJECTED_DOUBT,) * projected)),
        warnings=getattr(tracks or detections, "warnings", ()),
        nominal_angles_deg=None if tracks is None else tracks.nominal_angles_deg,
        rows_inverted=tracks is not None and tracks.rows_inverted,
    )
    return tagged(
        "points",
        data,
        record,
        ndim=3,
        visible=visible,
        features={"id": ids, "label": labels.astype(object), "amplitude": amplitudes},
        size=sizes,
        face_color="transparent",
        border_color=identity_colours(ids) if len(ids) else "white",
        border_width=0.12,
        text={
            "string": "{label}",
            "color": LABEL_COLOUR,
            "size": 8,
            "translation": (0, -0.8 * size, 0.8 * size),
        },
        **placement.transform,
    )


def detections_from_layer(
    points: Points, image: Image | None = None, *, region: Region = None
) -> Detections:
    """Return the points of each view as they now stand, without their identities.

    Parameters
    ----------
    points
        A (view, y, x) layer.
    image, region
        The stack that the points lie on, and the part of it to use. A layer of ours knows both.

    Returns
    -------
    Detections
        With the user's edits, in px from the centre of the region.

    Raises
    ------
    PolytomoError
        If the stack that the points lie on is not known.

    Examples
    --------
    >>> image = viewer.add_image(np.zeros((3, 32, 32)))
    >>> points = viewer.add_points([[0, 5, 5], [0, 9, 9], [2, 6, 6]])
    >>> [len(view) for view in detections_from_layer(points, image).positions]
    [2, 0, 1]
    """
    table, placement = _read(points, image, region)
    if placement.frame is None:
        raise PolytomoError(f"Open the stack that {points.name!r} lies on, and choose it.")
    rows = [table.views == view for view in range(placement.n_views)]
    measured = np.isfinite(table.amplitudes).all()
    record = record_of(points)
    return Detections(
        positions=tuple(table.positions[row] for row in rows),
        frame=placement.frame,
        amplitudes=tuple(table.amplitudes[row] for row in rows) if measured else None,
        diameter=record.diameter if record else None,
        polarity=record.polarity if record else None,
        warnings=record.warnings if record else (),
        doubts=record.doubts if record and not (table.ids >= 0).any() else (),
    )


def tracks_from_layer(
    points: Points, image: Image | None = None, *, region: Region = None
) -> Tracks:
    """Return the points as they now stand, matched between views by their ``id`` feature.

    Parameters
    ----------
    points
        A (view, y, x) layer.
    image, region
        The stack that the points lie on, and the part of it to use. A layer of ours knows both.

    Returns
    -------
    Tracks
        With the user's edits, and NaN where a point is missing from a view.

    Raises
    ------
    PolytomoError
        If some points have not been paired or linked.

    Examples
    --------
    >>> image = viewer.add_image(np.zeros((3, 32, 32)))
    >>> points = viewer.add_points([[0, 5, 5], [1, 6, 6]], features={"id": [0, 0]})
    >>> tracks_from_layer(points, image).positions.shape
    (3, 1, 2)
    """
    table, placement = _read(points, image, region)
    if (table.ids == UNPAIRED).any() or not (table.ids >= 0).any():
        views = np.unique(table.views[table.ids < 0])
        raise PolytomoError(
            f"{points.name!r} has points without an identity of their own in "
            f"{name_views(views)}. Pair or link the points first."
        )
    table = _rows(table, table.ids >= 0)
    _, first, columns = np.unique(table.ids, return_index=True, return_inverse=True)
    values = np.full((placement.n_views, len(first), 3), np.nan)
    values[table.views, columns] = np.c_[table.positions, table.amplitudes]
    names = tuple(str(label) for label in table.labels[first])
    record = record_of(points)
    nominal: Any = record and record.nominal_angles_deg
    return Tracks(
        nominal_angles_deg=nominal if np.shape(nominal) == (placement.n_views,) else None,
        rows_inverted=record is not None and record.rows_inverted,
        doubts=record.doubts if record else (),
        warnings=record.warnings if record else (),
        positions=values[..., :2],
        frame=placement.frame,
        names=None if names == tuple(map(str, range(len(names)))) else names,
        amplitudes=values[..., 2] if np.isfinite(table.amplitudes).all() else None,
    )


def is_paired(points: Points) -> bool:
    """Return whether pairing has seen every point."""
    ids = _identities(points)[0]
    return bool((ids >= 0).any() and (ids != UNPAIRED).all())


def is_projected(points: Points | None) -> bool:
    """Return whether the points come from a fit, apart from any that the user has edited."""
    record = record_of(points)
    return record is not None and record.projected


def points_digest(points: Points) -> str:
    """Return what changes whenever a point is moved, added, deleted or given another identity."""
    return _digest(points.data, _identities(points)[0])


def holds_hand_edits(points: Points) -> bool:
    """Return whether replacing the layer's points would lose the user's own work."""
    record = record_of(points)
    return record is None or record.by_hand or record.digest != points_digest(points)


def forget_identities(points: Points, rows: list[int]) -> None:
    """Mark points as unpaired: napari gives a new point the features of the last one chosen."""
    features = points.features.copy()
    for column, value in {"id": UNPAIRED, "label": "", "amplitude": np.nan}.items():
        if column in features:
            features.iloc[rows, features.columns.get_loc(column)] = value
    colours = points.border_color.copy()
    colours[rows] = UNPAIRED_COLOUR
    points.features, points.border_color = features, colours


def _read(points: Points, image: Image | None, region: Region) -> tuple[_Table, Placement]:
    if points.ndim != 3 or not len(points.data):
        raise PolytomoError(
            f"{points.name!r} has no (view, y, x) points. Find them, or add them on the stack."
        )
    record, data = record_of(points), np.asarray(points.data, float)
    if image is not None:
        placement = Placement.of(image, region)
        if record is None:
            data = to_pixels(image, to_world(points, data))
    else:
        placement = (
            record.placement if record else Placement(None, round(data[:, 0].max()) + 1, None)
        )
    views = np.rint(data[:, 0]).astype(int)
    if views.min() < 0 or views.max() >= placement.n_views:
        raise PolytomoError(
            f"{points.name!r} has points in views {views.min()} to {views.max()}, and the stack "
            f"has views 0 to {placement.n_views - 1}. Choose the stack that they belong to."
        )
    amplitudes = np.array(points.features.get("amplitude", np.full(len(data), np.nan)), float)
    table = _Table(views, placement.from_layer(data), *_identities(points), amplitudes)
    if region is not None and placement.frame is not None:
        inside = (np.abs(table.positions[:, ::-1]) <= np.array(placement.frame) / 2).all(axis=1)
        if not inside.any():
            raise PolytomoError(f"No point of {points.name!r} lies in the region. Find them again.")
        table = _rows(table, inside)
    return table, placement


def _identities(points: Points) -> tuple[Array, Array]:
    """Return (N,) ids and labels. An id that occurs twice in a view identifies nothing there."""
    features, count = points.features, len(points.data)
    column = next((features[name] for name in ID_FEATURES if name in features), None)
    if column is None or not count:
        return np.full(count, UNPAIRED), np.full(count, "")
    if column.dtype.kind in "iuf":
        ids = column.fillna(UNPAIRED).to_numpy().astype(int)
        labels = ids.astype(str)
    else:
        ids, labels = column.factorize(sort=True)[0], column.to_numpy().astype(str)
    if "label" in features:
        given = features["label"].fillna("").to_numpy().astype(str)
        labels = np.where(given == "", labels, given)
    keys = np.c_[np.rint(points.data[:, 0]), ids]
    _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.where((sizes[group] > 1) & (ids >= 0), UNPAIRED, ids), labels


def _digest(data: Array, ids: Array) -> str:
    return hashlib.sha256(np.c_[data, ids].astype(float).tobytes()).hexdigest()


def _rows(table: _Table, keep: Array) -> _Table:
    return _Table(**{name: column[keep] for name, column in vars(table).items()})


def _track_table(tracks: Tracks) -> _Table:
    views, ids = np.nonzero(tracks.seen)
    names = np.array(tracks.names or range(tracks.positions.shape[1])).astype(str)
    amplitudes = (
        np.full(tracks.seen.shape, np.nan) if tracks.amplitudes is None else tracks.amplitudes
    )
    return _Table(views, tracks.positions[views, ids], ids, names[ids], amplitudes[views, ids])


def _detection_table(detections: Detections) -> _Table:
    counts = [len(positions) for positions in detections.positions]
    count = sum(counts)
    return _Table(
        np.repeat(np.arange(len(counts)), counts),
        np.concatenate([np.reshape(positions, (-1, 2)) for positions in detections.positions]),
        np.full(count, UNPAIRED),
        np.full(count, ""),
        np.concatenate(detections.amplitudes or [np.full(count, np.nan)]),
    )


def _left_out(found: _Table, tracked: _Table) -> _Table:
    distances, _ = KDTree(np.c_[tracked.views, tracked.positions]).query(
        np.c_[found.views, found.positions]
    )
    stray = _rows(found, distances > SAME_POINT)
    return replace(stray, ids=np.full(len(stray.ids), LEFT_OUT))
