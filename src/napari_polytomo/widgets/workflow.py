"""The dock that takes a stack to a result in one click, and shows the stages on the way."""

from functools import partial
from html import escape
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from ..layers.placement import pixels_of
from ..layers.stacks import describe_stack
from .controls import Form, SightSwitch
from .docks import Dock
from .kinds import KINDS, STAGES, axis, origin_of
from .kinds.voxels import EXPORTS
from .ledger import State
from .parts import Fold, button, paragraph
from .plans import Stage
from .saving import ExportPanel
from .session import Session
from .settings import SETTINGS
from .wording import Tone, in_dock_words

TITLE = "Workflow"
VOLUME = "Its file describes the slices of a volume, and not views. There is nothing to run."
RUN_TOOLTIP = (
    "Go straight to the result, estimating whatever is not set. If you have edited the points, "
    "it starts from them."
)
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
        form = Form(session, TITLE, [name for name in stage.settings if name not in _AT_THE_TOP])
        export = ExportPanel(session, TITLE, EXPORTS[stage]) if stage in EXPORTS else None
        run = button("Run", stage.tooltip, partial(session.run_stage, TITLE, stage))
        state, tooltip = QLabel(), f"{stage.tooltip} Click for settings."
        super().__init__(stage.title, tooltip, form, export, beside=(state, run))
        self.form, self.export, self.state, self.run = form, export, state, run
        state.setTextFormat(Qt.TextFormat.RichText)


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
        self.form = Form(session, TITLE, (*_OF_ANY_IMAGE, *_OF_A_STACK))
        self.controls, self.facts = self.form.controls, paragraph()
        self.switch = SightSwitch(session)
        self.run = button("", RUN_TOOLTIP, partial(session.run_all, TITLE))
        self.run.native.setStyleSheet("QPushButton { font-weight: bold; padding: 7px; }")
        self.rows = {name: StageRow(session, stage) for name, stage in STAGES.items()}
        parts = (self.form, self.facts, self.run, self.status, self.switch)
        self.fill(*parts, QLabel("<b>Stages</b>"), *self.rows.values())

    def refresh(self) -> None:
        session, inputs = self.session, self.inputs
        kind, states = KINDS[inputs["job"]], session.ledger.states(inputs["job"])
        self.form.show_only([*_OF_ANY_IMAGE, *(name for each in states for name in each.settings)])
        self.controls["angle_use"].enabled = inputs.known().angles_deg is not None
        self.facts.setText("<br>".join(self._facts()))
        self.run.text = kind.action + " from my points" * (State.EDITED in states.values())
        self.run.enabled = not session.busy
        for name, stage_row in self.rows.items():
            stage_row.setVisible(STAGES[name] in states)
        for number, stage in enumerate(kind.stages, 1):
            state = State.FAILED if session.ledger.has_failed(stage) else states[stage]
            mark, tone = STATE_LOOKS.get(state, ("", Tone.QUIET))
            stage_row = self.rows[stage.name]
            stage_row.setText(f"{number}  {kind.titles.get(stage, stage.title)}")
            stage_row.state.setText(tone.html(mark + state.value, session.viewer))
            stage_row.run.enabled = not session.busy

    def _facts(self) -> list[str]:
        inputs, viewer, result = self.inputs, self.session.viewer, self.inputs.result()
        image, job, seen, known = inputs["image"], inputs["job"], inputs.suggestion, inputs.known()
        if image is not None:
            lines = [escape(line) for line in describe_stack(pixels_of(image).shape, known)]
        elif inputs.owner is not None:
            lines = ["The stack was deleted. Its result can still be read and saved."]
        else:
            lines = [escape("Drop a stack on the viewer, or try File > Open Sample > Polytomo.")]
        warnings = [*[VOLUME] * bool(known.z_spacing), *map(in_dock_words, known.warnings)]
        lines += [Tone.CAUTION.html(text, viewer) for text in warnings]
        settled = result is not None and origin_of(result)[0] == job and result.reliable
        if seen == job:
            lines.insert(0, KINDS[job].advice)
        elif seen in KINDS and inputs["region"] is None and not settled:
            advice = f"{KINDS[seen].advice} If so, set Object to {SETTINGS['job'].in_words(seen)}."
            lines.insert(0, Tone.CAUTION.html(advice, viewer))
        # Folded away, a setting would be applied unseen.
        stages = (stage for stage in KINDS[job].stages if stage is not axis)
        for name in dict.fromkeys(name for stage in stages for name in stage.settings):
            setting, value = SETTINGS[name], inputs[name]
            if name not in _AT_THE_TOP and value != setting.meaning(setting.value):
                lines.append(f"<i>{escape(f'{setting.label}: {setting.in_words(value)}')}</i>")
        return lines
