"""Which stages have been run on each stack, how they ended, and which are out of date."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any
from weakref import WeakSet

from ..layers.points import is_paired
from .canvas import Canvas
from .inputs import Inputs
from .kinds import KINDS, STAGES, job_for, kind_of, stage_in
from .kinds.specimen import NUDGE
from .stages import Stage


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
    """Remembers what each stage was last run on. It speaks of the chosen stack."""

    def __init__(self, inputs: Inputs, canvas: Canvas) -> None:
        self._inputs, self._canvas = inputs, canvas
        self._books: dict[str | None, dict[str, _Entry]] = {}
        self._failures: dict[tuple[str | None, str], Stamp] = {}
        self._known: WeakSet[Any] = WeakSet()

    @property
    def _entries(self) -> dict[str, _Entry]:
        return self._books.setdefault(self._inputs.owner, {})

    def stamp(self, stage: str) -> Stamp:
        """Return the stage's inputs as they are now. The region counts as part of the image."""
        names = STAGES[stage].settings + ("result",) * STAGES[stage].reads_result
        return {name: self._inputs.fingerprint(name) for name in names if name != "region"}

    def expect(self, result: Any) -> None:
        """Announce a result of the docks' own, so that it is not taken for one from elsewhere."""
        self._known.add(result)

    def enter(self, stage: str, stamp: Stamp, *, reliable: bool) -> None:
        """Note that the stage has been run with these inputs."""
        self._entries[stage] = _Entry(stamp, State.DONE if reliable else State.UNRELIABLE)
        self._failures.pop((self._inputs.owner, stage), None)

    def enter_failure(self, stage: str) -> None:
        """Note that the stage has ended in an error. What it made before stays as it was."""
        self._failures[self._inputs.owner, stage] = self.stamp(stage)

    def has_failed(self, stage: str) -> bool:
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

    def forget(self, stage: str) -> None:
        """Note that nothing on show comes from this stage any more."""
        self._entries.pop(stage, None)

    def accept_points(self, stage: str) -> None:
        """Keep a stage up to date although a later one has rewritten the points."""
        entry = self._entries.get(stage)
        if entry is not None and "points" in entry.stamp:
            stamp = {**entry.stamp, "points": self._inputs.fingerprint("points")}
            self._entries[stage] = replace(entry, stamp=stamp)

    def adopt(self) -> None:
        """Account for a result that came from a file or from the console."""
        result = self._inputs.result()
        if result is None or result in self._known:
            return
        self.expect(result)
        kind = kind_of(result)
        self._entries.clear()
        self._inputs.set("job", kind.name)
        names = getattr(getattr(result, "tracks", None), "names", None)
        markers = [names[k] if names else k for k in getattr(result, "excluded_markers", ())]
        self._inputs.set("exclude_markers", ", ".join(map(str, markers)))
        self._inputs.set("exclude_views", ", ".join(map(str, result.excluded_views)))
        for name, value in zip(NUDGE, getattr(result, "nudge", ()), strict=False):
            self._inputs.set(name, value)
        for stage in kind.made_by(result):
            # Its points may be yet to arrive, so only edits to them put it out of date.
            stamp = {name: value for name, value in self.stamp(stage).items() if name != "points"}
            doubted = STAGES[stage].solves and not result.reliable
            self._entries[stage] = _Entry(
                stamp, State.UNRELIABLE if doubted else State.LOADED, True
            )
        self._inputs.changed.emit()

    def states(self, job: str | None = None) -> dict[str, State]:
        """Return the state of each stage of a kind of object; by default the chosen kind."""
        stages, states = KINDS[job or self._inputs["job"]].stages, {}
        stale, edited = False, self._inputs.edited()
        for stage in stages:
            states[stage.name] = state = self._state(stage, stale, edited, stage is stages[0])
            if not stage.reads_result and state is not State.NOT_RUN:
                stale = state is State.OUT_OF_DATE
        bypassed = False
        for stage in reversed(stages):
            if bypassed and states[stage.name] is State.NOT_RUN:
                states[stage.name] = State.NOT_NEEDED
            bypassed |= stage.solves and states[stage.name] in CURRENT
        return states

    def state(self, stage: str) -> State:
        """Return one stage's state, whichever kind of object is chosen."""
        job = job_for(self._inputs, stage)
        return State.NOT_RUN if job is None else self.states(job)[stage]

    def points_are_current(self) -> bool:
        """Return whether the points still answer to the stack and the settings that found them."""
        first = KINDS[self._inputs["job"]].stages[0]
        return first.makes == "points" and self.state(first.name) in CURRENT

    def maker(self) -> str | None:
        """Return the stage that made the result on show."""
        names = () if self._inputs.result() is None else reversed(self._entries)
        return next((name for name in names if STAGES[name].solves), None)

    def job(self) -> str:
        """Return the kind of object as which the result on show was made."""
        kind, maker = kind_of(self._inputs.result()), self.maker()
        is_own = maker is None or stage_in(kind.name, maker)
        return kind.name if is_own else str(job_for(self._inputs, str(maker)))

    def result_is_stale(self) -> bool:
        """Return whether the result on show was made from inputs that have changed since."""
        maker = self.maker()
        return maker is not None and self.state(maker) is State.OUT_OF_DATE

    def _state(self, stage: Stage, follows_stale: bool, edited: bool, first: bool) -> State:
        inputs, entry = self._inputs, self._entries.get(stage.name)
        if stage.makes == "points" and edited and first:
            return State.EDITED
        if entry is None and (result := inputs.result()) is not None and stage.is_done(result):
            return State.NOT_NEEDED
        if entry is None or self._output(stage) is None:
            return State.OPTIONAL if stage.optional else State.NOT_RUN
        if stage.makes == "points" and edited and is_paired(inputs.points()):
            return entry.state  # A point that was moved keeps its identity.
        now = self.stamp(stage.name)
        unseen_edits = edited and "points" in now and "points" not in entry.stamp
        if follows_stale or unseen_edits or any(now[k] != v for k, v in entry.stamp.items()):
            return State.OUT_OF_DATE
        return entry.state

    def _output(self, stage: Stage) -> Any:
        inputs = self._inputs
        if stage.makes == "points":
            return inputs.points()
        if stage.makes == "result":
            return inputs.result_layer()
        return self._canvas.find(stage.makes)
