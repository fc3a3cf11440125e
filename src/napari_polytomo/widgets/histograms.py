"""The Result dock's tab for the distribution of a measure over a field's particles."""

from typing import Any

from qtpy.QtWidgets import QComboBox, QWidget

from ..core.base.arrays import Array
from .charts import Histogram
from .parts import column, paragraph, row


class HistogramsPage(QWidget):
    """One histogram at a time.

    Attributes
    ----------
    measure, chart
        The list to choose from, and the plot.
    """

    def __init__(self, viewer: Any, measures: dict[str, Array]) -> None:
        super().__init__()
        self._measures = measures
        self.measure, self.chart, note = QComboBox(), Histogram(viewer), paragraph()
        self.measure.addItems(measures)
        self.measure.setToolTip("The measure whose distribution is shown.")
        self.measure.currentTextChanged.connect(self._show)
        note.setText("Reliable particles only.")
        column(self, self.chart, row(note, self.measure), margin=2).setStretch(0, 1)
        self._show(self.measure.currentText())

    def _show(self, name: str) -> None:
        self.chart.show_values(name, self._measures[name])
