"""The state that all docks of one viewer share, and the running of their stages."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import napari
from qtpy.QtCore import QObject, Qt, QTimer, Signal

from ..core.base.errors import PolytomoError
from ..layers.contract import find_layer, record_of
from ..layers.placement import owner_id
from ..layers.points import POINTS_ROLE, holds_hand_edits, points_digest
from ..layers.scene import TOMOGRAM_ROLE
from ..layers.stacks import stack_metadata
from ..layers.units import in_units_of, set_pixel_size
from ..layers.viewer import add_result
from .canvas import Canvas, Sight
from .inputs import Inputs
from .kinds import KINDS, SETTINGS, STAGES, job_for
from .ledger import CURRENT, Ledger, Stamp, State
from .plans import Plan
from .publish import last_simulation, publish, writes_points
from .questions import may_replace, may_worsen
from .wording import Tone, in_dock_words
from .worker import Worker

BELOW_THE_CANVAS = "Result"  # The dock whose messages move no control under the pointer.
LIVE_PAUSE_MS = 150  # So that several clicks on a spin box make one run.
_sessions: WeakValueDictionary[int, "Session"] = WeakValueDictionary()
_log = logging.getLogger("napari_polytomo")


@dataclass(frozen=True)
class _Run:
    """A plan, with its stages' inputs and the digest of the points as it found them."""

    plan: Plan
    stamps: dict[str, Stamp]
    digest: str | None


class Session(QObject):
    """Runs one plan at a time and publishes what it makes.

    Attributes
    ----------
    message, tone, failed, fraction
        The status line: a sentence, its colour, whether it reports a failure, and the progress
        from 0 to 1.
    speaker
        The name of the dock that the message is for.
    source
        Python for the last run.
    """

    changed = Signal()
    progressed = Signal()
    result_made = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.inputs = Inputs(viewer, SETTINGS)
        self.canvas = Canvas(self.inputs)
        self.ledger = Ledger(self.inputs, self.canvas)
        self.worker: Worker | None = None
        self.message, self.tone, self.failed, self.speaker = "", Tone.PLAIN, False, ""
        self.fraction, self.source = 0.0, ""
        self.ledger.adopt()
        self.inputs.stack_changed.connect(self._hush)
        self.inputs.changed.connect(self._on_change)
        self.inputs.chosen.connect(self._on_chosen)
        self._live, self._pause = "", QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._run_live)
        self.canvas.changed.connect(self.changed)
        # Queued, so that napari has finished opening the file.
        self.inputs.result_opened.connect(self.result_made, Qt.ConnectionType.QueuedConnection)

    @classmethod
    def of(cls, viewer: Any) -> "Session":
        """Return the viewer's session, which lasts as long as one of its docks or runs does."""
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands each dock a new proxy.
        session = _sessions.get(id(viewer))
        if session is None:
            session = _sessions[id(viewer)] = cls(viewer)
        return session

    @property
    def busy(self) -> bool:
        """Whether a run is under way."""
        return self.worker is not None

    def run_stage(self, name: str, speaker: str) -> None:
        """Start a stage. If it can start, its kind of object becomes the chosen one."""
        if self.busy:
            return
        chosen = self.inputs["job"]
        self.inputs.set("job", job_for(self.inputs, name) or chosen)
        self.run(STAGES[name].plan, speaker)
        if not self.busy:
            if self.failed:
                self.ledger.enter_failure(name)
            self.inputs.set("job", chosen)

    def run_again(self, speaker: str) -> None:
        """Repeat the stage that made the result, and those whose pictures of it are on show."""
        if self.busy or (maker := self.ledger.maker()) is None:
            return
        self.inputs.set("job", self.ledger.job())
        stages = KINDS[self.inputs["job"]].stages
        shown = [STAGES[maker], *(s for s in stages if s.show and self.canvas.find(s.makes))]
        self.run(lambda plan: [stage.plan(plan) for stage in shown], speaker)

    def hold_angles(self, speaker: str) -> None:
        """Make the tomogram from the stage's angles, in place of a geometry that is in doubt."""
        self.inputs.set("job", "specimen")
        self.inputs.set("angle_use", "fixed")
        self.run(KINDS["specimen"].one_click, speaker)

    def run(self, calls: Callable[[Plan], object], speaker: str, *, afresh: bool = False) -> None:
        """Start the plan that `calls` fills. `afresh` uses no points but the user's own."""
        if self.busy:
            return
        self.speaker = speaker
        try:
            current = not afresh and self.ledger.points_are_current()
            calls(plan := Plan(self.inputs, points_are_current=current))
        except Exception as error:
            return self.fail(error)
        if not may_replace(self._edits_at_stake(plan)):
            return self.say("Your edits were kept, and nothing was run.")
        if plan.is_repeatable:
            self.source = plan.script.source()
        run = _Run(
            plan, {name: self.ledger.stamp(name) for name in plan.stages}, self._digest(plan)
        )
        show_progress, finish = partial(self._show_progress, plan), partial(self._finish, run)
        self.worker, self.fraction = Worker(plan.script.run, show_progress, finish), 0.0
        self.say("Starting")

    def set_pixel_size(self, size: float, unit: str) -> None:
        """Scale the chosen stack. Its result takes the new units, and its voxels are redrawn."""
        inputs, image = self.inputs, self.inputs.require_image()
        before = {name: inputs.fingerprint(name) for name in ("image", "result")}
        record, states = record_of(inputs.result_layer()), self.ledger.states()
        drawn = [s for s in KINDS[inputs["job"]].stages if s.show and states[s.name] in CURRENT]
        others = [x for x in inputs.family() if x is not image and not self.canvas.is_in_space(x)]
        set_pixel_size(image, others, size, unit)
        if record is not None and record.placement.owner == inputs.owner:
            self.ledger.expect(result := in_units_of(record.result, stack_metadata(image)))
            add_result(self.viewer, result, image=image, region=record.placement.bounds)
        for name, fingerprint in before.items():
            self.ledger.carry_over(name, fingerprint)
        self.canvas.follow()
        self.canvas.fit()
        self.say("")
        if drawn:
            self.run(lambda plan: [stage.plan(plan) for stage in drawn], self.speaker)

    def cancel(self, message: str = "Cancelled. Nothing was changed.") -> None:
        """Abandon the run."""
        if self.worker is not None:
            self.worker.cancel()
            self.worker = None
            self.say(message)

    def say(self, message: str, tone: Tone = Tone.PLAIN, *, speaker: str | None = None) -> None:
        """Put a sentence on the status line of one dock: by default, the one that spoke last."""
        self.message, self.tone, self.failed = in_dock_words(message), tone, False
        self.speaker = speaker or self.speaker
        self.changed.emit()

    def fail(self, error: Exception, *, speaker: str | None = None) -> None:
        """Report an exception as a sentence."""
        if isinstance(error, PolytomoError | OSError):
            message = str(error)
        elif isinstance(error, MemoryError):
            message = "There is not enough memory. Crop or bin the stack, or use fewer views."
        else:
            _log.error("A stage failed", exc_info=error)
            message = (
                f"Polytomo failed unexpectedly ({type(error).__name__}: {error}). "
                "Please report it with the details under Help > Show logs."
            )
        self.say(message, Tone.BAD, speaker=speaker)
        self.failed = True

    def _on_change(self) -> None:
        self.ledger.adopt()
        self.changed.emit()

    def _on_chosen(self, setting: str) -> None:
        for stage in KINDS[self.inputs["job"]].stages:
            if stage.live and setting != "image" and setting in stage.settings:
                self._live = stage.name
                self._pause.start(LIVE_PAUSE_MS)

    def _run_live(self) -> None:
        if self.busy:
            self._pause.start()
        elif self.inputs.result() is not None and self.inputs["image"] is not None:
            self.run_stage(self._live, BELOW_THE_CANVAS)

    def _hush(self) -> None:
        """What was said of one stack is not true of the next."""
        self._pause.stop()
        if not self.busy:
            self.message, self.failed = "", False

    def _show_progress(self, plan: Plan, fraction: float, message: str) -> None:
        if reason := self._reason_to_stop(plan):
            return self.cancel(reason)
        self.fraction, self.message = fraction, message
        self.progressed.emit()

    def _finish(self, run: _Run, error: Exception | None) -> None:
        plan, made = run.plan, run.plan.script.made
        if reason := self._reason_to_stop(plan):
            return self.cancel(reason)
        self.worker = None
        if plan.image is not None and plan.image is not self.inputs["image"]:
            self.inputs.choose("image", plan.image)
        edited_meanwhile = writes_points(plan) and run.digest != self._digest(plan)
        if edited_meanwhile and not may_replace(self._own_points(plan)):
            return self.say("Your edits were kept, and the run was discarded.")
        result, earlier = made.get("result"), self.inputs.result()
        if result is not None and not may_worsen(earlier, result):
            kept = "The reliable result was kept. The new one was unreliable:"
            return self.say(f"{kept} {result.doubts[0]}", Tone.CAUTION)
        before = self.ledger.states(plan.job)
        try:
            self._publish(run, before, error)
        except Exception as publishing_error:
            return self.fail(error or publishing_error)
        if result is not None:
            self.result_made.emit()

    def _publish(self, run: _Run, before: dict[str, State], error: Exception | None) -> None:
        plan, made = run.plan, run.plan.script.made
        if "result" in made:
            self.ledger.expect(made["result"])
        outputs = {STAGES[name].makes for name, output in plan.stages.items() if output in made}
        if outputs - {"result", TOMOGRAM_ROLE}:  # These two can be seen in 3D as well.
            self.canvas.show(Sight.PROJECTIONS)
        count = len(self.viewer.layers)
        message, tone = publish(self.canvas, plan)
        self._enter(run, before)
        self.canvas.show(self.canvas.sight)
        if len(self.viewer.layers) > count and outputs != {"points"}:
            self.canvas.fit()
        if error is None:
            return self.say(message, tone)
        missing = next((output for output in plan.stages.values() if output not in made), None)
        for name in (name for name, output in plan.stages.items() if output == missing):
            self.ledger.enter_failure(name)
        self.fail(error)

    def _enter(self, run: _Run, before: dict[str, State]) -> None:
        """Enter the stages that completed, with what the run itself wrote as their input."""
        plan, made, ledger = run.plan, run.plan.script.made, self.ledger
        completed = [name for name, output in plan.stages.items() if output in made]
        written = {"result"}
        if completed and writes_points(plan):
            self.inputs.set("points", None)
            written.add("points")
        for name in completed:
            now = ledger.stamp(name)
            stamp = {**run.stamps[name], **{key: now[key] for key in written & now.keys()}}
            output = made[plan.stages[name]]
            if STAGES[name].reads_result:  # It is only as good as the result that it worked on.
                is_volume = STAGES[name].makes == TOMOGRAM_ROLE
                output = self.canvas.judged if is_volume else plan.script.values["result"]
            ledger.enter(name, stamp, reliable=not getattr(output, "doubts", ()))
        if "orient" in completed:  # Angles that came after the fit have now been used.
            ledger.carry_over("angles", None)
        if not any(STAGES[name].solves for name in completed):
            return
        for name in STAGES.keys() - completed:
            if STAGES[name].solves or (STAGES[name].makes == "points" and plan.points is None):
                ledger.forget(name)
            elif before.get(name, State.OUT_OF_DATE) is not State.OUT_OF_DATE:
                ledger.accept_points(name)

    def _reason_to_stop(self, plan: Plan) -> str:
        try:
            self.viewer.window.geometry()
        except (AttributeError, RuntimeError):
            return "The window was closed."
        if plan.image is not None and plan.image not in self.viewer.layers:
            return f"Stopped, because {plan.image.name!r} was deleted."
        return ""

    def _own_points(self, plan: Plan) -> Any:
        return find_layer(self.viewer, POINTS_ROLE, owner_id(plan.image))

    def _digest(self, plan: Plan) -> str | None:
        points = self._own_points(plan)
        return None if points is None else points_digest(points)

    def _edits_at_stake(self, plan: Plan) -> Any:
        """Return the layer whose hand edits the plan would overwrite without using them."""
        points = self._own_points(plan) if writes_points(plan) else None
        if "scene" in plan.script and (image := last_simulation(self.viewer)) is not None:
            points = find_layer(self.viewer, POINTS_ROLE, owner_id(image))
        overwrites = points is not None and points is not plan.points
        return points if overwrites and holds_hand_edits(points) else None


def last_call(viewer: Any = None) -> str:
    """Return the Python that repeats the docks' last run when pasted into napari's console.

    Parameters
    ----------
    viewer : napari.Viewer
        By default, the current one.

    Returns
    -------
    str
        Its imports and calls.

    Raises
    ------
    PolytomoError
        If no dock has run anything in this viewer.

    Examples
    --------
    >>> try:
    ...     print(last_call(viewer))
    ... except PolytomoError:
    ...     print("Press a dock's button first.")
    Press a dock's button first.
    """
    viewer = viewer or napari.current_viewer()
    source = viewer and Session.of(viewer).source
    if not source:
        raise PolytomoError("Nothing has been run in this viewer yet. Run a stage first.")
    return str(source)
