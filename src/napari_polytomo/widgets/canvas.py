"""What the main canvas shows: the chosen stack with what is drawn on it, or its result in 3D."""

from enum import Enum
from typing import Any
from weakref import WeakSet, ref

import numpy as np
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, Qt, Signal

from ..core import Array
from ..io.figures.solids import points_of
from ..layers.contract import BODIES, IN_SPACE, SLICES, VOXELS, LayerData, Role, record_of
from ..layers.placement import owner_id
from ..layers.scene import has_scene, look_along, scene_layers
from ..layers.stacks import STACK_KEY
from ..layers.viewer import derived_layers, find_layer, remove_layers, show_layers
from .inputs import Inputs
from .side_slices import SideSlices

MARGIN, BODY_MARGIN = 0.05, 0.25  # Of the canvas.
CLOSE_RADII = 5.0  # Across the canvas, when one particle is shown among its neighbours.
FEW_ROWS = 16  # Such views are mere lines, and only a slice across the axis shows anything.
CLICK_PX = 3  # On screen; a longer way is a drag.
ABOVE_DEG = 25.0  # From level, the arrows of a tilt series would be a bar across the object.


class Sight(Enum):
    """The switch's positions, as it words them."""

    PROJECTIONS = "Projections"
    SLICES = "Slices"
    SPACE = "3D"


class Canvas(QObject):
    """Hides what belongs to other stacks, and swaps the views for the 3D layers and back.

    The 3D layers share their first axis with the views and would stretch the slider even while
    hidden. So they leave the viewer meanwhile, and return as the user styled them.
    """

    changed = Signal()
    clicked = Signal(object)  # napari's mouse event, after a click that was no drag.

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self.inputs, self._viewer = inputs, inputs.viewer
        self._hidden: WeakSet[Layer] = WeakSet()
        self._parked: dict[str | None, list[Layer]] = {}
        self._in_space: list[str | None] = []  # The stack whose 3D layers we have put in.
        self._view, self._wanted = 0, Sight.PROJECTIONS
        self._axes_are_for = self.sight
        self._shown = (inputs.owner, self.sight, inputs.result())
        self._sides: SideSlices | None = None
        self._viewer.canvas.overlays.scale_bar.visible = True
        self._viewer.mouse_drag_callbacks.append(_on_press(ref(self)))
        self.clicked.connect(self._move_slices)
        inputs.stepped.connect(self._follow_slider)
        inputs.chosen.connect(self._on_chosen)
        # Queued, since the layer list must not change while it reports a change.
        inputs.changed.connect(self.follow, Qt.ConnectionType.QueuedConnection)

    @property
    def views(self) -> Any:
        """A layer with the result's views on the slider, if it has them and can be seen in 3D."""
        record = record_of(layer := self.inputs.result_layer())
        if not has_scene(record.result):
            return None
        if record.role == Role.OVERLAY:
            return layer
        return self.inputs["image"] if record.owner == self.inputs.owner else None

    @property
    def sight(self) -> Sight:
        """What is on show. A result without its views can only be seen in 3D."""
        if self.views is None:
            alone = self.inputs.record().role in IN_SPACE and self.inputs["image"] is None
            return Sight.SPACE if alone else Sight.PROJECTIONS
        if self._wanted is not Sight.SLICES or self.tomogram:
            return self._wanted
        return Sight.SPACE if len(points_of(self.inputs.result())) else Sight.PROJECTIONS

    @property
    def tomogram(self) -> Any:
        """The layer with a tomogram of the present result, if there is one."""
        layer = self.find(Role.TOMOGRAM)
        return layer if record_of(layer).result is self.inputs.result() else None

    @property
    def judged(self) -> Any:
        """The present result, with the doubts and notes on its tomogram if it has one."""
        return record_of(self.tomogram).judged or self.inputs.result()

    @property
    def view(self) -> int:
        """The view that is on the slider, or that the 3D camera was last turned to."""
        if self._shown[1] is Sight.PROJECTIONS and (views := self.views) is not None:
            return round(self._in_data(views, self._viewer.dims.point)[0])
        return self._view

    def find(self, role: str) -> Any:
        """Return the chosen stack's layer of this role, in the viewer or parked."""
        parked = (x for x in self._parked.get(self.inputs.owner, ()) if record_of(x).role == role)
        return find_layer(self._viewer, role, self.inputs.owner) or next(parked, None)

    def show_tomogram(self, layers: list[LayerData]) -> None:
        """Put a tomogram among the 3D layers, and turn to its three slices."""
        self.follow()
        self._view = self.view
        self._unpark()
        volume, *_ = show_layers(self._viewer, layers)
        # Under the surface and the points, which it would otherwise paint over.
        lowest = self._in_3d(self.inputs.owner)[0]
        self._viewer.layers.move(*map(self._viewer.layers.index, (volume, lowest)))
        self._sides, self._wanted = None, Sight.SLICES
        self._show_sides()
        self.follow()

    def part_at(self, event: Any, radii: Array) -> int | None:
        """Return which of the balls of these radii about the result's points was clicked."""
        layer, centres = self._parts()
        if layer is None:
            return None
        gaps = centres - self._in_data(layer, event.position)
        if self.sight is Sight.SPACE:
            ray = np.array(event.view_direction[-3:]) * np.sign(layer.scale)
            gaps = np.cross(gaps, ray / np.linalg.norm(ray))
        reach = np.linalg.norm(gaps, axis=1) / radii
        return int(reach.argmin()) if reach.min() <= 1 else None

    def show(self, sight: Sight) -> None:
        """Throw the switch."""
        self._view, self._wanted = self.view, sight
        self.follow()

    def go_to(self, view: int, *, from_above: bool = False) -> None:
        """Show this view, or look along it in 3D."""
        self._view, result, dims = view, self.inputs.result(), self._viewer.dims
        if self.sight is Sight.SPACE and view in result.used_views:
            look_along(self._viewer, result, view, above_deg=ABOVE_DEG * from_above)
        elif self.sight is Sight.PROJECTIONS and (views := self.views) is not None:
            dims.set_point(dims.ndim - 3, self._on_canvas(views, (view, 0, 0))[0])

    def close_in(self, index: int, radius: float) -> None:
        """Zoom to a ball about one of the result's points, wherever it is on show."""
        (layer, centres), camera = self._parts(), self._viewer.scene.camera
        if layer is None:
            return
        camera.center = centre = tuple(self._on_canvas(layer, centres[index]))
        if self.sight is Sight.SLICES:
            self._viewer.dims.set_point(-3, centre[0])
        across = CLOSE_RADII * radius * abs(layer.scale[-1]) * self._to_canvas(layer)[-1]
        camera.zoom = min(self._viewer.canvas.size) / across

    def follow(self, *, hide_every_other_image: bool = False) -> None:
        """Bring the canvas in step with the chosen stack, its result and the switch."""
        now, before = (self.inputs.owner, self.sight, self.inputs.result()), self._shown
        if now == before and not hide_every_other_image:
            return self._confine_slider()
        self._shown, (owner, sight, result) = now, now
        for role in (*SLICES, Role.ALIGNED) if result is not None else ():
            if record_of(self.find(role)).result is not result:
                remove_layers(self._viewer, [role], owner)
        if owner != before[0] and has_scene(result):
            self._view = result.n_views // 2  # The other stack's may not exist here.
        in_space = sight is not Sight.PROJECTIONS and self.views is not None
        if self._in_space and (not in_space or self._in_space != [owner]):
            self._park(self._in_space.pop())
        if in_space:
            self._unpark()
        if sight is Sight.SLICES:
            self._show_sides()
        shown = self._set_visible(sight, hide_every_other_image)
        # While nothing of ours is involved, a new image leaves the camera to napari and the user.
        if shown and (sight is not self._axes_are_for or (owner != before[0] and self._hidden)):
            dims, self._axes_are_for = self._viewer.dims, sight
            with np.errstate(divide="ignore"):  # napari fits the view, perhaps to a mere line.
                dims.order, dims.ndisplay = tuple(range(dims.ndim)), 2 + (sight is Sight.SPACE)
            self._confine_slider(centre=sight is Sight.SLICES)
            if in_space or owner == before[0]:
                bodies = (layer for layer in shown if record_of(layer).role in BODIES)
                main = shown[-1] if sight is Sight.PROJECTIONS else next(bodies, shown[0])
                self._viewer.layers.selection.active = main
                self.go_to(self._view, from_above=getattr(result, "tilts_deg", None) is not None)
            self.fit()
        if sight is Sight.PROJECTIONS:
            self._wanted = sight
        self._follow_slider()
        self.changed.emit()

    def fit(self) -> None:
        """Zoom to what is on show."""
        shown = [layer for layer in self._viewer.layers if layer.visible]
        # The arrows stand far out, and would leave the body small.
        body = [layer for layer in shown if record_of(layer).role in BODIES]
        slices = [layer for layer in shown if record_of(layer).role in (Role.XZ, Role.SLICE)]
        if slices and (frame := record_of(slices[0]).placement.frame) and frame[0] < FEW_ROWS:
            shown = slices
        if shown and all(layer.ndim == 2 for layer in shown):  # napari fails if others have 3 axes.
            corners = np.concatenate([x.extent.world * self._to_canvas(x) for x in shown])
            low, high = np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)
            camera = self._viewer.scene.camera
            camera.center = tuple((low + high) / 2)
            camera.zoom = (1 - MARGIN) * min(self._viewer.canvas.size / (high - low + 1e-30))
        elif shown:
            with np.errstate(divide="ignore"):
                margin = BODY_MARGIN if body else MARGIN
                self._viewer.fit_to_view(layers=body or shown, margin=margin)

    def _parts(self) -> tuple[Any, Array]:
        """Return the layer, if any, in whose (N, 3) coordinates the result's points are on show."""
        record, points = self.inputs.record(), points_of(self.inputs.result())
        if self.sight is not Sight.PROJECTIONS:
            return self.find(Role.POINTS_3D), points[:, ::-1]
        views, landed = np.full(len(points), self.view), record.result.geometry.project(points)
        return self.views, record.placement.to_layer(views, landed[self.view], record.result.frame)

    def _in_3d(self, owner: str | None) -> list[Layer]:
        return derived_layers(self._viewer, owner, *IN_SPACE)

    def _to_canvas(self, layer: Layer) -> Array:
        """Return each axis's unit in the canvas's: stacks in nm and in Å share one."""
        shared = self._viewer.layers.extent.units or layer.units
        pairs = zip(layer.units, shared[-layer.ndim :], strict=True)
        return np.array([(1 * own).m_as(str(unit)) for own, unit in pairs])

    def _in_data(self, layer: Layer, point: Any) -> Array:
        point = (0.0,) * layer.ndim + tuple(point)  # napari's may lack axes while layers come in.
        return np.array(layer.world_to_data(point[-layer.ndim :] / self._to_canvas(layer)))

    def _on_canvas(self, layer: Layer, point: Any) -> Array:
        return self._to_canvas(layer) * layer.data_to_world(point)

    def _show_sides(self) -> None:
        volume = self.find(Role.TOMOGRAM)
        if self._sides is None or self._sides.volume is not volume:
            self._sides = SideSlices(self._viewer, volume)
        self._sides.show()

    def _follow_slider(self) -> None:
        if self._sides and self._shown[1] is Sight.SLICES and self._viewer.dims.ndim >= 3:
            volume, through = self._sides.volume, self._sides.through
            z = self._in_data(volume, self._viewer.dims.point)[0]
            self._sides.move_to(np.r_[z, through[1:]])

    def _move_slices(self, event: Any) -> None:
        if self._sides and self._shown[1] is Sight.SLICES:
            volume = self._sides.volume
            voxel = self._sides.voxel_at(event.position[-3:] / self._to_canvas(volume))
            if voxel is not None:
                self._sides.move_to(voxel)
                self._viewer.dims.set_point(-3, self._on_canvas(volume, voxel)[0])

    def _on_chosen(self, setting: str) -> None:
        if setting == "image":
            self.follow(hide_every_other_image=True)

    def _park(self, owner: str | None) -> None:
        stacks = {None, *map(owner_id, self._viewer.layers)}
        self._parked = {key: layers for key, layers in self._parked.items() if key in stacks}
        if owner not in stacks:
            return  # The user has deleted the stack, and kept these.
        self._parked[owner] = self._in_3d(owner)
        for layer in self._parked[owner]:
            self._viewer.layers.remove(layer)

    def _unpark(self) -> None:
        owner, record = self.inputs.owner, self.inputs.record()
        self._in_space = [owner]
        for layer in self._parked.pop(owner, ()):
            # napari does not slice a hidden layer, and fails to draw one whose slice is stale.
            visible, layer.visible = layer.visible, True
            self._viewer.layers.append(layer)
            layer.visible = visible
        present = [record_of(layer) for layer in self._in_3d(owner)]
        is_stale = any(each.result is not record.result for each in present)
        if is_stale or all(each.role in VOXELS for each in present):
            layers = scene_layers(record.result, record.placement)
            show_layers(self._viewer, layers, replacing=IN_SPACE)

    def _set_visible(self, sight: Sight, every_image: bool) -> list[Layer]:
        """Hide what does not belong, and restore what we hid and now does. Returns the latter."""
        inputs, layers, holder = self.inputs, list(self._viewer.layers), self.inputs.record()
        in_space = self._in_3d(holder.owner) if holder else []
        flat = [layer for layer in inputs.family() if layer not in in_space]
        # A levelled volume would not meet its markers.
        apart = any(record_of(x).levelled for x in in_space) and self.find(Role.POINTS_3D)
        not_in_3d = [role for role in VOXELS if role != Role.TOMOGRAM or apart]
        wanted = {
            Sight.PROJECTIONS: flat,
            Sight.SLICES: [layer for layer in in_space if record_of(layer).role in VOXELS],
            Sight.SPACE: [layer for layer in in_space if record_of(layer).role not in not_in_3d],
        }[sight]
        for layer in layers if wanted else ():
            if layer in wanted:
                if layer in self._hidden or (every_image and layer is inputs["image"]):
                    self._hidden.discard(layer)
                    layer.visible = True
            elif layer.visible and (layer in flat or self._is_in_the_way(layer, every_image)):
                self._hidden.add(layer)
                layer.visible = False
        return wanted

    def _is_in_the_way(self, layer: Layer, every_image: bool) -> bool:
        """Return False for a layer that we have had nothing to do with, unless `every_image`."""
        if record_of(layer) or self.inputs.is_input(layer):
            return True
        is_known = STACK_KEY in layer.metadata or derived_layers(self._viewer, owner_id(layer))
        return isinstance(layer, Image) and bool(every_image or is_known)

    def _confine_slider(self, *, centre: bool = False) -> None:
        """Keep the slider, which spans hidden layers too, to the views or the slices on show."""
        sight, dims = self._shown[1], self._viewer.dims
        layer = self.find(Role.TOMOGRAM) if sight is Sight.SLICES else self.inputs["image"]
        if sight is Sight.SPACE or layer not in self._viewer.layers or layer.ndim != 3:
            return
        shown = {x for x in self._viewer.layers if x.visible and x.ndim >= 3}
        if shown.difference(self.inputs.family()):
            return  # The user is looking at something else as well.
        ranges = np.array([*layer.extent.world, layer.extent.step]) * self._to_canvas(layer)
        spans = [tuple(span) for span in ranges.T]
        any_axis = sight is Sight.SLICES  # A tomogram is sliced along each.
        if dims.axis_labels[-3] in ("view", "z"):
            dims.set_axis_label(dims.ndim - 3, "z" if any_axis else layer.axis_labels[0])
        for axis, span in enumerate(spans if any_axis else spans[:1], dims.ndim - 3):
            if span[0] < span[1] and tuple(dims.range[axis]) != span:
                point = dims.point[axis]
                dims.set_range(axis, span)
                dims.set_point(axis, point)  # The slider keeps its step, which has moved.
            if centre:
                dims.set_current_step(axis, dims.nsteps[axis] // 2)


def _on_press(canvas: "ref[Canvas]") -> Any:
    """Return a callback for napari that reports clicks, and does not keep the canvas alive."""

    def follow(viewer: Any, event: Any) -> Any:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        is_editing = getattr(viewer.layers.selection.active, "mode", "pan_zoom") != "pan_zoom"
        if (alive := canvas()) and not is_editing and abs(event.pos - start).max() <= CLICK_PX:
            alive.clicked.emit(event)

    return follow
