"""One dock for each stage."""

from functools import partial
from typing import Any, ClassVar

from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea, QWidget

from .controls import Form, Panel, SightSwitch, StatusLine
from .kinds import KINDS, scans, shapes, voxels
from .kinds.simulation import scene_settings, simulate
from .parts import Fold, button, column
from .plans import Stage
from .result_dock import open_result_dock
from .saving import ExportPanel
from .session import Session
from .settings import ADVANCED

DOCK_WIDTH = 280


class Dock(Panel):
    """What the docks that run something share. They open as tabs of one another."""

    def __init__(self, napari_viewer: Any, title: str, tab: str) -> None:
        super().__init__(Session.of(napari_viewer), title)
        self.status, self._tab = StatusLine(self.session, title), tab
        self.setMinimumWidth(DOCK_WIDTH)
        self.session.result_made.connect(self._open_result)
        QTimer.singleShot(0, self._join_tabs)  # napari docks a widget only after it has made it.

    def fill(self, *parts: Any) -> None:
        """Lay the parts out from the top, with a scroll bar on a screen too small for them."""
        body, scroll = QWidget(), QScrollArea()
        column(body, *parts, margin=6).addStretch()
        scroll.setWidget(body)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        column(self, scroll)
        self.session.changed.emit()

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

    stage: ClassVar[Stage]

    def __init__(self, napari_viewer: Any) -> None:
        stage, title = self.stage, self.stage.title
        super().__init__(napari_viewer, title, stage.name.capitalize())
        session, export = self.session, voxels.EXPORTS.get(stage)
        basic = Form(session, title, [name for name in stage.settings if name not in ADVANCED])
        advanced = Form(session, title, [name for name in stage.settings if name in ADVANCED])
        self._forms, self.controls = (basic, advanced), basic.controls | advanced.controls
        self.advanced = Fold("Advanced", "Settings that seldom need changing.", advanced)
        self.run = button(title, stage.tooltip, partial(session.run_stage, title, stage))
        self.export = export and ExportPanel(session, title, export)
        switch = SightSwitch(session) if stage is voxels.tomogram else None
        self.fill(basic, self.advanced, self.run, self.export, self.status, switch)
        self.advanced.setVisible(bool(advanced.controls))

    def refresh(self) -> None:
        title = KINDS[self.inputs["job"]].titles.get(self.stage, self.stage.title)
        self.run.text = title + " (out of date)" * self.session.ledger.is_stale(self.stage)
        self.run.enabled = not self.session.busy
        for form in self._forms if self.stage is simulate else ():
            form.show_only(scene_settings(self.inputs))


def _dock(stage: Stage) -> type:
    """Return a class for napari.yaml to name: napari gives the viewer only to a class."""
    return type(f"{stage.name.capitalize()}Dock", (StageDock,), {"stage": stage})


SimulateDock = _dock(simulate)
FindDock = _dock(shapes.find)
PairDock = _dock(shapes.pair)
ReconstructDock = _dock(shapes.reconstruct)
FitDock = _dock(shapes.fit)
OrientDock = _dock(shapes.orient)
SinogramDock = _dock(shapes.sinogram)
DetectDock = _dock(scans.detect)
LinkDock = _dock(scans.link)
CalibrateDock = _dock(scans.calibrate)
SliceDock = _dock(voxels.slice_)
AlignDock = _dock(voxels.align)
TomogramDock = _dock(voxels.tomogram)
