"""The dock that takes a stack to a result in one click, and shows the stages on the way."""

from html import escape
from typing import Any

from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QFrame, QLabel, QScrollArea, QWidget

from ..core.data.reconstruction import SHAPES
from ..layers.naming import CAUTION_COLOUR, RELIABLE_COLOUR
from ..layers.stacks import describe_stack, stack_metadata
from .controls import Fold, Form, button, coloured, column, paragraph, row
from .docks import DOCK_WIDTH, Dock
from .inputs import Inputs
from .ledger import State
from .session import Session
from .settings import SETTINGS
from .stages import JOB_STAGES, STAGES

STATE_LOOKS = {
    State.NOT_RUN: ("", "#909090"),
    State.DONE: ("✓ ", RELIABLE_COLOUR),
    State.EDITED: ("✎ ", RELIABLE_COLOUR),
    State.OUT_OF_DATE: ("! ", CAUTION_COLOUR),
}
ACTIONS = {"markers": "Calibrate"}
_AT_THE_TOP = ("image", "region", "shape")


class StageRow(QWidget):
    """A stage's name, which unfolds its settings, its state and its button."""

    def __init__(self, session: Session, name: str, number: int) -> None:
        super().__init__()
        self._session, self._name = session, name
        stage = STAGES[name]
        self.form = Form(session, [s for s in stage.settings if s not in _AT_THE_TOP], indent=14)
        self.fold = Fold(
            f"{number}  {stage.title}", f"{stage.tooltip} Click for settings.", self.form
        )
        self.state = QLabel()
        self.state.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.run = button("Run", stage.tooltip, self._run)
        heading = row(self.fold, self.state, self.run.native, stretch=1)
        column(self, heading, self.form)

    def refresh(self) -> None:
        """Show the stage's present state."""
        state = self._session.ledger.state(self._name)
        mark, colour = STATE_LOOKS[state]
        optional = self._name == "orient" and state is State.NOT_RUN
        self.state.setText(coloured("optional" if optional else mark + state.value, colour))
        self.run.enabled = not self._session.busy

    def _run(self) -> None:
        self._session.run(self._name)


class WorkflowDock(Dock):
    """Choose a stack and what it shows, and press the button.

    Attributes
    ----------
    controls
        The stack, object and region.
    run
        The button that runs every stage that is needed.
    rows
        A `StageRow` for each stage, by name.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        session = self.session
        self.form = Form(session, ("image", "job", "region"))
        self.controls = self.form.controls
        self.facts = paragraph()
        self.run = button(
            "",
            "Run every stage, estimating whatever is not set. If you have edited the points, "
            "it starts from them.",
            self._run,
        )
        self.run.native.setStyleSheet("QPushButton { font-weight: bold; padding: 7px; }")
        self.rows = {
            name: StageRow(session, name, number)
            for order in dict.fromkeys(JOB_STAGES.values())
            for number, name in enumerate(order, 1)
        }
        body = QWidget()
        parts = (self.form, self.facts, self.run.native, self.status, QLabel("<b>Stages</b>"))
        column(body, *parts, *self.rows.values(), margin=6).addStretch()
        scroll = QScrollArea()
        scroll.setWidget(body)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        column(self, scroll)
        session.changed.connect(self._refresh)
        self._refresh()

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 480)

    def _run(self) -> None:
        self.session.run("everything")

    def _refresh(self) -> None:
        inputs = self.session.inputs
        job, image = inputs["job"], inputs["image"]
        self.form.show_only(["image", "job", *["region"] * (job in SHAPES)])
        lines = ["Drop a stack on the viewer, or try File > Open Sample > Polytomo."]
        lines = [escape(line) for line in (lines if image is None else describe_stack(image))]
        if image is not None:
            lines += [coloured(text, CAUTION_COLOUR) for text in stack_metadata(image).warnings]
        # Folded away, a setting from an earlier stack would be applied unseen.
        names = (name for stage in JOB_STAGES[job] for name in STAGES[stage].settings)
        given = [_as_set(inputs, name) for name in dict.fromkeys(names) if name not in _AT_THE_TOP]
        lines += [f"<i>{escape(text)}</i>" for text in given if text]
        self.facts.setText("<br>".join(lines))
        self.run.text = ACTIONS.get(job, "Reconstruct") + " from my points" * inputs.edited()
        self.run.enabled = not self.session.busy
        for name, stage_row in self.rows.items():
            stage_row.setVisible(name in JOB_STAGES[job])
            if name in JOB_STAGES[job]:
                stage_row.refresh()


def _as_set(inputs: Inputs, name: str) -> str:
    """A setting in words, if the user has changed it."""
    setting, value = SETTINGS[name], inputs[name]
    if value == setting.meaning(setting.value):
        return ""
    return setting.label + ("" if value is True else f": {getattr(value, 'name', value)}")
