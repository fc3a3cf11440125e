"""Small plots in the viewer's theme. Import this late: matplotlib's Qt backend is slow to load."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QWidget

from ..core import Array
from ..io.figures.content import Plot
from ..io.figures.pictures import draw_histogram, draw_plot
from .parts import column, paragraph, row
from .wording import Tone

FONT_SIZE = 8


class Chart(FigureCanvasQTAgg):
    """One pair of labelled axes."""

    def __init__(self, viewer: Any, labels: tuple[str, str]) -> None:
        paper, self.ink = get_theme(viewer.theme).background.as_hex(), Tone.PLAIN.ink(viewer)
        super().__init__(Figure(figsize=(3, 1.2), layout="constrained", facecolor=paper))
        self.axes = axes = self.figure.add_subplot(facecolor=paper)
        axes.set_xlabel(labels[0], color=self.ink, fontsize=FONT_SIZE, labelpad=1, parse_math=False)
        axes.set_ylabel(labels[1], color=self.ink, fontsize=FONT_SIZE, parse_math=False)
        axes.tick_params(colors=self.ink, labelsize=FONT_SIZE)
        axes.spines[:].set_color(self.ink)
        axes.spines[["top", "right"]].set_visible(False)

    def draw_idle(self) -> None:
        if self.isVisible():
            self.draw()  # At once: a deferred draw may find its tab already deleted.

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.draw()


class HistogramsPage(QWidget):
    """The `chart` of how a field's particles are spread over the `measure` that is chosen."""

    def __init__(self, viewer: Any, measures: dict[str, Array]) -> None:
        super().__init__()
        self._measures, self._colour = measures, Tone.GOOD.ink(viewer)
        self.measure, self.chart, note = QComboBox(), Chart(viewer, ("", "particles")), paragraph()
        self.measure.setToolTip("The measure whose distribution is shown.")
        self.measure.currentTextChanged.connect(self._show)
        self.measure.addItems(measures)
        note.setText("Reliable particles only.")
        column(self, self.chart, row(note, self.measure), margin=2).setStretch(0, 1)

    def _show(self, name: str) -> None:
        axes = self.chart.axes
        for bar in list(axes.patches):
            bar.remove()
        axes.relim()
        draw_histogram(axes, self._measures[name], self._colour)
        axes.xaxis.label.set_text(name)
        self.chart.draw_idle()


class ViewChart(Chart):
    """A `Plot`, with a ring on the present view. A click chooses the nearest dot's view."""

    chosen = Signal(int)

    def __init__(self, viewer: Any, plot: Plot, tone: Tone) -> None:
        super().__init__(viewer, plot.labels)
        self.plot, axes = plot, self.axes
        self.setToolTip(plot.tooltip)
        draw_plot(axes, plot, tone.ink(viewer), self.ink)
        (self._ring,) = axes.plot([], [], "o", color=self.ink, markerfacecolor="none", ms=8)
        self.mpl_connect("button_press_event", self._on_click)

    def select(self, view: int) -> None:
        """Ring a view's dot."""
        at = self.plot.views == view
        self._ring.set_data(self.plot.x[at], self.plot.y[at])
        self.draw_idle()

    def _on_click(self, event: Any) -> None:
        dots = self.axes.transData.transform(np.c_[self.plot.x, self.plot.y])
        self.chosen.emit(int(self.plot.views[np.hypot(*(dots - (event.x, event.y)).T).argmin()]))
