"""The 3D viewer inside the Result dock.

A (z, y, x) surface and a (view, y, x) stack would share their first axis in one viewer, and the
view slider would grow. A viewer of its own leaves the slider with one step a view.
"""

from typing import Any

from napari.components import ViewerModel
from napari.qt import QtViewer

from ..layers.naming import may_be_mirrored, verdict_colour
from ..layers.scene import UNMIRROR, bounding_sphere, voxel_size
from ..layers.viewer import add_result
from .gl_context import make_canvas_current

MIN_SIDE = 160
FIELD_RADII = 3.3  # The canvas's shorter side, in object radii: the arrows' tips just show.


class Companion(QtViewer):
    """A 3D canvas. Its ``viewer`` is a napari viewer model, with layers and a camera."""

    def __init__(self) -> None:
        super().__init__(ViewerModel(ndisplay=3))
        self._field = 0.0
        self._unit: str | None = None
        self.setAcceptDrops(False)
        self.setMinimumSize(MIN_SIDE, MIN_SIDE)
        self.setToolTip("Drag to turn, scroll to zoom. The camera follows the view slider.")

    def show_result(self, result: Any) -> None:
        """Replace what is on show."""
        make_canvas_current(self.viewer)
        (centre, radius), (size, unit) = bounding_sphere(result), voxel_size(result)
        if unit != self._unit:
            self.viewer.layers.clear()  # Updated one by one, they would disagree for a moment.
        self._unit = unit
        add_result(self.viewer, result)
        self.viewer.scene.camera.center = tuple(centre * size * UNMIRROR)
        self._field = FIELD_RADII * radius * size
        self._fit()
        caption = self.viewer.canvas.overlays.text
        words = ["UNRELIABLE"] * (not result.reliable)
        words += ["This or its mirror image"] * may_be_mirrored(result)
        caption.text, caption.color = "\n".join(words), verdict_colour(result)
        caption.font_size, caption.position, caption.visible = 8, "bottom_left", True

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        if self._field:
            self.viewer.scene.camera.zoom = min(self.width(), self.height()) / self._field
