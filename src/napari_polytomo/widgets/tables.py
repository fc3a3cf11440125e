"""A table that sorts by the numbers in its cells, and whose rows keep their identity."""

import re
from collections.abc import Container
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QTableWidget, QTableWidgetItem
from superqt.utils import signals_blocked

from ..io.figures.content import Table

ROW_HEIGHT = 20
_INDEX = Qt.ItemDataRole.UserRole
_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?")


class _Cell(QTableWidgetItem):
    def __lt__(self, other: Any) -> bool:
        return _sort_key(self.text()) < _sort_key(other.text())


def _sort_key(text: str) -> tuple[bool, float, str]:
    """Put words before all numbers, so that a descending sort starts with the largest."""
    number = _NUMBER.match(text)
    return bool(number), float(number[0].replace(",", "")) if number else 0.0, text


class SortableTable(QTableWidget):
    """Shows a `Table`. Its signals and methods count rows as that does, however it is sorted."""

    chosen = Signal(int)
    ticked = Signal(str, bool)

    def __init__(self, table: Table) -> None:
        columns = list(table.columns.values())
        super().__init__(len(columns[0]), len(columns))
        self.leaves_out = table.leaves_out
        self.setToolTip(table.tooltip)
        self.setHorizontalHeaderLabels(list(table.columns))
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self._firsts = [_Cell(text) for text in columns[0]]
        for line, first in enumerate(self._firsts):
            first.setData(_INDEX, line)
            if table.leaves_out:
                first.setCheckState(Qt.CheckState.Checked)
            for index, cells in enumerate(columns):
                self.setItem(line, index, _Cell(cells[line]) if index else first)
        side: Any = self.verticalHeader()
        side.hide()
        side.setDefaultSectionSize(ROW_HEIGHT)
        top: Any = self.horizontalHeader()
        top.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.resizeColumnsToContents()
        self.cellClicked.connect(self._on_row)
        self.currentCellChanged.connect(self._on_row)
        self.itemChanged.connect(self._on_tick)

    def select(self, index: int) -> None:
        """Highlight a row without reporting it as chosen."""
        if 0 <= index < len(self._firsts):
            with signals_blocked(self):
                self.selectRow(self._firsts[index].row())

    def untick(self, labels: Container[str]) -> None:
        """Clear the ticks of these rows, and set all others."""
        with signals_blocked(self):
            for first in self._firsts:
                out = first.text() in labels
                first.setCheckState(Qt.CheckState.Unchecked if out else Qt.CheckState.Checked)

    def _on_row(self, line: int, *_: int) -> None:
        if (first := self.item(line, 0)) is not None:
            self.chosen.emit(first.data(_INDEX))

    def _on_tick(self, first: QTableWidgetItem) -> None:
        self.ticked.emit(first.text(), first.checkState() == Qt.CheckState.Checked)
