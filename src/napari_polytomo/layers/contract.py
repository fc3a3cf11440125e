"""What our layers carry besides their data. docs/layers.md states the contract in full."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
from napari.layers import Layer

from ..core import Array, PolytomoError
from ..io.figures.display import FAMILY_COLOURS, RELIABLE_COLOUR, UNRELIABLE_COLOUR
from .placement import Placement

KEY = "polytomo"
CLEAR = "transparent"
# What a user may restyle. An update sets these only if it has something new to say.
STYLE = (
    *("visible", "opacity", "blending", "colormap", "shading", "tail_length", "text"),
    *("size", "face_color", "edge_color", "edge_width", "vector_style"),
)
LayerData = tuple[Any, dict[str, Any], str]


class Role(StrEnum):
    """What a layer shows. A family of facets has its own name for a role."""

    POINTS, KEPT, TRAILS = "points", "kept points", "trails"
    OVERLAY, NUMBERS, MODEL, RESIDUAL = "overlay", "numbers", "model", "residual"
    SLICE, STAGE_SLICE, CAPTIONS, ALIGNED = "slice", "stage slice", "captions", "aligned"
    PLANAR, SURFACE, DOUBTED, CORE = "planar shape", "surface", "doubted surface", "core"
    POINTS_3D, EDGES, ARROWS, AXIS = "points 3D", "edges 3D", "views", "axis"
    TOMOGRAM, SECTION, ZY, XZ, MARKS = "tomogram", "section", "zy slice", "xz slice", "slice marks"


ON_THE_STACK = (Role.POINTS, Role.OVERLAY, Role.TRAILS, Role.NUMBERS)
SLICES = (Role.SLICE, Role.STAGE_SLICE, Role.CAPTIONS)
BODIES = (Role.SURFACE, Role.DOUBTED, Role.POINTS_3D)
VOXELS = (Role.TOMOGRAM, Role.SECTION, Role.ZY, Role.XZ, Role.MARKS)
IN_SPACE = (*BODIES, *FAMILY_COLOURS, Role.CORE, Role.EDGES, Role.ARROWS, Role.AXIS, *VOXELS)


@dataclass(frozen=True, eq=False)
class Record:
    """The entry ``layer.metadata["polytomo"]``. Other layers have an empty one, which is false.

    Attributes
    ----------
    placement
        The stack, and the part of it, that the layer belongs to.
    result
        The whole result, so that any one of its layers can be saved or read back.
    role
        A stack has at most one layer of each role in a viewer.
    title, style
        The name and the look that we last gave the layer, to tell the user's changes from them.
    digest
        Of a Points layer as we wrote it, to tell the user's edits. Empty if it held some already.
    facts
        What its detections or tracks had besides the points, by the names of their attributes.
    binning, judged, levelled
        Of a tomogram: the side of its voxels in px, the result with the remarks on the voxels
        added, and whether its axes are turned from the result's.
    """

    placement: Placement
    result: Any = None
    role: str = ""
    title: str = ""
    style: dict[str, Any] = field(default_factory=dict, repr=False)
    digest: str = ""
    facts: dict[str, Any] = field(default_factory=dict, repr=False)
    binning: int = 1
    judged: Any = None
    levelled: bool = False

    def __bool__(self) -> bool:
        return bool(self.role)

    @property
    def owner(self) -> str | None:
        """The identity of its stack."""
        return self.placement.owner


_EMPTY = Record(Placement(None, 0, None))


class Drawing:
    """Describes layers that share a record, and lie on its stack or at another `place`."""

    def __init__(self, record: Record, **place: Any) -> None:
        self.record, self.result = record, record.result
        self._place = place or record.placement.transform
        self.reliable = getattr(record.judged or record.result, "reliable", True)
        self.colour = RELIABLE_COLOUR if self.reliable else UNRELIABLE_COLOUR

    def shape_name(self, noun: str) -> str:
        """Return the noun with its caveat. napari's list has room only for the graver of two."""
        return noun + " (or mirror)" * (self.reliable and may_be_mirrored(self.result))

    def layer(self, kind: str, role: str, noun: str, data: Any, **options: Any) -> LayerData:
        """Return napari's description of a layer, whose name shows the verdict without a dock."""
        title = noun if self.reliable else f"UNRELIABLE {noun}"
        style = {name: options[name] for name in STYLE if name in options}
        metadata = {KEY: replace(self.record, role=role, title=title, style=style)}
        grey = {"rgb": False} if kind == "image" else {}
        return data, {"name": title, "metadata": metadata, **grey, **self._place, **options}, kind

    def lines(self, role: str, noun: str, ends: Array, width: float, **options: Any) -> LayerData:
        """Return a Vectors layer of the lines between (N, 2, D) pairs of points."""
        vectors = np.stack([ends[:, 0], ends[:, 1] - ends[:, 0]], axis=1)
        style = {"vector_style": "line", "edge_color": self.colour, "edge_width": width}
        return self.layer("vectors", role, noun, vectors, **style | options)

    def labels(self, role: str, noun: str, points: Any, colour: str, **options: Any) -> LayerData:
        """Return a Points layer that writes its one feature at each point, by default alone."""
        (feature,) = options["features"]
        text = {"string": f"{{{feature}}}", "color": colour, "size": 9}
        style = {"text": text, "size": 1, "face_color": CLEAR, "border_color": CLEAR}
        return self.layer("points", role, noun, np.array(points), **style | options)


def may_be_mirrored(result: Any) -> bool:
    """Return whether the mirror image would explain the views equally well."""
    return not getattr(result, "handedness_known", False)


def record_of(layer: Layer | None) -> Record:
    """Return the layer's record, which is empty unless it is one of ours."""
    record = None if layer is None else layer.metadata.get(KEY)
    return record if isinstance(record, Record) else _EMPTY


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
    if (result := record_of(layer).result) is None:
        raise PolytomoError(
            f"The layer {layer.name!r} holds no result. Choose one that a reconstruction or "
            "a calibration made, such as its edges or its surface."
        )
    return result
