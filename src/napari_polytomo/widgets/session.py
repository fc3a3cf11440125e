"""The state that all docks of one viewer share, and the running of their stages."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import napari
import numpy as np
from qtpy.QtCore import QObject, Qt, QTimer, Signal

from ..core import PolytomoError
from ..layers import add_result, in_units_of
from ..layers.contract import IN_SPACE, Role, record_of
from ..layers.placement import owner_id
from ..layers.points import holds_hand_edits, points_digest
from ..layers.viewer import find_layer
from .canvas import Canvas, Sight
from .inputs import Inputs
from .kinds import KINDS, axis, job_for, writes_points
from .ledger import CURRENT, Ledger, Stamp
from .parts import agrees
from .plans import Calls, Plan, Stage
from .publish import last_simulation, show_outputs
from .wording import Tone, in_dock_words
from .worker import Worker

BELOW_THE_CANVAS = "Result"  # The dock whose messages move no control under the pointer.
LIVE_PAUSE_MS = 150  # So that several clicks on a spin box make one run.
_sessions: WeakValueDictionary[int, "Session"] = WeakValueDictionary()
_log = logging.getLogger("napari_polytomo")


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
        self.inputs = Inputs(viewer)
        self.canvas = Canvas(self.inputs)
        self.ledger = Ledger(self.canvas)
        self.worker: Worker | None = None
        self.message, self.tone, self.failed, self.speaker = "", Tone.PLAIN, False, ""
        self.fraction, self.source = 0.0, ""
        self.ledger.adopt()
        self.inputs.stack_changed.connect(self._hush)
        self.inputs.changed.connect(self._on_change)
        self.inputs.chosen.connect(self._on_chosen)
        self._pause = QTimer(self)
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

    def run_stage(self, speaker: str, stage: Stage) -> None:
        """Start a stage. If it can start, its kind of object becomes the chosen one."""
        if self.busy:
            return
        chosen = self.inputs["job"]
        self.inputs.set("job", job_for(self.inputs, stage))
        self.run(speaker, stage)
        if not self.busy:
            if self.failed:
                self.ledger.enter_failure(stage)
            self.inputs.set("job", chosen)

    def run_all(self, speaker: str) -> None:
        """Go straight to the result, from no points but the user's own."""
        self.run(speaker, *KINDS[self.inputs["job"]].one_click, afresh=True)

    def run_again(self, speaker: str) -> None:
        """Repeat the stage that made the result, and those whose pictures of it are on show."""
        if not self.busy and (maker := self.ledger.maker()):
            self.inputs.set("job", job := self.ledger.job())
            shown = (x for x in KINDS[job].stages if x.show and self.canvas.find(x.makes))
            self.run(speaker, maker, *shown)

    def run(self, speaker: str, *steps: Calls, afresh: bool = False, copied: bool = True) -> None:
        """Start the plan that `steps` fill. Unless it is `copied`, `source` stays as it is."""
        if self.busy:
            return
        self.speaker = speaker
        try:
            current = not afresh and self.ledger.points_are_current()
            plan = Plan(self.inputs, points_are_current=current)
            for step in steps:
                step(plan)
        except Exception as error:
            return self.fail(error)
        points = self._points_at_stake(plan)
        is_lost = points and points is not plan.points and holds_hand_edits(points)
        if is_lost and not _may_replace(points):
            return self.say("Your edits were kept, and nothing was run.")
        self.source = plan.source() if copied else self.source
        stamps = {stage: self.ledger.stamp(stage) for stage in plan.stages}
        finish = partial(self._finish, plan, stamps, points and points_digest(points))
        self.worker = Worker(plan.run, partial(self._show_progress, plan), finish)
        self.fraction = 0.0
        self.say("Starting")

    def set_pixel_size(self, size: float, unit: str) -> None:
        """Scale the chosen stack. Its result takes the new units, and its voxels are redrawn."""
        inputs, image, record = self.inputs, self.inputs.require_image(), self.inputs.record()
        before = {name: inputs.fingerprint(name) for name in ("image", "result")}
        states = self.ledger.states(inputs["job"])
        drawn = [stage for stage, state in states.items() if stage.show and state in CURRENT]
        flat = (layer for layer in inputs.family() if record_of(layer).role not in IN_SPACE)
        ratios = size / abs(image.scale[-2:] if image.ndim == 3 else image.scale[-1:])
        for layer in (*(each for each in flat if each is not image), image):  # On the same pixels.
            factors = np.r_[np.ones(layer.ndim - 2), np.broadcast_to(ratios, 2)]
            layer.scale, layer.translate = layer.scale * factors, layer.translate * factors
            layer.units = (unit,) * layer.ndim
        if record and record.owner == inputs.owner:
            result = replace(in_units_of(record.result, image), notes=record.result.notes)
            self.ledger.known.add(result)
            add_result(self.viewer, result, image=image, region=record.placement.bounds)
        for name, fingerprint in before.items():
            self.ledger.carry_over(name, fingerprint)
        self.canvas.follow()
        self.canvas.fit()
        self.say("")
        if drawn:
            self.run(self.speaker, *drawn)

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
        """Let the slice follow each nudge of the axis."""
        if setting in set(axis.settings) - {"image"} and axis in KINDS[self.inputs["job"]].stages:
            self._pause.start(LIVE_PAUSE_MS)

    def _run_live(self) -> None:
        if self.busy:
            self._pause.start()
        elif self.inputs.result() is not None and self.inputs["image"] is not None:
            self.run_stage(BELOW_THE_CANVAS, axis)

    def _hush(self) -> None:
        """Clear what was said of one stack, which is not true of the next."""
        self._pause.stop()
        if not self.busy:
            self.message, self.failed = "", False

    def _show_progress(self, plan: Plan, fraction: float, message: str) -> None:
        if reason := self._reason_to_stop(plan):
            return self.cancel(reason)
        self.fraction, self.message = fraction, message
        self.progressed.emit()

    def _finish(self, plan: Plan, stamps: dict[Stage, Stamp], digest: Any, error: Any) -> None:
        """Publish a run. `stamps` and `digest` are of its inputs and points as it found them."""
        if reason := self._reason_to_stop(plan):
            return self.cancel(reason)
        self.worker = None
        if plan.image is not None:
            self.inputs.choose("image", plan.image)
        points = self._points_at_stake(plan)
        if points and points_digest(points) != digest and not _may_replace(points):
            return self.say("Your edits were kept, and the run was discarded.")
        result = plan.made.get("result")
        if result is not None and not _may_worsen(self.inputs.result(), result):
            kept = "The reliable result was kept. The new one was unreliable:"
            return self.say(f"{kept} {result.doubts[0]}", Tone.CAUTION)
        try:
            self.say(*self.publish(plan, stamps))
        except Exception as publishing_error:
            return self.fail(error or publishing_error)
        if error is not None:
            missing = next((each for each in plan.stages.values() if each not in plan.made), None)
            for stage in (stage for stage, output in plan.stages.items() if output == missing):
                self.ledger.enter_failure(stage)
            self.fail(error)
        if result is not None:
            self.result_made.emit()

    def publish(self, plan: Plan, stamps: dict[Stage, Stamp]) -> tuple[str, Tone]:
        """Show and enter what a run has made, and return what there is to say of it."""
        before, outputs = self.ledger.states(plan.job), {stage.makes for stage in plan.completed}
        if "result" in plan.made:
            self.ledger.known.add(plan.made["result"])
        if outputs - {"result", Role.TOMOGRAM}:  # These two can be seen in 3D as well.
            self.canvas.show(Sight.PROJECTIONS)
        count, said = len(self.viewer.layers), show_outputs(self.canvas, plan)
        if outputs and writes_points(plan):
            self.inputs.set("points", None)
        self.ledger.enter_run(plan, stamps, before)
        self.canvas.show(self.canvas.sight)
        if len(self.viewer.layers) > count and outputs != {Role.POINTS}:
            self.canvas.fit()
        return said

    def _reason_to_stop(self, plan: Plan) -> str:
        try:
            self.viewer.window.geometry()
        except (AttributeError, RuntimeError):
            return "The window was closed."
        if plan.image is not None and plan.image not in self.viewer.layers:
            return f"Stopped, because {plan.image.name!r} was deleted."
        return ""

    def _points_at_stake(self, plan: Plan) -> Any:
        """Return the Points layer that the plan would overwrite or delete."""
        if "scene" in plan.targets and (image := last_simulation(self.viewer)):
            return find_layer(self.viewer, Role.POINTS, owner_id(image))
        return writes_points(plan) and find_layer(self.viewer, Role.POINTS, owner_id(plan.image))


def _may_replace(points: Any) -> bool:
    question = f"You have edited {points.name!r}. Replace its points with new ones?"
    return agrees("Replace your edits?", question)


def _may_worsen(earlier: Any, result: Any) -> bool:
    """Return whether `result` may replace `earlier`, asking only if reliability would be lost."""
    if earlier is None or not earlier.reliable or result.reliable:
        return True
    reason = f"The new result is unreliable. {in_dock_words(result.doubts[0])}"
    return agrees("Replace a reliable result?", reason, "Replace the reliable result with it?")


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
