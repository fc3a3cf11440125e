"""The Result dock's tab that finds where a result fits worst."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ..core import Array, Calibration, PolytomoError
from ..core.base.progress import ProgressCallback
from ..io.figures.content import Plot
from ..layers.contract import Role, record_of
from ..layers.overlays import noise_of
from ..layers.points import tracks_from_layer
from .parts import button, column, paragraph, row
from .session import Session
from .wording import Tone
from .worker import Worker

TOOLTIP = "Each view's residual. Click a dot to go to its view."
OVER_NOISE = "× noise"


class ResidualsPage(QWidget):
    """Residual against view, measured when the tab is first opened.

    Attributes
    ----------
    chart
        None until then.
    next_largest, leave_out, caption
        The buttons, and the words on the residual that the first has gone to.
    """

    chosen = Signal(int)

    def __init__(self, session: Session, result: Any) -> None:
        super().__init__()
        self._session, self._result = session, result
        self._worker: Worker | None = None
        self._unit, self._rank, self._view = "px", -1, 0
        self._by_view = np.zeros(result.n_views)
        self._by_point: Array | None = None  # (J, K), where points were measured.
        self.chart: Any = None
        self.caption = paragraph()
        tooltip = "Go to the largest residual, then to the next."
        self.next_largest = button("Next largest", tooltip, self._go_on)
        self.leave_out = button("Leave out", "Do not use this view in the next run.", self._toggle)
        self.next_largest.enabled = False
        self._layout = column(self, row(self.caption, self.next_largest, self.leave_out), margin=2)

    def measure(self) -> None:
        """Start measuring, unless that has been done."""
        if self._worker is not None or self.chart is not None:
            return
        layer = self._session.canvas.find(Role.RESIDUAL)
        if record_of(layer).result is self._result:
            work = partial(self._measure_images, layer.data)
            self._worker = Worker(work, self._show_progress, self._show)
            return
        try:
            self._measure_points()
        except PolytomoError as error:
            return self._show(error)
        self._show(None)

    def stop(self) -> None:
        """Call this before the page is deleted."""
        if self._worker is not None:
            self._worker.cancel()

    def select(self, view: int) -> None:
        """Follow the view on show."""
        self._view = view
        out = str(view) in self._session.inputs.left_out("exclude_views")
        self.leave_out.text = f"{'Use' if out else 'Leave out'} view {view}"
        if self.chart is not None:
            self.chart.select(view)

    def _measure_images(self, differences: Any, progress: ProgressCallback) -> None:
        views, noise = self._result.used_views, noise_of(self._result)
        for done, view in enumerate(views):
            progress(done / len(views), "Measuring the residuals")
            self._by_view[view] = np.sqrt(np.mean(differences[view].compute(scheduler="sync") ** 2))
        self._unit = "grey levels"
        if noise is not None and (noise[views] > 0).all():
            self._by_view[views] /= noise[views]
            self._unit = OVER_NOISE

    def _measure_points(self) -> None:
        result, points = self._result, self._session.inputs.points()
        if isinstance(result, Calibration):
            misses, self._by_view = np.linalg.norm(result.residuals, axis=-1), result.view_residuals
            self._by_point = np.where(result.used.any(axis=0), misses, np.nan)
            return
        if getattr(result, "method", "fit") == "fit" or points is None:
            raise PolytomoError("Residuals need the stack. Open it, and then the result.")
        tracks, projected = tracks_from_layer(points), result.geometry.project(result.vertices)
        if tracks.positions.shape != projected.shape:
            raise PolytomoError("The points have changed since the result was made. Run it again.")
        self._by_point = misses = np.linalg.norm(tracks.positions - projected, axis=-1)
        self._by_view = np.nansum(misses, axis=1) / np.maximum(tracks.seen.sum(axis=1), 1)

    def _show_progress(self, fraction: float, _message: str) -> None:
        self.caption.setText(f"Measuring: {fraction:.0%}")

    def _show(self, error: Exception | None) -> None:
        from .charts import ViewChart

        viewer, views = self._session.viewer, self._result.used_views
        self.caption.setText(Tone.CAUTION.html(str(error), viewer) if error else "")
        if error is not None:
            return
        labels, values = ("view", f"residual ({self._unit})"), self._by_view[views]
        level = 1.0 if self._unit == OVER_NOISE else None
        plot = Plot(TOOLTIP, labels, views, views, values, level=level, from_zero=True)
        self.chart = ViewChart(viewer, plot, Tone.of(self._result))
        self.chart.chosen.connect(self.chosen)
        self._layout.insertWidget(0, self.chart, stretch=1)
        self.next_largest.enabled = True
        self.select(self._view)

    def _go_on(self) -> None:
        views, rings = self._result.used_views, self._session.inputs.points()
        values = self._by_view[views, None] if self._by_point is None else self._by_point[views]
        self._rank = (self._rank + 1) % max(np.isfinite(values).sum(), 1)
        at, point = np.unravel_index(np.argsort(-values, axis=None)[self._rank], values.shape)
        self.chosen.emit(int(views[at]))
        words = f"#{self._rank + 1}: {values[at, point]:.3g} {self._unit}"
        if self._by_point is not None and rings is not None and "label" in rings.features:
            here = (np.rint(rings.data[:, 0]) == views[at]) & (rings.features["id"] == point)
            rings.selected_data = set(np.flatnonzero(here).tolist())
            words += "".join(f", point {label}" for label in rings.features["label"][here])
        self.caption.setText(Tone.PLAIN.html(words, self._session.viewer))

    def _toggle(self) -> None:
        inputs, label = self._session.inputs, str(self._view)
        inputs.use("exclude_views", label, label in inputs.left_out("exclude_views"))
