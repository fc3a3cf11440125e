"""One dock for each stage."""

from typing import Any, ClassVar

from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea, QWidget

from .controls import SightSwitch, StatusLine
from .form import Form
from .kinds import KINDS, SETTINGS, STAGES, stage_in
from .ledger import State
from .parts import Fold, button, column
from .result_dock import open_result_dock
from .saving import ExportPanel
from .session import Session

DOCK_WIDTH = 280


class Dock(QWidget):
    """What the docks that run something share. They open as tabs of one another.

    Attributes
    ----------
    title
        The name by which the session's messages find it.
    """

    def __init__(self, napari_viewer: Any, title: str, tab: str) -> None:
        super().__init__()
        self.session, self.title, self._tab = Session.of(napari_viewer), title, tab
        self.status = StatusLine(self.session, title)
        self.setMinimumWidth(DOCK_WIDTH)
        self.session.result_made.connect(self._open_result)
        # napari docks a widget only after it has made it.
        self._docked = QTimer(self)
        self._docked.setSingleShot(True)
        self._docked.timeout.connect(self._join_tabs)
        self._docked.start(0)

    def fill(self, *parts: QWidget) -> None:
        """Lay the parts out from the top, with a scroll bar on a screen too small for them."""
        body, scroll = QWidget(), QScrollArea()
        column(body, *parts, margin=6).addStretch()
        scroll.setWidget(body)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        column(self, scroll)

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 480)

    def _open_result(self) -> None:
        open_result_dock(self.session.viewer)

    def _join_tabs(self) -> None:
        frame = self.parent()
        window = frame and frame.parent()
        if not isinstance(frame, QDockWidget) or not isinstance(window, QMainWindow):
            return
        frame.setWindowTitle(self._tab)  # One word, or five tabs would all be cut short.
        for other in window.findChildren(QDockWidget):
            beside = window.dockWidgetArea(other) == window.dockWidgetArea(frame)
            shown = not other.isHidden() and not other.isFloating()
            if other is not frame and beside and shown and isinstance(other.widget(), Dock):
                window.tabifyDockWidget(other, frame)
                frame.show()
                frame.raise_()
                return


class StageDock(Dock):
    """A stage's settings, with the advanced ones folded away, and its button.

    Attributes
    ----------
    controls
        The magicgui controls, by the name of their setting.
    run, export
        The button, and the panel that saves, if the stage has one.
    """

    stage: ClassVar[str]

    def __init__(self, napari_viewer: Any) -> None:
        stage = STAGES[self.stage]
        super().__init__(napari_viewer, stage.title, stage.name.capitalize())
        self._forms = basic, advanced = [
            Form(
                self.session,
                [s for s in stage.settings if SETTINGS[s].advanced is fold],
                self.title,
            )
            for fold in (False, True)
        ]
        self.controls = {**basic.controls, **advanced.controls}
        self.advanced = Fold("Advanced", "Settings that seldom need changing.", advanced)
        self.run = button(stage.title, stage.tooltip, self._run)
        self.export = ExportPanel(self.session, stage.export, self.title) if stage.export else None
        buttons = [self.run.native, *filter(None, [self.export])]
        self.fill(basic, self.advanced, *buttons, self.status, *self._extras())
        self.advanced.setVisible(bool(advanced.controls))
        self.session.changed.connect(self._refresh)
        self._refresh()

    def _extras(self) -> list[QWidget]:
        return []

    def _run(self) -> None:
        self.session.run_stage(self.stage, self.title)

    def _refresh(self) -> None:
        stale = self.session.ledger.state(self.stage) is State.OUT_OF_DATE
        stage = stage_in(self.session.inputs["job"], self.stage) or STAGES[self.stage]
        self.run.text = stage.title + " (out of date)" * stale
        self.run.enabled = not self.session.busy


class SimulateDock(StageDock):
    stage = "simulate"

    def _refresh(self) -> None:
        super()._refresh()
        inputs = self.session.inputs
        for form in self._forms:
            form.show_only(KINDS[inputs["scene"]].scene_settings(inputs))


class FindDock(StageDock):
    stage = "find"


class PairDock(StageDock):
    stage = "pair"


class ReconstructDock(StageDock):
    stage = "reconstruct"


class FitDock(StageDock):
    stage = "fit"


class OrientDock(StageDock):
    stage = "orient"


class DetectDock(StageDock):
    stage = "detect"


class LinkDock(StageDock):
    stage = "link"


class CalibrateDock(StageDock):
    stage = "calibrate"


class SliceDock(StageDock):
    stage = "slice"


class AlignDock(StageDock):
    stage = "align"


class TomogramDock(StageDock):
    stage = "tomogram"

    def _extras(self) -> list[QWidget]:
        return [SightSwitch(self.session)]


class SinogramDock(StageDock):
    stage = "sinogram"
