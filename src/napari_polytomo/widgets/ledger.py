"""Which stages have been run on each stack, how they ended, and which are out of date."""

from dataclasses import dataclass
from enum import Enum
from typing import Any
from weakref import WeakSet

from ..core.data.orient import is_oriented
from ..layers.contract import Role
from ..layers.points import is_paired
from .canvas import Canvas
from .kinds import KINDS, job_for, origin_of, writes_points
from .kinds.shapes import orient
from .plans import Plan, Stage
from .settings import NUDGE


class State(Enum):
    """A stage's state, as the docks word it."""

    NOT_RUN = "not run"
    OPTIONAL = "optional"
    NOT_NEEDED = "not needed"
    DONE = "done"
    LOADED = "loaded"
    EDITED = "edited"
    UNRELIABLE = "unreliable"
    OUT_OF_DATE = "out of date"
    FAILED = "failed"


CURRENT = (State.DONE, State.LOADED, State.UNRELIABLE)
Stamp = dict[str, Any]


@dataclass(frozen=True)
class _Entry:
    stamp: Stamp
    state: State
    adopted: bool = False


class Ledger:
    """Remembers what each stage was last run on. It speaks of the chosen stack.

    Attributes
    ----------
    known
        The results that are accounted for. Any other has come from a file or from the console.
    """

    def __init__(self, canvas: Canvas) -> None:
        self._inputs, self._canvas = canvas.inputs, canvas
        self._books: dict[str | None, dict[Stage, _Entry]] = {}
        self._failures: dict[tuple[str | None, Stage], Stamp] = {}
        self.known: WeakSet[Any] = WeakSet()

    @property
    def _entries(self) -> dict[Stage, _Entry]:
        return self._books.setdefault(self._inputs.owner, {})

    def stamp(self, stage: Stage) -> Stamp:
        """Return the stage's inputs as they are now. The region counts as part of the image."""
        names = stage.settings + ("result",) * stage.reads_result
        return {name: self._inputs.fingerprint(name) for name in names if name != "region"}

    def enter(self, stage: Stage, stamp: Stamp, output: Any) -> None:
        """Note that the stage has been run with these inputs."""
        state = State.UNRELIABLE if getattr(output, "doubts", ()) else State.DONE
        self._entries[stage] = _Entry(stamp, state)
        self._failures.pop((self._inputs.owner, stage), None)

    def enter_run(self, plan: Plan, stamps: dict[Stage, Stamp], before: dict[Stage, State]) -> None:
        """Enter the stages that completed, with what the run itself wrote as their input."""
        written = ("result", "points") if writes_points(plan) else ("result",)
        for stage in plan.completed:
            now = {name: value for name, value in self.stamp(stage).items() if name in written}
            output = plan.made[plan.stages[stage]]
            if stage.reads_result:  # It is only as good as the result that it worked on.
                is_volume = stage.makes == Role.TOMOGRAM
                output = self._canvas.judged if is_volume else plan.values["result"]
            self.enter(stage, stamps[stage] | now, output)
        if orient in plan.completed:  # Angles that came after the fit have now been used.
            self.carry_over("angles", None)
        if not any(stage.solves for stage in plan.completed):
            return
        for stage in self._entries.keys() - plan.completed:
            stamp, state = self._entries[stage].stamp, before.get(stage, State.OUT_OF_DATE)
            if stage.solves or (stage.makes == Role.POINTS and plan.points is None):
                del self._entries[stage]  # Nothing on show comes from it any more.
            elif "points" in stamp and state is not State.OUT_OF_DATE:
                stamp["points"] = self._inputs.fingerprint("points")

    def enter_failure(self, stage: Stage) -> None:
        """Note that the stage has ended in an error. What it made before stays as it was."""
        self._failures[self._inputs.owner, stage] = self.stamp(stage)

    def has_failed(self, stage: Stage) -> bool:
        """Return whether the stage's last run failed, on the inputs as they still are."""
        stamp = self._failures.get((self._inputs.owner, stage))
        return stamp is not None and stamp == self.stamp(stage)

    def carry_over(self, name: str, before: Any) -> None:
        """Keep up to date what was run on `before`, although that input has changed its form."""
        for entry in self._entries.values():
            if name in entry.stamp and entry.stamp[name] == before:
                entry.stamp[name] = self._inputs.fingerprint(name)

    def settings_used(self) -> Stamp:
        """Return the settings with which the docks made what is on show, by name."""
        entries = (entry for entry in self._entries.values() if not entry.adopted)
        return {name: value for entry in entries for name, value in entry.stamp.items()}

    def adopt(self) -> None:
        """Account for a result that came from a file or from the console."""
        inputs, result = self._inputs, self._inputs.result()
        if result is None or result in self.known:
            return
        self.known.add(result)
        self._entries.clear()
        job, stages = origin_of(result)
        names = getattr(getattr(result, "tracks", None), "names", None)
        markers = [names[k] if names else k for k in getattr(result, "excluded_markers", ())]
        inputs.values["exclude_markers"] = ", ".join(map(str, markers))
        inputs.values["exclude_views"] = ", ".join(map(str, result.excluded_views))
        inputs.values.update(zip(NUDGE, getattr(result, "nudge", ()), strict=False))
        inputs.set("job", job)
        for stage in stages:
            # Its points may be yet to arrive, so only edits to them put it out of date.
            stamp = {name: value for name, value in self.stamp(stage).items() if name != "points"}
            state = State.UNRELIABLE if stage.solves and not result.reliable else State.LOADED
            self._entries[stage] = _Entry(stamp, state, adopted=True)
        inputs.changed.emit()

    def states(self, job: str) -> dict[Stage, State]:
        """Return the state of each stage of a kind of object."""
        stages, states = KINDS[job].stages, {}
        stale, edited = False, self._inputs.edited()
        for stage in stages:
            states[stage] = state = self._state(stage, stale, edited, stage is stages[0])
            if not stage.reads_result and state is not State.NOT_RUN:
                stale = state is State.OUT_OF_DATE
        bypassed = False
        for stage in reversed(stages):
            if bypassed and states[stage] is State.NOT_RUN:
                states[stage] = State.NOT_NEEDED
            bypassed |= stage.solves and states[stage] in CURRENT
        return states

    def is_stale(self, stage: Stage | None) -> bool:
        """Return whether a stage is out of date, whichever kind of object is chosen."""
        state = stage and self.states(job_for(self._inputs, stage)).get(stage)
        return state is State.OUT_OF_DATE

    def points_are_current(self) -> bool:
        """Return whether the points still answer to the stack and the settings that found them."""
        first, state = next(iter(self.states(self._inputs["job"]).items()))
        return first.makes == Role.POINTS and state in CURRENT

    def maker(self) -> Stage | None:
        """Return the stage that made the result on show."""
        stages = () if self._inputs.result() is None else reversed(self._entries)
        return next((stage for stage in stages if stage.solves), None)

    def job(self) -> str:
        """Return the kind of object as which the result on show was made."""
        job, maker = origin_of(self._inputs.result())[0], self.maker()
        return job if maker is None or maker in KINDS[job].stages else job_for(self._inputs, maker)

    def _state(self, stage: Stage, follows_stale: bool, edited: bool, first: bool) -> State:
        inputs, entry = self._inputs, self._entries.get(stage)
        if stage.makes == Role.POINTS and edited and first:
            return State.EDITED
        if entry is None and stage is orient and inputs.result() and is_oriented(inputs.result()):
            return State.NOT_NEEDED
        outputs = {Role.POINTS: inputs.points, "result": inputs.result}
        output = outputs.get(stage.makes, lambda: self._canvas.find(stage.makes))
        if entry is None or output() is None:
            return State.OPTIONAL if stage.optional else State.NOT_RUN
        if stage.makes == Role.POINTS and edited and is_paired(inputs.points()):
            return entry.state  # A point that was moved keeps its identity.
        now = self.stamp(stage)
        unseen_edits = edited and "points" in now and "points" not in entry.stamp
        if follows_stale or unseen_edits or any(now[k] != v for k, v in entry.stamp.items()):
            return State.OUT_OF_DATE
        return entry.state
