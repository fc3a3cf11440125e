"""What our layers carry besides their data. docs/layers.md states the contract in full."""

from dataclasses import dataclass, field, replace
from typing import Any

from napari.layers import Layer

from ..core.base.errors import PolytomoError
from ..core.data.result import Result
from .placement import Placement

KEY = "polytomo"
# What a user may restyle. An update sets these only if it has something new to say.
STYLE = (
    *("visible", "opacity", "blending", "colormap", "shading", "tail_length", "text"),
    *("size", "face_color", "edge_color", "edge_width", "vector_style"),
)
LayerData = tuple[Any, dict[str, Any], str]


@dataclass(frozen=True)
class Record:
    """The entry ``layer.metadata["polytomo"]`` of a layer derived from a stack or a result.

    Attributes
    ----------
    role
        What the layer shows. A stack has at most one layer of each role in a viewer.
    placement
        The stack, and the part of it, that the layer belongs to.
    result
        The whole result, so that any one of its layers can be saved or read back.
    title
        The name that we gave the layer, to tell whether the user has changed it.
    digest
        Of a Points layer as we wrote it, to tell whether the user has edited it.
    by_hand
        Whether the points held the user's own work when we wrote them.
    projected
        Whether the points were projected from a fit, not measured in each view.
    diameter, polarity, doubts, warnings, nominal_angles_deg, rows_inverted
        Those of the detections or tracks.
    binning, judged, levelled
        Of a tomogram: the side of its voxels in px, the result with the remarks on the voxels
        added, and whether its axes are turned from the result's.
    style
        The look that we last gave the layer.
    """

    role: str
    placement: Placement
    result: Result | None = None
    title: str = ""
    digest: str = ""
    by_hand: bool = False
    projected: bool = False
    diameter: float | None = None
    polarity: str | None = None
    doubts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    nominal_angles_deg: Any = field(default=None, compare=False, repr=False)
    rows_inverted: bool = False
    binning: int = 1
    judged: Result | None = None
    levelled: bool = False
    style: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)


def tagged(kind: str, data: Any, record: Record, **options: Any) -> LayerData:
    """Return napari's description of a layer of this `kind` that carries `record`."""
    record = replace(record, style={name: options[name] for name in STYLE if name in options})
    return data, {"name": record.title, "metadata": {KEY: record}, **options}, kind


def record_of(layer: Layer | None) -> Record | None:
    """Return the layer's record, if it is one of ours."""
    record = None if layer is None else layer.metadata.get(KEY)
    return record if isinstance(record, Record) else None


def find_layer(viewer: Any, role: str, owner: str | None) -> Layer | None:
    """Return the topmost layer of this role of the stack `owner`, but never a user's copy."""
    for layer in reversed(viewer.layers):
        record = record_of(layer)
        is_copy = layer.source.parent is not None
        if record and (record.role, record.placement.owner) == (role, owner) and not is_copy:
            return layer
    return None


def result_from_layer(layer: Layer) -> Any:
    """Return the reconstruction or calibration that a layer shows.

    Parameters
    ----------
    layer
        Any layer made from a result: by a dock, by `add_result` or by opening a result file.

    Returns
    -------
    Reconstruction, Particles, PlanarReconstruction or Calibration

    Raises
    ------
    PolytomoError
        If the layer shows no result.

    Examples
    --------
    >>> truth = simulate(size=32).truth
    >>> result_from_layer(add_result(viewer, truth)[0]) is truth
    True
    """
    record = record_of(layer)
    if record is None or record.result is None:
        raise PolytomoError(
            f"The layer {layer.name!r} holds no result. Choose one that a reconstruction or "
            "a calibration made, such as its edges or its surface."
        )
    return record.result
