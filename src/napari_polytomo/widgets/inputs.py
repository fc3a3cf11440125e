"""What the docks of one viewer work on: each stack's settings and the layers that these name."""

from collections import ChainMap
from typing import Any

from napari.layers import Image, Layer, Points, Shapes
from qtpy.QtCore import QObject, Signal

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError
from ..core.data.calibration import Calibration
from ..core.data.reconstruction import SHAPES
from ..core.suggest import suggest_kind
from ..io.angles import read_angles
from ..layers.contract import Record, find_layer, record_of
from ..layers.overlays import ON_THE_STACK, OVERLAY_ROLE
from ..layers.placement import (
    TRANSFORM,
    Placement,
    owner_id,
    pixels_of,
    region_bounds,
    transform_of,
)
from ..layers.points import (
    KEPT_ROLE,
    POINTS_ROLE,
    forget_identities,
    holds_hand_edits,
    points_digest,
)
from ..layers.stacks import JOB_KEY, stack_metadata
from ..layers.viewer import derived_layers, lies_on
from .gl_context import make_canvas_current
from .kinds import KINDS, SETTINGS, STAGES
from .settings import listed

LAYER_SETTINGS = {"image": "none", "region": "whole image", "points": "found here"}


class Inputs(QObject):
    """Follows the viewer's layers, and says when anything that a stage depends on has changed."""

    changed = Signal()
    stepped = Signal()
    result_opened = Signal()
    stack_changed = Signal()
    stack_picked = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self._shared = _defaults(shared=True)
        self._own = {self.owner: _defaults(shared=False)}
        self._suggestions: dict[str | None, str | None] = {}
        for layer in viewer.layers:
            self._watch(layer)
        events = viewer.layers.events
        events.inserted.connect(self._on_inserted)
        events.removing.connect(self._on_removing)
        events.removed.connect(self._on_removed)
        events.renamed.connect(self._on_change)
        viewer.events.theme.connect(self._on_change)
        viewer.dims.events.point.connect(self._on_step)

    def __getitem__(self, name: str) -> Any:
        if name == "region" and not KINDS[self.values["job"]].has_region:
            return None
        return SETTINGS[name].meaning(self.values[name])

    @property
    def owner(self) -> str | None:
        """The identity of the chosen stack."""
        return owner_id(self._shared["image"])

    @property
    def values(self) -> ChainMap[str, Any]:
        """The controls' values for the chosen stack."""
        return ChainMap(self._own[self.owner], self._shared)

    @property
    def suggestion(self) -> str | None:
        """The kind of object that the chosen stack seems to show."""
        return self._suggestions.get(self.owner)

    def set(self, name: str, value: Any) -> None:
        """Change a setting in every dock that shows it."""
        if name == "image":
            self._take_up(value)
        elif name in ("job", "shape") and value in SHAPES:
            self.values.update(job=value, shape=value)
        else:
            (self._shared if SETTINGS[name].shared else self.values)[name] = value
        self.changed.emit()

    def choose(self, name: str, value: Any) -> None:
        """`set`, when the user has made the choice."""
        if value is not self.values[name]:
            self.set(name, value)
            if name == "image":
                self.stack_picked.emit()

    def job_for(self, stage: str) -> str | None:
        """A kind of object that has this stage: the chosen one if possible."""
        jobs = (self["job"], self["shape"], *KINDS)
        return next((job for job in jobs if STAGES[stage] in KINDS[job].stages), None)

    def left_out(self, name: str) -> list[str]:
        """The views or markers that the setting of this name lists."""
        return listed(self[name])

    def use(self, name: str, label: str, wanted: bool) -> None:
        """Take a view or marker off that list, or put it on."""
        others = [each for each in self.left_out(name) if each != label]
        self.set(name, ", ".join(others if wanted else [*others, label]))

    def choices(self, name: str) -> list[tuple[str, Layer | None]]:
        """The layers that a setting can name. Our outputs are not offered."""
        kind = {"image": Image, "region": Shapes, "points": Points}[name]
        records = {layer: record_of(layer) for layer in self.viewer.layers}
        layers = [
            layer
            for layer, record in records.items()
            if isinstance(layer, kind) and (record is None or record.role == KEPT_ROLE)
        ]
        loose = any(record and record.placement.owner is None for record in records.values())
        needless = name == "image" and self["image"] is not None and not loose
        blank = [] if needless else [(LAYER_SETTINGS[name], None)]
        return [*blank, *((layer.name, layer) for layer in layers)]

    def family(self) -> list[Layer]:
        """The chosen stack, the layers that its settings name, and those drawn from it."""
        members = [self["image"], self.values["region"], self["points"]]
        members += derived_layers(self.viewer, self["image"])
        members += [self._loose(role, self["image"]) for role in ON_THE_STACK]
        return [layer for layer in self.viewer.layers if layer in members]

    def is_input(self, layer: Layer) -> bool:
        """Whether any stack has this layer for its region or its points."""
        return any(layer in (own["region"], own["points"]) for own in self._own.values())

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

    def stage_angles(self, n_views: int) -> Array | None:
        """The chosen file's angles or else the stack's, if there is one for each view."""
        angles: Array | None
        try:
            if self["angles"] is not None:
                angles = read_angles(self["angles"])
            else:
                angles = stack_metadata(self.require_image()).angles_deg
        except PolytomoError:
            return None
        return angles if angles is not None and len(angles) == n_views else None

    def points(self) -> Points | None:
        """The Points layer that the next stage would read."""
        if self["points"] is not None:
            return self["points"]
        own = find_layer(self.viewer, POINTS_ROLE, self.owner)
        return own if own is not None else self._loose(POINTS_ROLE, self["image"])

    def result_layer(self) -> Layer | None:
        """A layer that holds the chosen stack's result. A scan may have been calibrated alone."""
        for owner in dict.fromkeys((self.owner, None)):
            layers = [find_layer(self.viewer, OVERLAY_ROLE, owner), *reversed(self.viewer.layers)]
            for layer in layers:
                record = record_of(layer)
                if record and record.result is not None and record.placement.owner == owner:
                    result = record.result
                    if owner == self.owner:
                        return layer
                    if isinstance(result, Calibration) and lies_on(result, self["image"]):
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

    def _take_up(self, image: Image | None) -> None:
        """Choose a stack. A new one starts afresh, or with what was set while none was open."""
        owner, first = owner_id(image), self.owner is None
        self._shared["image"] = image
        if owner not in self._own and image is not None:
            self._own[owner] = _defaults(shared=False)
            if first and len(self._own) == 2:
                self._own[owner], self._own[None] = self._own[None], self._own[owner]
            told = image.metadata.get(JOB_KEY)
            self._suggestions[owner] = told or _suggestion(image)
            untouched = self["job"] == SETTINGS["job"].value
            job = told or (self.suggestion if untouched else None)
            if job in KINDS:
                self.set("job", job)
        self.stack_changed.emit()

    def _watch(self, layer: Layer) -> None:
        layer.events.metadata.connect(self._on_change)
        if isinstance(layer, Points):
            layer.events.data.connect(self._on_points)
            layer.events.features.connect(self._on_change)
            if layer.metadata.get(JOB_KEY) in KINDS:
                self.set("job", layer.metadata[JOB_KEY])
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
        opened = record and record.result is not None and layer.source.path
        if record and layer.source.path:
            self._hide_predecessors(layer, record)
        if record and record.result is not None:
            self._turn_to(record.placement.owner)
        self._watch(layer)
        self.changed.emit()
        if opened:
            self.result_opened.emit()

    def _hide_predecessors(self, layer: Layer, record: Record) -> None:
        """A file's layers take the place of earlier ones, which stay for comparison."""
        for other in self.viewer.layers:
            earlier = record_of(other)
            place = earlier and (earlier.role, earlier.placement.owner)
            if place == (record.role, record.placement.owner) and other is not layer:
                other.visible = False

    def _turn_to(self, owner: str | None) -> None:
        """Choose the stack that a new result belongs to, or none."""
        if owner != self.owner:
            images = (layer for _, layer in self.choices("image") if owner_id(layer) == owner)
            self.set("image", next(images, None))

    def _on_removing(self, _event: Any) -> None:
        make_canvas_current(self.viewer)

    def _on_removed(self, event: Any) -> None:
        for own in self._own.values():
            own.update({name: None for name in ("region", "points") if own[name] is event.value})
        if self["image"] is event.value:
            others = [layer for _, layer in self.choices("image") if layer is not None]
            self.set("image", others[-1] if others else None)
        if isinstance(event.value, Image):
            self._own.pop(owner_id(event.value), None)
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


def _defaults(*, shared: bool) -> dict[str, Any]:
    return {name: each.value for name, each in SETTINGS.items() if each.shared is shared}


def _suggestion(image: Image) -> str | None:
    try:
        return None if image.rgb else suggest_kind(pixels_of(image))
    except Exception:  # A guess must not keep a layer from opening; a run reports the fault.
        return None
