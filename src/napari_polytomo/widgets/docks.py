"""One dock for each stage."""

from typing import Any, ClassVar

from qtpy.QtWidgets import QWidget

from .controls import Fold, Form, StatusLine, button, column
from .ledger import State
from .result_dock import open_result_dock
from .session import Session
from .settings import SETTINGS
from .stages import SCENE_SETTINGS, STAGES

DOCK_WIDTH = 280


class Dock(QWidget):
    """What the docks that run something share."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.session = Session.of(napari_viewer)
        self.status = StatusLine(self.session)
        self.setMinimumWidth(DOCK_WIDTH)
        self.session.result_made.connect(self._open_result)

    def _open_result(self) -> None:
        open_result_dock(self.session.viewer)


class StageDock(Dock):
    """A stage's settings, with the advanced ones folded away, and its button.

    Attributes
    ----------
    controls
        The magicgui controls, by the name of their setting.
    run
        The button.
    """

    stage: ClassVar[str]

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        stage = STAGES[self.stage]
        self._forms = basic, advanced = [
            Form(self.session, [name for name in stage.settings if SETTINGS[name].advanced is fold])
            for fold in (False, True)
        ]
        self.controls = {**basic.controls, **advanced.controls}
        self.advanced = Fold("Advanced", "Settings that seldom need changing.", advanced)
        self.run = button(stage.title, stage.tooltip, self._run)
        column(self, basic, self.advanced, advanced, self.run.native, self.status, margin=6)
        self.advanced.setVisible(bool(advanced.controls))
        self.session.changed.connect(self._refresh)
        self._refresh()

    def _run(self) -> None:
        self.session.run(self.stage)

    def _refresh(self) -> None:
        stale = self.session.ledger.state(self.stage) is State.OUT_OF_DATE
        self.run.text = STAGES[self.stage].title + " (out of date)" * stale
        self.run.enabled = not self.session.busy


class SimulateDock(StageDock):
    stage = "simulate"

    def _refresh(self) -> None:
        super()._refresh()
        for form in self._forms:
            form.show_only(SCENE_SETTINGS[self.session.inputs["scene"]])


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


class SinogramDock(StageDock):
    stage = "sinogram"
