"""The result at a glance: the verdict, the numbers and the shape in 3D."""

from html import escape
from pathlib import Path
from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import (
    QAbstractItemView,
    QApplication,
    QFileDialog,
    QSplitter,
    QTableWidget,
    QTableWidgetItem,
    QTabWidget,
    QTextBrowser,
    QWidget,
)

from ..core.data.calibration import Calibration
from ..core.planar.reconstruction import PlanarReconstruction
from ..io.export import formats_for, write_result
from ..io.report import headline, mirror_note
from ..layers.contract import find_layer, record_of
from ..layers.naming import CAUTION_COLOUR, UNRELIABLE_COLOUR, verdict_colour
from ..layers.overlays import OVERLAY_ROLE
from ..layers.scene import POINTS_3D_ROLE, look_along
from .companion import Companion
from .controls import button, coloured, column, paragraph, row
from .report import VIEWS, Table, figures, tables
from .session import Session

DOCK_NAME = "Result (Polytomo)"  # As napari names it when it is opened from the Plugins menu.


def open_result_dock(viewer: Any) -> None:
    """Show the viewer's one Result dock, under the canvas unless the user has moved it."""
    for widget in viewer.window.dock_widgets.values():
        if isinstance(widget, ResultDock):
            widget.parent().show()
            return
    dock = viewer.window.add_dock_widget(ResultDock(viewer), name=DOCK_NAME, area="bottom")
    # Between the side docks, or the layer list would shrink to two rows on a small screen.
    dock.parent().setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
    dock.parent().setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
    dock.parent().resizeDocks([dock], [dock.widget().sizeHint().height()], Qt.Orientation.Vertical)
    QApplication.processEvents()  # The canvas must have shrunk before the view is fitted.
    viewer.fit_to_view()


class ResultDock(QSplitter):
    """Shows the result of the chosen stack.

    Attributes
    ----------
    result
        What is on show, or None.
    companion
        The 3D canvas.
    verdict, summary, tabs, tables
        The banner, the first tab, all tabs, and the tables by title.
    mirror, save, copy
        The buttons.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.session = session = Session.of(napari_viewer)
        self.result: Any = None
        self._following = False
        self.tables: dict[str, QTableWidget] = {}
        self.companion, self.verdict = Companion(), paragraph()
        self.summary, self.tabs = QTextBrowser(), QTabWidget()
        self.tabs.addTab(self.summary, "Summary")
        self.mirror = button(
            "Mirror", "Swap to the mirror image, which fits the views equally well.", self._mirror
        )
        self.save = button("Save…", "Write the result, a mesh, tables or poses.", self._save)
        self.copy = button(
            "Copy as Python", "Copy the calls that repeat the last run in the console.", self._copy
        )
        report = QWidget()
        buttons = row(QWidget(), self.mirror.native, self.save.native, self.copy.native)
        column(report, self.verdict, self.tabs, buttons, margin=4)
        self.addWidget(self.companion)
        self.addWidget(report)
        self.setSizes([400, 600])
        session.changed.connect(self._refresh)
        session.inputs.stepped.connect(self._follow_slider)
        self._refresh()

    def sizeHint(self) -> QSize:
        return QSize(340, 290)

    def resizeEvent(self, event: Any) -> None:
        wide = self.width() > self.height()
        self.setOrientation(Qt.Orientation.Horizontal if wide else Qt.Orientation.Vertical)
        super().resizeEvent(event)

    def _refresh(self) -> None:
        session, result = self.session, self.session.inputs.result()
        solid = result is not None and not isinstance(result, PlanarReconstruction)
        if result is not self.result:
            self.result, self._following = result, False
            self._fill()
            if solid:
                self.companion.show_result(result)
        if solid and not self._following:  # A result's layers arrive one by one.
            self._follow_slider()
        record = record_of(session.inputs.result_layer())
        in_viewer = record and find_layer(session.viewer, POINTS_3D_ROLE, record.placement.owner)
        self.companion.setVisible(solid and not in_viewer)
        self.verdict.setText(self._verdict())
        self.mirror.visible = hasattr(result, "mirrored")
        self.mirror.enabled = not session.busy
        self.save.enabled, self.copy.enabled = result is not None, bool(session.source)

    def _verdict(self) -> str:
        if self.result is None:
            return "No result for this stack yet."
        word = "✓ Reliable" if self.result.reliable else "✗ UNRELIABLE"
        text = f"<b>{coloured(word, verdict_colour(self.result))}</b> &nbsp;{headline(self.result)}"
        if self.session.ledger.result_is_stale():
            text += "<br>" + coloured("Out of date: its inputs have changed.", CAUTION_COLOUR)
        return text

    def _fill(self) -> None:
        result, chosen = self.result, self.tabs.tabText(self.tabs.currentIndex())
        while (old := self.tabs.widget(1)) is not None:
            self.tabs.removeTab(1)
            old.deleteLater()
        self.summary.setHtml("" if result is None else _summary(result))
        self.tables = {} if result is None else {k: _table(t) for k, t in tables(result).items()}
        pages: dict[str, QWidget] = dict(self.tables)
        if isinstance(result, Calibration):
            from .angle_plot import AnglePlot  # matplotlib's Qt backend is slow to load.

            theme = get_theme(self.session.viewer.theme)
            pages["Angles"] = AnglePlot(result, theme.text.as_hex(), theme.background.as_hex())
        for title, page in pages.items():
            self.tabs.addTab(page, title)
        if result is not None:
            self.tables[VIEWS].cellClicked.connect(self._go_to_view)
            self.tables[VIEWS].currentCellChanged.connect(self._go_to_view)
            # The reasons for a doubt must not hide behind another tab.
            self.tabs.setCurrentWidget(pages.get(chosen if result.reliable else "", self.summary))

    def _overlay(self) -> Any:
        """The layer that draws the result in each view, if its views are on the slider."""
        layer: Any = self.session.inputs.result_layer()
        record = record_of(layer)
        return layer if record and record.role == OVERLAY_ROLE and layer.ndim == 3 else None

    def _go_to_view(self, view: int, *_: int) -> None:
        overlay, dims = self._overlay(), self.session.viewer.dims
        if view >= 0 and overlay is not None:
            dims.set_point(dims.ndim - 3, overlay.data_to_world((view, 0, 0))[0])
        self._look_along(view)

    def _follow_slider(self) -> None:
        overlay = self._overlay()
        if overlay is not None and self.result is not None:
            self._following = True
            view = round(overlay.world_to_data(self.session.viewer.dims.point)[0])
            table = self.tables[VIEWS]
            table.blockSignals(True)
            table.selectRow(view)
            table.blockSignals(False)
            self._look_along(view)

    def _look_along(self, view: int) -> None:
        result, viewer = self.result, self.session.viewer
        if (
            isinstance(result, PlanarReconstruction)
            or not 0 <= view < self.tables[VIEWS].rowCount()
        ):
            return
        if view not in result.excluded_views:
            look_along(self.companion.viewer, result, view)
            if viewer.dims.ndisplay == 3:
                look_along(viewer, result, view)

    def _mirror(self) -> None:
        self.session.run("mirror")

    def _save(self) -> None:
        formats = formats_for(type(self.result)).values()
        endings = {f"{each.description} (*{each.endings[0]})": each.endings[0] for each in formats}
        dialog = QFileDialog(self, "Save the result", "result", ";;".join(endings))
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        # The dialog adds the ending itself, so that it can ask before it overwrites.
        dialog.setDefaultSuffix(next(iter(endings.values())))
        dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(endings[chosen]))
        if dialog.exec():
            path = Path(dialog.selectedFiles()[0])
            try:
                write_result(self.result, path)
                self.session.say(f"Saved {path.name}.")
            except Exception as error:
                self.session.fail(error)

    def _copy(self) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(self.session.source)
            self.session.say("Copied. Paste it into napari's console.")


def _summary(result: Any) -> str:
    numbers = "".join(
        f"<tr><td>{name}&nbsp;&nbsp;</td><td><b>{escape(value)}</b></td></tr>"
        for name, value in figures(result).items()
    )
    parts = [coloured(doubt, UNRELIABLE_COLOUR) for doubt in result.doubts]
    parts += [coloured(note, CAUTION_COLOUR) for note in result.notes]
    parts += [f"<table>{numbers}</table>"]
    caveats = [mirror_note(result), *result.assumptions]
    parts += [escape(caveat) for caveat in dict.fromkeys(caveats)]
    return "".join(f'<div style="margin-bottom:4px">{part}</div>' for part in parts)


def _table(table: Table) -> QTableWidget:
    columns = list(table.columns.values())
    widget: Any = QTableWidget(len(columns[0]), len(columns))
    widget.setToolTip(table.tooltip)
    widget.setHorizontalHeaderLabels(list(table.columns))
    widget.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
    widget.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
    widget.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
    widget.verticalHeader().hide()
    widget.verticalHeader().setDefaultSectionSize(20)
    for index, cells in enumerate(columns):
        for line, cell in enumerate(cells):
            widget.setItem(line, index, QTableWidgetItem(cell))
    widget.resizeColumnsToContents()
    widget.horizontalHeader().setStretchLastSection(True)
    return widget
