"""The state that all docks of one viewer share, and the running of their stages."""

import logging
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import napari
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QApplication, QMessageBox

from ..core.base.errors import PolytomoError
from ..layers.contract import find_layer
from ..layers.placement import owner_id
from ..layers.points import POINTS_ROLE, holds_hand_edits, points_digest
from .inputs import Inputs
from .ledger import Ledger
from .plans import Plan
from .publish import last_simulation, place_3d, publish
from .stages import JOB_STAGES
from .worker import Worker

_sessions: WeakValueDictionary[int, "Session"] = WeakValueDictionary()
_log = logging.getLogger("napari_polytomo")


class Session(QObject):
    """Runs one plan at a time and publishes what it makes.

    Attributes
    ----------
    message, failed, fraction
        The status line: a sentence, whether it reports a failure, and the progress from 0 to 1.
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
        self.ledger = Ledger(self.inputs)
        self.worker: Worker | None = None
        self.message, self.failed, self.fraction, self.source = "", False, 0.0, ""
        self.inputs.changed.connect(self.changed)
        self.inputs.moved_3d.connect(self._move_3d)
        # Queued, so that napari has finished opening the file.
        self.inputs.result_opened.connect(self.result_made, Qt.ConnectionType.QueuedConnection)

    @classmethod
    def of(cls, viewer: Any) -> "Session":
        """The viewer's session, which lasts as long as one of its docks or runs does."""
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands each dock a new proxy.
        session = _sessions.get(id(viewer))
        if session is None:
            session = _sessions[id(viewer)] = cls(viewer)
        return session

    @property
    def busy(self) -> bool:
        """Whether a run is under way."""
        return self.worker is not None

    def run(self, name: str) -> None:
        """Start the `Plan` method of this name."""
        if self.busy:
            return
        jobs = [job for job, stages in JOB_STAGES.items() if name in stages]
        if jobs:
            self.inputs.set("job", self.inputs["shape"] if len(jobs) > 1 else jobs[0])
        try:
            plan = Plan(self.inputs, points_are_current=self.ledger.points_are_current())
            getattr(plan, name)()
        except Exception as error:
            return self.fail(error)
        if not self._may_replace(self._edits_at_stake(plan)):
            return self.say("Your edits were kept, and nothing was run.")
        self.source = plan.script.source()
        stamps = {stage: self.ledger.stamp(stage) for stage in plan.stages}
        finish = partial(self._finish, plan, stamps, self._digest(plan))
        self.worker = Worker(plan.script.run, partial(self._show_progress, plan), finish)
        self.fraction = 0.0
        self.say("Starting")

    def cancel(self, message: str = "Cancelled. Nothing was changed.") -> None:
        """Abandon the run."""
        if self.worker is not None:
            self.worker.cancel()
            self.worker = None
            self.say(message)

    def say(self, message: str, *, failed: bool = False) -> None:
        """Put a sentence on every dock's status line."""
        self.message, self.failed = message, failed
        self.changed.emit()

    def fail(self, error: Exception) -> None:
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
        self.say(message, failed=True)

    def _move_3d(self) -> None:
        place_3d(self.viewer, self.inputs.result_layer(), here=self.inputs["same_viewer"])

    def _show_progress(self, plan: Plan, fraction: float, message: str) -> None:
        if reason := self._reason_to_stop(plan):
            return self.cancel(reason)
        self.fraction, self.message = fraction, message
        self.progressed.emit()

    def _finish(
        self, plan: Plan, stamps: dict[str, Any], digest: str | None, error: Exception | None
    ) -> None:
        if reason := self._reason_to_stop(plan):
            return self.cancel(reason)
        self.worker = None
        edited_meanwhile = digest != self._digest(plan)
        if (
            edited_meanwhile
            and plan.writes_points
            and not self._may_replace(self._own_points(plan))
        ):
            return self.say("Your edits were kept, and the run was discarded.")
        try:
            message = publish(self.viewer, plan, same_viewer=self.inputs["same_viewer"])
        except Exception as publishing_error:
            return self.fail(error or publishing_error)
        self._enter(plan, stamps)
        if error is None:
            self.say(message)
        else:
            self.fail(error)
        if plan.script.computes("result") and "result" in plan.script.values:
            self.result_made.emit()

    def _enter(self, plan: Plan, stamps: dict[str, Any]) -> None:
        """Enter the stages that completed, with what the run itself wrote as their input."""
        completed = [stage for stage in stamps if plan.completed(stage)]
        wrote_points = bool(completed) and plan.writes_points
        if wrote_points:
            self.inputs.set("points", None)
        for stage in completed:
            now = self.ledger.stamp(stage)
            written = {"result", "points"} if wrote_points else {"result"}
            stamp = {**stamps[stage], **{name: now[name] for name in written & now.keys()}}
            self.ledger.enter(owner_id(plan.image), stage, stamp)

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
        """The layer whose hand edits the plan would overwrite without using them."""
        points = self._own_points(plan) if plan.writes_points else None
        if "scene" in plan.script and (image := last_simulation(self.viewer)) is not None:
            points = find_layer(self.viewer, POINTS_ROLE, owner_id(image))
        overwrites = points is not None and points is not plan.points
        return points if overwrites and holds_hand_edits(points) else None

    def _may_replace(self, points: Any) -> bool:
        if points is None:
            return True
        buttons = QMessageBox.StandardButton
        answer = QMessageBox.question(
            QApplication.activeWindow(),
            "Replace your edits?",
            f"You have edited {points.name!r}. Replace its points with new ones?",
            buttons.Yes | buttons.No,
            buttons.No,
        )
        return answer == buttons.Yes


def last_call(viewer: Any = None) -> str:
    """Python that repeats the docks' last run when pasted into napari's console.

    Parameters
    ----------
    viewer : napari.Viewer
        By default, the current one.
    """
    viewer = viewer or napari.current_viewer()
    source = viewer and Session.of(viewer).source
    if not source:
        raise PolytomoError("Nothing has been run in this viewer yet. Run a stage first.")
    return str(source)
