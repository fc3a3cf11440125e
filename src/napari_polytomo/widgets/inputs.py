"""What the docks of one viewer work on: each stack's settings and the layers that these name."""

from collections import ChainMap
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Points, Shapes
from qtpy.QtCore import QObject, Signal

from .. import suggest_kind
from ..core import Array, Calibration, PolytomoError, Stack
from ..core.data.reconstruction import SHAPES
from ..core.data.remark import has_code, without_code
from ..core.reconstruct_volume import as_views
from ..io.angles import read_angles
from ..io.figures.content import HELD
from ..layers import stacks
from ..layers.contract import ON_THE_STACK, Record, Role, record_of
from ..layers.placement import TRANSFORM, Placement, owner_id, pixels_of, transform_of
from ..layers.points import forget_identities, holds_hand_edits, points_digest
from ..layers.scene import has_scene
from ..layers.stacks import FILES_KEY, JOB_KEY, STACK_KEY, stack_metadata
from ..layers.viewer import derived_layers, find_layer, lies_on
from .parts import make_canvas_current
from .settings import LAYER_TYPES, SETTINGS, SHARED, TYPED_ANGLES, listed, typed_number


@dataclass(frozen=True)
class Deleted:
    """Stands for a deleted stack in the list, for as long as a layer holds its result."""

    owner: str | None
    name: str


class Inputs(QObject):
    """Follows the viewer's layers, and says when anything that a stage depends on has changed."""

    changed = Signal()
    stepped = Signal()
    result_opened = Signal()
    stack_changed = Signal()
    chosen = Signal(str)  # The name of a setting that the user has changed.

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self._deleted: list[Deleted] = []
        self._shared = _defaults(shared=True)
        # By the identity of each stack: its settings, its suggested kind and its last metadata.
        self._own = {self.owner: _defaults()}
        self._suggestions: dict[str | None, str | None] = {}
        self._attached: dict[str | None, Any] = {}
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
        value = self.values[name]
        return None if isinstance(value, Deleted) else SETTINGS[name].meaning(value)

    @property
    def owner(self) -> str | None:
        """The identity of the chosen stack."""
        return _identity(self._shared["image"])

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
            (self._shared if name in SHARED else self.values)[name] = value
        if name in ("angles", *TYPED_ANGLES) and self[name] is not None:  # One replaces the other.
            self.values.update(dict.fromkeys(TYPED_ANGLES if name == "angles" else ["angles"], ""))
        self.changed.emit()

    def choose(self, name: str, value: Any) -> None:
        """Change a setting at the user's wish."""
        if value is not self.values[name]:
            self.set(name, value)
            self.chosen.emit(name)

    def left_out(self, name: str) -> list[str]:
        """Return the views or markers that the setting of this name lists."""
        return listed(self[name])

    def use(self, name: str, label: str, wanted: bool) -> None:
        """Take a view or marker off that list, or put it on."""
        others = [each for each in self.left_out(name) if each != label]
        self.set(name, ", ".join(others if wanted else [*others, label]))

    def choices(self, name: str) -> list[tuple[str, Any]]:
        """Return the layers that a setting can name. Our outputs are not offered."""
        usable = (x for x in self.viewer.layers if record_of(x).role in ("", Role.KEPT))
        entries = [layer for layer in usable if isinstance(layer, LAYER_TYPES[name])]
        blank = [(SETTINGS[name].blank, None)]
        if name == "image":
            entries = [*self._deleted, *entries]
            blank *= self.owner is None or bool(derived_layers(self.viewer, None))
        return [*blank, *((each.name, each) for each in entries)]

    def family(self) -> list[Layer]:
        """Return the chosen stack, the layers that its settings name, and those drawn from it."""
        members = [self["image"], self["region"], self["points"]]
        members += derived_layers(self.viewer, self.owner)
        members += [self._loose(role, self["image"]) for role in ON_THE_STACK]
        return [layer for layer in self.viewer.layers if layer in members]

    def is_input(self, layer: Layer) -> bool:
        """Return whether any stack has this layer for its region or its points."""
        return any(layer in (own["region"], own["points"]) for own in self._own.values())

    def require_image(self) -> Image:
        """Return the chosen stack, which must exist."""
        if self["image"] is None:
            raise PolytomoError(
                "There is no stack. Drop one on the viewer, or try File > Open Sample > Polytomo."
            )
        return self["image"]

    def bounds(self) -> tuple[int, int, int, int] | None:
        """Return the chosen region in pixels."""
        chosen = self["image"] is not None and self["region"] is not None
        return Placement.of(self["image"], self["region"]).bounds if chosen else None

    def angles_call(self) -> partial[Array] | None:
        """Return the call that gives the angles which the user has chosen or typed, if any."""
        if self["image"] is None:
            count = (record_of(self.points()) or self.record()).placement.n_views or None
        else:
            count = int(pixels_of(self["image"]).shape[0])
        if self["angles"] is not None:
            return partial(read_angles, self["angles"], n_views=count)
        start, step = (typed_number(self[name], "angles' " + name[6:]) for name in TYPED_ANGLES)
        if count is None or (start is None and step is None):
            return None
        if start is None or not step:
            raise PolytomoError("Typed angles need a start, and a step other than 0. Give both.")
        return partial(np.linspace, start, start + step * (count - 1), count)

    def source_distance(self) -> float | None:
        """Return the typed distance in pixels at the axis."""
        distance = typed_number(self["source_distance"], "source distance", positive=True)
        size = self["image"] and stack_metadata(self["image"]).pixel_size
        return distance and distance / (size or 1)

    def known(self) -> Stack:
        """Return the stack's metadata, with what the user has given in its place or its faults."""
        known = stack_metadata(self["image"]) if self["image"] else Stack(None)
        typed, file = "what was typed", self["angles"] and Path(self["angles"]).name
        for name, read, source in (
            ("angles_deg", self._angles, file or typed),
            ("source_distance", self.source_distance, typed),
        ):
            changes: dict[str, Any] = {}
            try:
                if (value := read()) is not None:
                    changes = {name: value, "sources": {**known.sources, name: source}}
            except PolytomoError as error:
                changes = {name: None, "warnings": (*known.warnings, str(error))}
            known = replace(known, **changes)
        return known

    def could_hold_angles(self) -> bool:
        """Return whether the result is in doubt, and the stage's angles have yet to be tried."""
        result = self.result()
        if not has_scene(result) or self["image"] is None or self.known().angles_deg is None:
            return False
        in_doubt = without_code(result.doubts, "stage-disagrees")
        return bool(in_doubt) and not has_code(result.assumptions, *HELD)

    def unfold_sinogram(self) -> Image:
        """Add the chosen sinogram as a stack of views of one row, which takes over its settings."""
        image, settings = self["image"], {**self._own[self.owner], "region": None}
        sinogram = stacks.sinogram_from_layer(image, region=self.bounds())
        views = as_views(replace(stack_metadata(image), data=sinogram))
        data, options, _ = stacks.stack_layer(views, f"{image.name} views")
        options["metadata"][FILES_KEY] = stacks.files_in_use([image])
        layer = self.viewer.add_image(data, **options)
        self._own[self.owner].update(settings)
        self.chosen.emit("image")
        return layer

    def points(self) -> Any:
        """Return the Points layer that the next stage would read, if there is one."""
        own = self["points"] or find_layer(self.viewer, Role.POINTS, self.owner)
        return own or self._loose(Role.POINTS, self["image"])

    def result_layer(self) -> Any:
        """Return a layer with the chosen stack's result, or with its scan calibrated alone."""
        image = self["image"]
        for owner in dict.fromkeys((self.owner, None)):
            overlay = find_layer(self.viewer, Role.OVERLAY, owner)
            for layer in (overlay, *reversed(derived_layers(self.viewer, owner))):
                result = record_of(layer).result
                if owner == self.owner and result is not None:
                    return layer
                if isinstance(result, Calibration) and image and lies_on(result, image):
                    return layer
        return None

    def record(self) -> Record:
        """Return that layer's record."""
        return record_of(self.result_layer())

    def result(self) -> Any:
        """Return that layer's result, or None."""
        return self.record().result

    def edited(self) -> bool:
        """Return whether the points hold the user's own work, on the region now chosen."""
        points = self.points()
        if points is None or not len(points.data) or not holds_hand_edits(points):
            return False
        return not record_of(points).owner or record_of(points).placement == self.placement()

    def placement(self) -> Placement | None:
        """Return the chosen pixels; None while there is no stack or no usable region."""
        try:
            return Placement.of(self.require_image(), self["region"])
        except PolytomoError:
            return None

    def fingerprint(self, name: str) -> Any:
        """Return something that differs once the input of this name has changed."""
        if name == "image":
            image = self["image"]
            return image and (self.placement(), id(image.data), tuple(image.scale))
        if name == "points":
            points = self.points()
            return points and points_digest(points)
        if name == "angles":
            angles = self.known().angles_deg
            return None if angles is None else tuple(angles)
        if name == "source_distance":
            return self.known().source_distance
        return self.result() if name == "result" else self[name]

    def _angles(self) -> Array | None:
        if (call := self.angles_call()) is None or self["angles"] is None:
            return call() if call else None
        path = Path(self["angles"]).expanduser()
        return _angles_in(path, path.is_file() and path.stat().st_mtime_ns, **call.keywords)

    def _take_up(self, image: Any) -> None:
        """Choose a stack. A new one starts afresh, or with what was set while none was open."""
        owner, first = _identity(image), self.owner is None
        self._shared["image"] = image
        if owner not in self._own and image is not None:
            self._own[owner] = _defaults()
            if first and len(self._own) == 2:
                self._own[owner], self._own[None] = self._own[None], self._own[owner]
            told = image.metadata.get(JOB_KEY)
            self._suggestions[owner] = told or _suggestion(image)
            if told or self["job"] == SETTINGS["job"].value:
                self._set_job(self.suggestion)
        self.stack_changed.emit()

    def _set_job(self, job: Any) -> None:
        if job in dict(SETTINGS["job"].options["choices"]).values():
            self.set("job", job)

    def _watch(self, layer: Layer) -> None:
        layer.events.metadata.connect(self._on_change)
        if isinstance(layer, Points):
            layer.events.data.connect(self._on_points)
            layer.events.features.connect(self._on_change)
            self._set_job(layer.metadata.get(JOB_KEY))
        elif isinstance(layer, Shapes):
            layer.events.data.connect(self._on_change)
        elif isinstance(layer, Image) and not record_of(layer):
            layer.events.data.connect(self._on_change)
            layer.events.metadata.connect(self._on_stack_metadata)
            self._attached[owner_id(layer)] = layer.metadata.get(STACK_KEY)
            for name in TRANSFORM:
                getattr(layer.events, name).connect(self._on_moved)
            self._align(layer)
            self.set("image", layer)

    def _on_inserted(self, event: Any) -> None:
        layer, record = event.value, record_of(event.value)
        if record and layer.source.path:  # It takes the place of earlier ones, kept for comparison.
            for other in set(derived_layers(self.viewer, record.owner, record.role)) - {layer}:
                other.visible = False
        if record.result is not None and record.owner != self.owner:
            self.set("image", self._stacks().get(record.owner))
        self._watch(layer)
        self.changed.emit()
        if record.result is not None and layer.source.path:
            self.result_opened.emit()

    def _stacks(self) -> dict[str | None, Any]:
        return {_identity(each): each for _, each in self.choices("image") if each is not None}

    def _on_removing(self, _event: Any) -> None:
        make_canvas_current(self.viewer)

    def _on_removed(self, event: Any) -> None:
        for own in self._own.values():
            own.update({name: None for name in ("region", "points") if own[name] is event.value})
        kept = {record.owner for record in map(record_of, self.viewer.layers) if record.result}
        gone = Deleted(owner_id(event.value), f"{event.value.name} (deleted)")
        self._deleted = [each for each in (*self._deleted, gone) if each.owner in kept]
        left = self._stacks()
        if self.owner is not None and self.values["image"] is not left.get(self.owner):
            self.set("image", left.get(self.owner) or next(reversed(left.values()), None))
        self._own = {key: own for key, own in self._own.items() if key is None or key in left}
        if not self.viewer.layers:  # What was said of deleted tracks is not for the next stack.
            self._own[None] = _defaults()
        self.changed.emit()

    def _on_stack_metadata(self, event: Any) -> None:
        """Let angles that are dropped on a stack outrank any that were given before."""
        owner, known = owner_id(event.source), event.source.metadata.get(STACK_KEY)
        if known is not self._attached.get(owner) and owner in self._own:
            self._attached[owner] = known
            self._own[owner].update(dict.fromkeys(("angles", *TYPED_ANGLES), ""))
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
        """Return a layer of tracks that were opened without a stack, if they can be this one's."""
        layer = find_layer(self.viewer, role, None)
        fits = image is None or record_of(layer).placement.n_views == pixels_of(image).shape[0]
        return layer if fits else None

    def _on_step(self, _event: Any) -> None:
        self.stepped.emit()

    def _on_change(self, _event: Any) -> None:
        self.changed.emit()


def _defaults(*, shared: bool = False) -> dict[str, Any]:
    return {name: each.value for name, each in SETTINGS.items() if (name in SHARED) is shared}


def _identity(stack: Any) -> str | None:
    return stack.owner if isinstance(stack, Deleted) else owner_id(stack)


@lru_cache(maxsize=8)
def _angles_in(path: Path, _modified: int, n_views: int | None) -> Array:
    """Read a file's angles once, although every refresh asks for them."""
    return read_angles(path, n_views=n_views)


def _suggestion(image: Image) -> str | None:
    try:
        stack = replace(stack_metadata(image), data=pixels_of(image))
        return None if image.rgb else suggest_kind(stack)
    except Exception:  # A guess must not keep a layer from opening; a run reports the fault.
        return None
