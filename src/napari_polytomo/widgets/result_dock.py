"""The result at a glance: the verdict, the numbers and the shape in 3D."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QApplication, QSplitter, QTabWidget, QTextBrowser, QWidget

from ..core import Calibration, Result
from ..io.figures import report_of
from ..io.figures.content import DETAILS, VIEWS, Report
from ..io.figures.solids import points_of
from ..layers.placement import pixels_of
from ..layers.scene import bounding_sphere, has_scene, look_along
from .canvas import Sight
from .companion import Companion
from .controls import SightSwitch, StatusLine
from .parts import button, column, paragraph, row
from .plans import Plan
from .residuals import ResidualsPage
from .saving import save_result
from .script import Name
from .session import BELOW_THE_CANVAS, Session
from .tables import SortableTable
from .wording import Tone, summary_html, table_html, verdict_html

LONGEST_NAME = 40
CUT_BY_REGION = (
    "Check the region first. In every view it must hold its particles whole, and no part of a "
    "neighbour. Where that cannot be, fit “Several particles” on the whole image."
)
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
    Session.of(viewer).canvas.fit()


class ResultDock(QSplitter):
    """Shows the result of the chosen stack.

    Attributes
    ----------
    result
        What is on show, or None.
    companion
        The 3D preview beside the projections.
    verdict, summary, tabs, pages, tables
        The banner, the first tab, all tabs, the others by title, and those that are tables.
    switch, again, hold, mirror, save, page, copy
        The buttons.
    """

    speaker = BELOW_THE_CANVAS

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.session = session = Session.of(napari_viewer)
        self.result: Any = None
        self._shown: object = None
        self._view: object = None
        self._judged: Any = None
        self._report = Report({}, {})
        self.pages: dict[str, Any] = {}
        self.tables: dict[str, SortableTable] = {}
        self.companion, self.verdict = Companion(), paragraph()
        self.summary, self.tabs = QTextBrowser(), QTabWidget()
        self.tabs.addTab(self.summary, "Summary")
        self.tabs.currentChanged.connect(self._on_tab)
        self.switch, self.status = SightSwitch(session), StatusLine(session, self.speaker)
        again, report = partial(session.run_again, self.speaker), QWidget()
        self.again = button("Run again", "Repeat the stage that made this result.", again)
        tooltip = "Make a tomogram that holds them as they are."
        self.hold = button("Use the stage's angles", tooltip, self._hold)
        tooltip = "Swap to the mirror image, which fits the views equally well."
        self.mirror = button("Mirror", tooltip, partial(session.run, self.speaker, _mirror))
        save = partial(save_result, self)
        self.save = button("Save…", "Write the result, a mesh, tables or poses.", save)
        save = partial(save_result, self, as_page=True)
        self.page = button("Report…", "Write all of this as one HTML page.", save)
        tooltip = "Copy the calls that repeat the last run in the console."
        self.copy = button("Copy as Python", tooltip, self._copy)
        banner = row(self.verdict, self.again, self.hold)
        others = (self.mirror, self.save, self.page, self.copy)
        buttons = row(self.switch, QWidget(), *others, stretch=1)
        column(report, banner, self.tabs, self.status, buttons, margin=4).setStretch(1, 1)
        self.addWidget(self.companion)
        self.addWidget(report)
        self.setSizes([350, 650])
        session.changed.connect(self._refresh)
        session.inputs.stepped.connect(self._follow_view)
        session.canvas.clicked.connect(self._pick_part)
        session.changed.emit()

    def sizeHint(self) -> QSize:
        return QSize(340, 290)

    def resizeEvent(self, event: Any) -> None:
        wide = self.width() > self.height()
        self.setOrientation(Qt.Orientation.Horizontal if wide else Qt.Orientation.Vertical)
        super().resizeEvent(event)

    def _refresh(self) -> None:
        session, inputs = self.session, self.session.inputs
        result, theme = inputs.result(), session.viewer.theme
        shown, judged = (result, theme, inputs.fingerprint("angles")), session.canvas.judged
        if shown != self._shown:
            self.result = result
            self._fill()
            if _has_body(result):
                self.companion.show_result(result, theme)
        if (shown != self._shown or judged is not self._judged) and result is not None:
            cause = CUT_BY_REGION * self._is_of_a_region()
            self.summary.setHtml(summary_html(judged, self._report, session.viewer, cause))
            if not judged.reliable:  # The reasons must not hide behind another tab.
                self.tabs.setCurrentWidget(self.summary)
        self._shown, self._judged = shown, judged
        for table in self.tables.values():
            if table.leaves_out:
                table.untick(inputs.left_out(table.leaves_out))
        self._follow_view()
        self.companion.setVisible(_has_body(result) and session.canvas.sight is Sight.PROJECTIONS)
        stale = session.ledger.is_stale(session.ledger.maker())
        self.verdict.setText(self._verdict(stale))
        is_cone = getattr(result, "sources", None) is not None  # Which fixes the hand.
        self.again.visible, self.mirror.visible = stale, hasattr(result, "mirrored") and not is_cone
        self.hold.visible = inputs.could_hold_angles() and not stale
        self.again.enabled = self.hold.enabled = self.mirror.enabled = not session.busy
        self.page.enabled = result is not None and not session.busy
        self.save.enabled, self.copy.enabled = result is not None, bool(session.source)

    def _verdict(self, stale: bool) -> str:
        result, viewer = self.result, self.session.viewer
        if result is None:
            return "No result for this stack yet."
        text = verdict_html(self._judged, viewer)
        if stack := self.session.inputs.values["image"]:
            name = stack.name[:LONGEST_NAME] + "…" * (len(stack.name) > LONGEST_NAME)
            text += Tone.QUIET.html(f" · {name}", viewer)
        only_voxels = result.reliable and not self._judged.reliable
        cautions = (
            "The doubt is about the tomogram alone." * only_voxels,
            self._report.caution,
            "Out of date: its inputs have changed." * stale,
        )
        return "<br>".join([text, *(Tone.CAUTION.html(each, viewer) for each in cautions if each)])

    def _fill(self) -> None:
        result, chosen = self.result, self.tabs.tabText(self.tabs.currentIndex())
        self._report = Report({}, {})
        self.tabs.setCurrentIndex(0)
        for page in self.pages.values():
            if isinstance(page, ResidualsPage):
                page.stop()
            self.tabs.removeTab(1)
            page.deleteLater()
        self.pages, self.tables, self._view = {}, {}, None
        self.summary.clear()
        if result is None:
            return
        angles: Any = self.session.inputs.known().angles_deg
        fits = has_scene(result) and np.shape(angles) == (result.n_views,)
        self._report = report = report_of(result, angles if fits else None)
        for title, content in report.tables.items():
            self.pages[title] = self.tables[title] = table = SortableTable(content)
            if table.leaves_out:
                table.ticked.connect(partial(self.session.inputs.use, table.leaves_out))
            if report.parts and title == report.parts.table:
                table.chosen.connect(self._show_part)
                self.pages[DETAILS] = QTextBrowser()
                self.pages[DETAILS].setText(f"Click a row under {title}.")
        self.pages.update(self._charts(report))
        for title, page in self.pages.items():
            self.tabs.addTab(page, title)
        for page in self._by_view():
            page.chosen.connect(self._go_to_view)
        self.tabs.setCurrentWidget(self.pages.get(chosen, self.summary))

    def _is_of_a_region(self) -> bool:
        """Return whether the result is of particles that a rectangle may have cut."""
        image, result = self.session.inputs["image"], self.result
        if image is None or not has_scene(result) or isinstance(result, Calibration):
            return False
        return result.frame not in (None, pixels_of(image).shape[1:])

    def _charts(self, report: Report) -> dict[str, QWidget]:
        viewer, tone, charts = self.session.viewer, Tone.of(self.result), dict[str, QWidget]()
        if report.histograms or report.plots:
            from .charts import HistogramsPage, ViewChart

            if report.histograms:
                charts["Histograms"] = HistogramsPage(viewer, report.histograms)
            charts |= {title: ViewChart(viewer, plot, tone) for title, plot in report.plots.items()}
        if _has_body(self.result):
            charts["Residuals"] = ResidualsPage(self.session, self.result)
        return charts

    def _by_view(self) -> list[Any]:
        """Return the pages that have an entry for each view."""
        others = (page for name, page in self.pages.items() if name not in self.tables)
        return [self.tables[VIEWS], *(page for page in others if hasattr(page, "chosen"))]

    def _pick_part(self, event: Any) -> None:
        if (parts := self._report.parts) is None:
            return
        radii = np.array([bounding_sphere(part)[1] for part in parts.results])
        if (index := self.session.canvas.part_at(event, radii)) is not None:
            self.tables[parts.table].select(index)
            if self.tabs.currentWidget() is not self.pages[DETAILS]:
                self.tabs.setCurrentWidget(self.tables[parts.table])
            self._describe_part(index)

    def _describe_part(self, index: int) -> Any:
        parts: Any = self._report.parts
        part, viewer = parts.results[index], self.session.viewer
        if part is not self.companion.result:
            report = report_of(part)
            facets = table_html(report.tables["Facets"]) if "Facets" in report.tables else ""
            heading = f"<p>{parts.noun} {index}: {verdict_html(part, viewer)}</p>"
            self.pages[DETAILS].setHtml(heading + summary_html(part, report, viewer) + facets)
            self.companion.show_result(part, viewer.theme)
        return part

    def _show_part(self, index: int) -> None:
        part, canvas = self._describe_part(index), self.session.canvas
        views = part.used_views
        if canvas.sight is Sight.PROJECTIONS and canvas.view not in views:
            canvas.go_to(int(views[abs(views - canvas.view).argmin()]))
        canvas.close_in(index, bounding_sphere(part)[1])

    def _on_tab(self) -> None:
        if isinstance(page := self.tabs.currentWidget(), ResidualsPage):
            page.measure()
        title, parts = self.tabs.tabText(self.tabs.currentIndex()), self._report.parts
        if parts and title not in (parts.table, DETAILS) and self.companion.result in parts.results:
            self.companion.show_result(self.result, self.session.viewer.theme)

    def _go_to_view(self, view: int) -> None:
        if has_scene(self.result):
            self.session.canvas.go_to(view)
            self._follow_view()

    def _follow_view(self) -> None:
        if not has_scene(self.result):
            return
        view = self.session.canvas.view
        state = (view, self.session.inputs["exclude_views"])
        if state != self._view:  # Or each refresh would undo the user's turning of the preview.
            self._view = state
            for page in self._by_view():
                page.select(view)
            if view in self.result.used_views:
                look_along(self.companion.viewer, self.result, view)

    def _hold(self) -> None:
        """Make the tomogram from the stage's angles, in place of a geometry that is in doubt."""
        self.session.inputs.set("job", "specimen")
        self.session.inputs.set("angle_use", "fixed")
        self.session.run_all(self.speaker)

    def _copy(self) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(self.session.source)
            self.session.say("Copied. Paste it into napari's console.", speaker=self.speaker)


def _has_body(result: Any) -> bool:
    """Return whether there are solids or points in 3D. A scan without markers has neither."""
    return has_scene(result) and len(points_of(result)) > 0


def _mirror(plan: Plan) -> None:
    plan.result(Result, "a reconstruction")
    plan.call("result", Name("result", "mirrored"))
