"""What the docks of one viewer work on: their shared settings and the layers that these name."""

from typing import Any

from napari.layers import Image, Layer, Points, Shapes
from qtpy.QtCore import QObject, Signal

from ..core.base.errors import PolytomoError
from ..core.data.reconstruction import SHAPES
from ..layers.contract import find_layer, record_of
from ..layers.overlays import ON_THE_STACK, OVERLAY_ROLE
from ..layers.placement import TRANSFORM, Placement, owner_id, region_bounds, transform_of
from ..layers.points import POINTS_ROLE, forget_identities, holds_hand_edits, points_digest
from ..layers.stacks import JOB_KEY
from .gl_context import make_canvas_current
from .settings import SETTINGS

LAYER_SETTINGS = {"image": "none open", "region": "whole image", "points": "found here"}


class Inputs(QObject):
    """Follows the viewer's layers, and says when anything that a stage depends on has changed."""

    changed = Signal()
    stepped = Signal()
    result_opened = Signal()
    moved_3d = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.values = {name: setting.value for name, setting in SETTINGS.items()}
        for layer in viewer.layers:
            self._watch(layer)
        events = viewer.layers.events
        events.inserted.connect(self._on_inserted)
        events.removing.connect(self._on_removing)
        events.removed.connect(self._on_removed)
        events.renamed.connect(self._on_change)
        viewer.dims.events.point.connect(self._on_step)

    def __getitem__(self, name: str) -> Any:
        if name == "region" and self.values["job"] not in SHAPES:
            return None  # A scan's geometry is stated for whole images.
        return SETTINGS[name].meaning(self.values[name])

    def set(self, name: str, value: Any) -> None:
        """Change a setting in every dock that shows it."""
        self.values[name] = value
        if name in ("job", "shape") and value in SHAPES:
            self.values.update(job=value, shape=value)
        if name == "same_viewer":
            self.moved_3d.emit()
        if name == "image":
            self.values.update(region=None, points=None)
            if value is not None and JOB_KEY in value.metadata:
                self.set("job", value.metadata[JOB_KEY])
        self.changed.emit()

    def choose(self, name: str, value: Any) -> None:
        """`set`, for a control: it also reports values that it was only told to show."""
        if value is not self.values[name]:
            self.set(name, value)

    def choices(self, name: str) -> list[tuple[str, Layer | None]]:
        """The layers that a setting can name. Ours are outputs, and are not offered."""
        kind = {"image": Image, "region": Shapes, "points": Points}[name]
        layers = [x for x in self.viewer.layers if isinstance(x, kind) and record_of(x) is None]
        blank = [] if layers and name == "image" else [(LAYER_SETTINGS[name], None)]
        return [*blank, *((layer.name, layer) for layer in layers)]

    @property
    def owner(self) -> str | None:
        """The identity of the chosen stack."""
        return owner_id(self["image"])

    def require_image(self) -> Image:
        """The chosen stack, which must exist."""
        if self["image"] is None:
            raise PolytomoError(
                "There is no stack. Drop one on the viewer, or try File > Open Sample > Polytomo."
            )
        return self["image"]

    def bounds(self) -> tuple[int, int, int, int] | None:
        """The chosen region in pixels."""
        chosen = self["image"] is not None and self["region"] is not None
        return region_bounds(self["image"], self["region"]) if chosen else None

    def points(self) -> Points | None:
        """The Points layer that the next stage would read."""
        if self["points"] is not None:
            return self["points"]
        own = find_layer(self.viewer, POINTS_ROLE, self.owner)
        return own if own is not None else self._loose(POINTS_ROLE, self["image"])

    def result_layer(self) -> Layer | None:
        """A layer that holds the chosen stack's result, or else a result opened by itself."""
        for owner in (self.owner, None):
            layers = [find_layer(self.viewer, OVERLAY_ROLE, owner), *reversed(self.viewer.layers)]
            for layer in layers:
                record = record_of(layer)
                if record and record.result is not None and record.placement.owner == owner:
                    return layer
        return None

    def result(self) -> Any:
        """That layer's result, or None."""
        record = record_of(self.result_layer())
        return record and record.result

    def edited(self) -> bool:
        """Whether the points hold the user's own work, on the region now chosen."""
        points = self.points()
        if points is None or not len(points.data) or not holds_hand_edits(points):
            return False
        record = record_of(points)
        return not record or not record.placement.owner or record.placement == self.placement()

    def placement(self) -> Placement | None:
        """The chosen pixels; None while there is no stack or no usable region."""
        try:
            return Placement.of(self.require_image(), self["region"])
        except PolytomoError:
            return None

    def fingerprint(self, name: str) -> Any:
        """Something that differs once the input of this name has changed."""
        if name == "image":
            image = self["image"]
            return image and (self.placement(), id(image.data), tuple(image.scale))
        if name == "points":
            points = self.points()
            return points and points_digest(points)
        return self.result() if name == "result" else self[name]

    def _watch(self, layer: Layer) -> None:
        layer.events.metadata.connect(self._on_change)
        if isinstance(layer, Points):
            layer.events.data.connect(self._on_points)
            layer.events.features.connect(self._on_change)
            self.values["job"] = layer.metadata.get(JOB_KEY, self.values["job"])
        elif isinstance(layer, Shapes):
            layer.events.data.connect(self._on_change)
        elif isinstance(layer, Image) and record_of(layer) is None:
            layer.events.data.connect(self._on_change)
            for name in TRANSFORM:
                getattr(layer.events, name).connect(self._on_moved)
            self._align(layer)
            self.set("image", layer)

    def _on_inserted(self, event: Any) -> None:
        layer, record = event.value, record_of(event.value)
        self._watch(layer)
        self.changed.emit()
        if record and record.result is not None and layer.source.path:
            self.result_opened.emit()

    def _on_removing(self, _event: Any) -> None:
        make_canvas_current(self.viewer)

    def _on_removed(self, event: Any) -> None:
        for name in LAYER_SETTINGS:
            if self.values[name] is event.value:
                self.set(name, self.choices(name)[-1 if name == "image" else 0][1])
        self.changed.emit()

    def _on_points(self, event: Any) -> None:
        # A whole new array also arrives as "added", but with indices that count from 0.
        rows = list(event.data_indices) if event.action == "added" else []
        if rows and max(rows) < 0 and record_of(event.source):
            forget_identities(event.source, rows)
        if event.action in ("added", "changed", "removed"):
            self.changed.emit()

    def _on_moved(self, event: Any) -> None:
        self._align(event.source)
        self.changed.emit()

    def _align(self, image: Image) -> None:
        """Keep what is drawn over a stack on it, however the stack is scaled or moved."""
        for role in ON_THE_STACK if image.ndim == 3 else ():
            layers = find_layer(self.viewer, role, owner_id(image)), self._loose(role, image)
            for layer in filter(None, layers):
                for name, value in transform_of(image).items():
                    setattr(layer, name, value)

    def _loose(self, role: str, image: Image | None) -> Layer | None:
        """A layer of tracks that were opened without a stack, if they can be this one's."""
        layer = find_layer(self.viewer, role, None)
        record = record_of(layer)
        fits = record and (image is None or record.placement.n_views == image.data.shape[0])
        return layer if fits else None

    def _on_step(self, _event: Any) -> None:
        self.stepped.emit()

    def _on_change(self, _event: Any) -> None:
        self.changed.emit()
