"""The Result dock's tab that finds where a result fits worst."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError
from ..core.base.progress import ProgressCallback
from ..core.data.calibration import Calibration
from ..io.figures.content import Plot
from ..layers.contract import find_layer, record_of
from ..layers.model import RESIDUAL_ROLE, noise_of
from ..layers.points import tracks_from_layer
from .inputs import Inputs
from .parts import button, column, paragraph, row
from .session import Session
from .wording import Tone
from .worker import Worker

TOOLTIP = "Each view's residual. Click a dot to go to its view."


@dataclass(frozen=True, eq=False)
class Residuals:
    """(J,) values by view in `unit`, and (J, K) by point where points were measured."""

    unit: str
    by_view: Array
    by_point: Array | None = None
    level: float | None = None

    def ranked(self, views: Array) -> list[tuple[int, int | None, float]]:
        """Return (view, point, value) in these views, from the largest down."""
        values = self.by_view[views, None] if self.by_point is None else self.by_point[views]
        order = np.argsort(-values, axis=None)[: np.isfinite(values).sum()]
        return [
            (int(views[at]), None if self.by_point is None else int(point), values[at, point])
            for at, point in zip(*np.unravel_index(order, values.shape), strict=True)
        ]


def measurement(inputs: Inputs, result: Any) -> Callable[[ProgressCallback], Residuals]:
    """Read the layers now, and return the work that measures the residuals."""
    if isinstance(result, Calibration):
        distances = np.linalg.norm(result.residuals, axis=-1)
        distances[:, ~result.used.any(axis=0)] = np.nan
        return lambda _progress: Residuals("px", result.view_residuals, distances)
    layer: Any = find_layer(inputs.viewer, RESIDUAL_ROLE, inputs.owner)
    if (record := record_of(layer)) is not None and record.result is result:
        return partial(_of_images, layer.data, result)
    if getattr(result, "method", "fit") == "fit" or inputs.points() is None:
        raise PolytomoError("Residuals need the stack. Open it, and then the result.")
    tracks = tracks_from_layer(inputs.points())
    if tracks.positions.shape[1] != len(result.vertices):
        raise PolytomoError("The points have changed since the result was made. Run it again.")
    distances = np.linalg.norm(tracks.positions - result.geometry.project(result.vertices), axis=-1)
    means = np.nansum(distances, axis=1) / np.maximum(tracks.seen.sum(axis=1), 1)
    return lambda _progress: Residuals("px", means, distances)


def _of_images(differences: Any, result: Any, progress: ProgressCallback) -> Residuals:
    views, rms = result.used_views, np.zeros(len(differences))
    for done, view in enumerate(views):
        progress(done / len(views), "Measuring the residuals")
        rms[view] = np.sqrt(np.mean(np.square(differences[view].compute(scheduler="sync"))))
    noise = noise_of(result)
    if noise is None or not (noise[views] > 0).all():
        return Residuals("grey levels", rms)
    rms[views] /= noise[views]
    return Residuals("× noise", rms, level=1.0)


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
        self._residuals: Any = None
        self._ranked: list[tuple[int, int | None, float]] = []
        self._rank, self._view = -1, 0
        self.chart: Any = None
        self.caption = paragraph()
        self.next_largest = button(
            "Next largest", "Go to the largest residual, then to the next.", self._go_on
        )
        self.leave_out = button("Leave out", "Do not use this view in the next run.", self._toggle)
        self.next_largest.enabled = False
        buttons = row(self.caption, self.next_largest.native, self.leave_out.native)
        self._layout = column(self, buttons, margin=2)

    def measure(self) -> None:
        """Start measuring, unless that has been done."""
        if self._worker is None:
            try:
                work = measurement(self._session.inputs, self._result)
            except PolytomoError as error:
                return self._show(error)
            self._worker = Worker(partial(self._keep, work), self._show_progress, self._show)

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

    def _keep(self, work: Callable[[ProgressCallback], Residuals], progress: Any) -> None:
        self._residuals = work(progress)

    def _show_progress(self, fraction: float, _message: str) -> None:
        self.caption.setText(f"Measuring: {fraction:.0%}")

    def _show(self, error: Exception | None) -> None:
        from .charts import ViewChart

        viewer, residuals = self._session.viewer, self._residuals
        self.caption.setText(Tone.CAUTION.html(str(error), viewer) if error else "")
        if error is not None:
            return
        views = self._result.used_views
        labels = ("view", f"residual ({residuals.unit})")
        values = residuals.by_view[views]
        plot = Plot(TOOLTIP, labels, views, views, values, level=residuals.level, from_zero=True)
        self.chart = ViewChart(viewer, plot, Tone.GOOD if self._result.reliable else Tone.BAD)
        self.chart.chosen.connect(self.chosen)
        self._layout.insertWidget(0, self.chart, stretch=1)
        self._ranked = residuals.ranked(views)
        self.next_largest.enabled = bool(self._ranked)
        self.select(self._view)

    def _go_on(self) -> None:
        self._rank = (self._rank + 1) % len(self._ranked)
        view, point, value = self._ranked[self._rank]
        self.chosen.emit(view)
        words, rings = f"{value:.3g} {self._residuals.unit}", self._session.inputs.points()
        if point is not None and rings is not None and "label" in rings.features:
            here = (np.rint(rings.data[:, 0]) == view) & (rings.features["id"] == point)
            rings.selected_data = set(np.flatnonzero(here).tolist())
            words += "".join(f", point {label}" for label in rings.features["label"][here])
        self.caption.setText(Tone.PLAIN.html(f"#{self._rank + 1}: {words}", self._session.viewer))

    def _toggle(self) -> None:
        inputs, label = self._session.inputs, str(self._view)
        inputs.use("exclude_views", label, label in inputs.left_out("exclude_views"))
