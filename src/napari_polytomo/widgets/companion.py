"""The small 3D preview in the Result dock, which turns with the view slider."""

from typing import Any

from napari.components import ViewerModel
from napari.qt import QtViewer
from qtpy.QtWidgets import QWidget

from ..io.figures.numbers import voxel_size
from ..layers.contract import Role, may_be_mirrored, record_of
from ..layers.scene import UNMIRROR, bounding_sphere
from ..layers.viewer import add_result
from .parts import column, make_canvas_current
from .wording import Tone

MIN_SIDE = 160
FIELD_RADII = 3.3  # The canvas's shorter side, in object radii: the arrows' tips just show.


class Companion(QWidget):
    """A 3D canvas. Its ``viewer`` is a napari viewer model, with layers and a camera."""

    def __init__(self) -> None:
        super().__init__()
        self.viewer = ViewerModel(ndisplay=3)
        self.result: Any = None
        self._field = 0.0
        self._unit: str | None = None
        self.setMinimumSize(MIN_SIDE, MIN_SIDE)
        self.setToolTip("A preview that follows the view slider. Press 3D for its layers.")

    def show_result(self, result: Any, theme: str) -> None:
        """Replace what is on show."""
        self.result, self.viewer.theme = result, theme
        make_canvas_current(self.viewer)
        (centre, radius), (size, unit) = bounding_sphere(result), voxel_size(result)
        if unit != self._unit:
            self.viewer.layers.clear()  # Updated one by one, they would disagree for a moment.
        self._unit = unit
        for layer in add_result(self.viewer, result):
            if hasattr(layer, "text"):
                layer.text.visible = False  # There is no room for labels.
            if record_of(layer).role == Role.ARROWS:
                # Seen from one of them, a series' arrows would be a bar across the object.
                layer.visible = result.tilts_deg is None
        self.viewer.scene.camera.center = tuple(centre * size * UNMIRROR)
        self._field = FIELD_RADII * radius * size
        self._fit()
        caption = self.viewer.canvas.overlays.text
        words = ["UNRELIABLE"] * (not result.reliable)
        words += ["This or its mirror image"] * may_be_mirrored(result)
        caption.text, caption.color = "\n".join(words), Tone.of(result).ink(self.viewer)
        caption.font_size, caption.position, caption.visible = 8, "bottom_left", True

    def showEvent(self, event: Any) -> None:
        if self.layout() is None:  # A canvas is slow to make, and many results never show one.
            column(self, canvas := QtViewer(self.viewer))
            canvas.setAcceptDrops(False)
        super().showEvent(event)
        self._fit()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        if self._field:
            self.viewer.scene.camera.zoom = min(self.width(), self.height()) / self._field
