"""The dock that takes a stack to a result in one click, and shows the stages on the way."""

from html import escape
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from ..layers.placement import pixels_of
from ..layers.stacks import describe_stack
from .controls import SightSwitch
from .docks import Dock
from .form import Form
from .kinds import KINDS, SETTINGS, STAGES
from .ledger import State
from .parts import Fold, button, paragraph
from .saving import ExportPanel
from .session import Session
from .stages import Stage
from .wording import Tone, in_dock_words

TITLE = "Workflow"
VOLUME = "Its file describes the slices of a volume, and not views. There is nothing to run."
STATE_LOOKS = {
    State.DONE: ("✓ ", Tone.GOOD),
    State.LOADED: ("✓ ", Tone.GOOD),
    State.EDITED: ("✎ ", Tone.GOOD),
    State.UNRELIABLE: ("✗ ", Tone.BAD),
    State.FAILED: ("✗ ", Tone.BAD),
    State.OUT_OF_DATE: ("! ", Tone.CAUTION),
}
_OF_ANY_IMAGE = ("image", "job", "region", "pixel_size", "angles", "angle_start")
_OF_A_STACK = ("angle_use", "source_distance")
_AT_THE_TOP = (*_OF_ANY_IMAGE, *_OF_A_STACK, "shape")


class StageRow(Fold):
    """A stage's name, which unfolds its settings, its state and its button."""

    def __init__(self, session: Session, stage: Stage) -> None:
        form = Form(session, [name for name in stage.settings if name not in _AT_THE_TOP], TITLE)
        export = ExportPanel(session, stage.export, TITLE) if stage.export else None
        state, run = QLabel(), PushButton(text="Run", tooltip=stage.tooltip)
        tooltip, parts = f"{stage.tooltip} Click for settings.", filter(None, [form, export])
        super().__init__(stage.title, tooltip, *parts, beside=(state, run.native))
        self._session, self._name = session, stage.name
        self.form, self.export, self.state, self.run = form, export, state, run
        state.setTextFormat(Qt.TextFormat.RichText)
        run.native.clicked.connect(self._run)

    def refresh(self, number: int, title: str, state: State) -> None:
        """Show the stage's place in the order and its present state."""
        mark, tone = STATE_LOOKS.get(state, ("", Tone.QUIET))
        self.setText(f"{number}  {title}")
        self.state.setText(tone.html(mark + state.value, self._session.viewer))
        self.run.enabled = not self._session.busy

    def _run(self) -> None:
        self._session.run_stage(self._name, TITLE)


class WorkflowDock(Dock):
    """Choose a stack and what it shows, and press the button.

    Attributes
    ----------
    controls
        The stack, the object, the region and what is known of the instrument.
    run
        The button that runs every stage that is needed.
    switch
        Between the projections and 3D.
    rows
        A `StageRow` for each stage, by name.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, TITLE, TITLE)
        session = self.session
        self.form = Form(session, (*_OF_ANY_IMAGE, *_OF_A_STACK), TITLE)
        self.controls = self.form.controls
        self.facts, self.switch = paragraph(), SightSwitch(session)
        self.run = button(
            "",
            "Go straight to the result, estimating whatever is not set. If you have edited the "
            "points, it starts from them.",
            self._run,
        )
        self.run.native.setStyleSheet("QPushButton { font-weight: bold; padding: 7px; }")
        # A stage that several kinds share comes after the others of each.
        stages = [stage for kind in KINDS.values() for stage in kind.stages]
        names = reversed(dict.fromkeys(stage.name for stage in reversed(stages)))
        self.rows = {name: StageRow(session, STAGES[name]) for name in names}
        parts = (self.form, self.facts, self.run.native, self.status, self.switch)
        self.fill(*parts, QLabel("<b>Stages</b>"), *self.rows.values())
        session.changed.connect(self._refresh)
        self._refresh()

    def _run(self) -> None:
        self.session.run(KINDS[self.session.inputs["job"]].one_click, TITLE, afresh=True)

    def _refresh(self) -> None:
        inputs, states = self.session.inputs, self.session.ledger.states()
        kind = KINDS[inputs["job"]]
        used = (name for stage in kind.stages for name in stage.settings)
        self.form.show_only([*_OF_ANY_IMAGE, *used])
        self.controls["angle_use"].enabled = inputs.known().angles_deg is not None
        self.facts.setText("<br>".join(self._facts()))
        self.run.text = kind.action + " from my points" * (State.EDITED in states.values())
        self.run.enabled = not self.session.busy
        for name, stage_row in self.rows.items():
            stage_row.setVisible(name in states)
        for number, stage in enumerate(kind.stages, 1):
            failed = self.session.ledger.has_failed(stage.name)
            state = State.FAILED if failed else states[stage.name]
            self.rows[stage.name].refresh(number, stage.title, state)

    def _facts(self) -> list[str]:
        inputs, viewer = self.session.inputs, self.session.viewer
        image, kind = inputs["image"], KINDS[inputs["job"]]
        known = inputs.known()
        if image is not None:
            lines = [escape(line) for line in describe_stack(pixels_of(image).shape, known)]
        elif inputs.owner is not None:
            lines = ["The stack was deleted. Its result can still be read and saved."]
        else:
            lines = [escape("Drop a stack on the viewer, or try File > Open Sample > Polytomo.")]
        warnings = [*[VOLUME] * bool(known.z_spacing), *map(in_dock_words, known.warnings)]
        lines += [Tone.CAUTION.html(text, viewer) for text in warnings]
        settled = kind.owns(result := inputs.result()) and result.reliable
        if (seen := KINDS.get(inputs.suggestion or "")) is kind:
            lines.insert(0, kind.sight)
        elif seen and inputs["region"] is None and not settled:
            advice = f"{seen.sight} If so, set Object to {seen.title}."
            lines.insert(0, Tone.CAUTION.html(advice, viewer))
        # Folded away, a setting would be applied unseen.
        stages = (stage for stage in kind.stages if not stage.live)
        for name in dict.fromkeys(name for stage in stages for name in stage.settings):
            setting, value = SETTINGS[name], inputs[name]
            if name not in _AT_THE_TOP and value != setting.meaning(setting.value):
                lines.append(f"<i>{escape(f'{setting.label}: {setting.in_words(value)}')}</i>")
        return lines
