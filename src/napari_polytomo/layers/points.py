"""2D vertices and markers as one editable Points layer, and back."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from napari.layers import Image, Points
from napari.utils import Colormap
from scipy.spatial import KDTree

from .. import Detections
from ..core import Array, PolytomoError, Remark, Tracks
from ..core.base.errors import name_views
from .contract import Drawing, LayerData, Record, Role, record_of
from .placement import Placement, Region, mapped

POINT_NAMES = {"polyhedron": "vertices", "points": "sources", "markers": "markers"}
UNPAIRED = -1
LEFT_OUT = -2  # Pairing saw the point and found it no partner.
ID_FEATURES = ("id", "marker", "track_id")
AXES = ["view", "row", "column"]
# The attributes that a layer carries from the detections or tracks that it shows to those read.
OF_DETECTIONS = ("diameter", "polarity", "warnings", "doubts")
OF_TRACKS = ("nominal_angles_deg", "rows_inverted", "files", "warnings", "doubts")
RING_OVER_MARKER = 1.8
TRAIL_VIEWS = 12
SAME_POINT = 0.5  # px; pairing may polish a position, never move it further.
PROJECTED_DOUBT = Remark(
    "projected-points",
    "The points were projected from an earlier fit, so their agreement proves nothing. "
    "Fit to the images, or find the points afresh.",
)
# These two must show on dark micrographs and on bright radiographs alike.
UNPAIRED_COLOUR, LABEL_COLOUR = (1.0, 0.2, 1.0, 1.0), "#ff8c1a"
PALETTE = np.delete(colormaps["tab10"](np.arange(10))[:, :3], 7, axis=0) ** 0.7  # Lighter; no grey.


def identity_colours(ids: Array) -> Array:
    """Return (N, 4) RGBA, the same in 2D and 3D: magenta while unpaired, grey when left out."""
    colours = np.c_[PALETTE[ids % len(PALETTE)], np.ones(len(ids))]
    colours[ids == UNPAIRED] = UNPAIRED_COLOUR
    colours[ids == LEFT_OUT, :3] = 0.5
    return colours


def points_layer(
    placement: Placement, name: str, *sources: Any, by_hand: bool = False, projected: bool = False
) -> LayerData:
    """Return rings on the stack, for the Tracks or Detections among `sources`.

    With both, detections that are in no track stay, as left out. Any other source, such as a
    result, may give the points' diameter, polarity or radii. The first to have one counts.
    """
    first, *others = (each for each in sources if isinstance(each, Tracks | Detections))
    table = _table(first, placement)
    for found in (_table(each, placement) for each in others):
        is_apart = KDTree(table[AXES]).query(found[AXES])[0] > SAME_POINT
        table = pd.concat([table, found[is_apart].assign(id=LEFT_OUT)], ignore_index=True)
    data, ids = table[AXES].to_numpy(copy=True), table["id"].to_numpy()

    def known(name: str) -> Any:
        values = (getattr(each, name, None) for each in sources)
        return next((value for value in values if value is not None), None)

    facts = {name: getattr(first, name) for name in OF_TRACKS if hasattr(first, name)}
    facts.update(diameter=(diameter := known("diameter")), polarity=known("polarity"))
    facts["doubts"] = tuple(dict.fromkeys(first.doubts + (PROJECTED_DOUBT,) * projected))
    extent, radii = max(placement.frame or np.ptp(data[:, 1:], axis=0)), known("radii")
    # Without a diameter: clear of a spot in a small frame, and easy to grab in a large one.
    size = RING_OVER_MARKER * diameter if diameter else 2 * np.sqrt(extent) / 3
    text = {"string": "{label}", "color": LABEL_COLOUR, "size": 8}
    style = {
        "size": size if radii is None else np.where(ids >= 0, 2 * radii[ids.clip(0)], size),
        "face_color": "transparent",
        "border_color": identity_colours(ids) if len(ids) else "white",
        "border_width": 0.12,
        "text": {**text, "translation": (0, -0.8 * size, 0.8 * size)},
        "visible": not known("rounding"),  # Such vertices lie outside the particle.
    }
    record = Record(placement, digest="" if by_hand else _digest(data, ids), facts=facts)
    features = table.drop(columns=AXES)
    return Drawing(record).layer(
        "points", Role.POINTS, name, data, ndim=3, features=features, **style
    )


def trails_layer(tracks: Tracks, placement: Placement) -> LayerData:
    """Return the path of each marker through the last few views, as a Tracks layer."""
    data = _table(tracks, placement).sort_values(["id", "view"])[["id", *AXES]].to_numpy(copy=True)
    style = {
        "features": {"colour": (data[:, 0] % len(PALETTE) + 0.5) / len(PALETTE)},
        "colormaps_dict": {"colour": Colormap(PALETTE, interpolation="zero")},
        "color_by": "colour",
        "tail_length": TRAIL_VIEWS,
        "blending": "translucent",
    }
    return Drawing(Record(placement)).layer("tracks", Role.TRAILS, "marker tracks", data, **style)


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
    table, positions, placement = _read(points, image, region)
    if placement.frame is None:
        raise PolytomoError(f"Open the stack that {points.name!r} lies on, and choose it.")
    rows = [table["view"].to_numpy() == view for view in range(placement.n_views)]
    facts, amplitudes = _facts(points, OF_DETECTIONS), table["amplitude"].to_numpy()
    if np.isfinite(amplitudes).all():
        facts["amplitudes"] = tuple(amplitudes[row] for row in rows)
    if (table["id"] >= 0).any():
        facts["doubts"] = ()  # They were about the pairing.
    return Detections(tuple(positions[row] for row in rows), placement.frame, **facts)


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
    table, positions, placement = _read(points, image, region)
    paired = table["id"].to_numpy() >= 0
    if (table["id"] == UNPAIRED).any() or not paired.any():
        raise PolytomoError(
            f"{points.name!r} has points without an identity of their own in "
            f"{name_views(np.unique(table['view'][~paired]))}. Pair or link the points first."
        )
    table, facts = table[paired], _facts(points, OF_TRACKS)
    _, first, columns = np.unique(table["id"], return_index=True, return_inverse=True)
    values = np.full((placement.n_views, len(first), 3), np.nan)
    values[table["view"], columns] = np.c_[positions[paired], table["amplitude"]]
    if (names := tuple(table["label"].iloc[first])) != tuple(map(str, range(len(first)))):
        facts["names"] = names
    if np.isfinite(table["amplitude"]).all():
        facts["amplitudes"] = values[..., 2]
    if np.shape(facts.get("nominal_angles_deg", ())) != (placement.n_views,):
        facts["nominal_angles_deg"] = None
    return Tracks(values[..., :2], placement.frame, **facts)


def is_paired(points: Points) -> bool:
    """Return whether pairing has seen every point."""
    ids = _identities(points)[0]
    return bool((ids >= 0).any() and (ids != UNPAIRED).all())


def is_projected(points: Points | None) -> bool:
    """Return whether the points come from a fit, apart from any that the user has edited."""
    return PROJECTED_DOUBT in record_of(points).facts.get("doubts", ())


def points_digest(points: Points) -> str:
    """Return what changes whenever a point is moved, added, deleted or given another identity."""
    return _digest(points.data, _id_feature(points))


def holds_hand_edits(points: Points) -> bool:
    """Return whether replacing the layer's points would lose the user's own work."""
    return record_of(points).digest != points_digest(points)


def forget_identities(points: Points, rows: list[int]) -> None:
    """Mark points as unpaired: napari gives a new point the features of the last one chosen."""
    features = points.features.copy()
    for column, value in {"id": UNPAIRED, "label": "", "amplitude": np.nan}.items():
        if column in features:
            features.iloc[rows, features.columns.get_loc(column)] = value
    colours = points.border_color.copy()
    colours[rows] = UNPAIRED_COLOUR
    points.features, points.border_color = features, colours


def _facts(points: Points, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in record_of(points).facts.items() if name in names}


def _read(points: Points, image: Image | None, region: Region) -> tuple[Any, Array, Placement]:
    """Return a table of the points' views and features, their (x, y), and where they lie."""
    if points.ndim != 3 or not len(points.data):
        raise PolytomoError(
            f"{points.name!r} has no (view, y, x) points. Find them, or add them on the stack."
        )
    record, data = record_of(points), np.asarray(points.data, float)
    placement = record.placement if image is None else Placement.of(image, region)
    if not record and image is None:
        placement = Placement(None, round(data[:, 0].max()) + 1, None)
    elif not record and image is not None:
        data = mapped(image.world_to_data, mapped(points.data_to_world, data))
    views = np.rint(data[:, 0]).astype(int)
    if views.min() < 0 or views.max() >= placement.n_views:
        raise PolytomoError(
            f"{points.name!r} has points in views {views.min()} to {views.max()}, and the stack "
            f"has views 0 to {placement.n_views - 1}. Choose the stack that they belong to."
        )
    (ids, labels), positions = _identities(points), placement.from_layer(data)
    amplitudes = np.asarray(points.features.get("amplitude", np.nan), float)
    table = pd.DataFrame({"view": views, "id": ids, "label": labels, "amplitude": amplitudes})
    if region is None or placement.frame is None:
        return table, positions, placement
    inside = (np.abs(positions[:, ::-1]) <= np.array(placement.frame) / 2).all(axis=1)
    if not inside.any():
        raise PolytomoError(f"No point of {points.name!r} lies in the region. Find them again.")
    return table[inside], positions[inside], placement


def _identities(points: Points) -> tuple[Array, Array]:
    """Return (N,) ids and labels. An id that occurs twice in a view identifies nothing there."""
    features, count = points.features, len(points.data)
    if (column := _id_feature(points)) is None or not count:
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


def _id_feature(points: Points) -> Any:
    return next((points.features[name] for name in ID_FEATURES if name in points.features), None)


def _digest(data: Array, ids: Any) -> str:
    content = np.asarray(data, float).tobytes() + repr(np.asarray(ids).tolist()).encode()
    return hashlib.sha256(content).hexdigest()


def _table(points: Tracks | Detections, placement: Placement) -> pd.DataFrame:
    """Return a row for each point, with its `AXES` and its features."""
    features: dict[str, Any] = {"id": UNPAIRED, "label": "", "amplitude": np.nan}
    if isinstance(points, Tracks):
        views, ids = np.nonzero(points.seen)
        names = np.array(points.names or range(points.positions.shape[1])).astype(str)
        positions = points.positions[views, ids]
        features.update(id=ids, label=names[ids])
        if points.amplitudes is not None:
            features["amplitude"] = points.amplitudes[views, ids]
    else:
        views = np.repeat(range(len(points.positions)), [len(each) for each in points.positions])
        positions = np.concatenate([np.reshape(each, (-1, 2)) for each in points.positions])
        if points.amplitudes:
            features["amplitude"] = np.concatenate(points.amplitudes)
    coordinates = placement.to_layer(views, positions, points.frame)
    return pd.DataFrame(coordinates, columns=AXES).assign(**features)
