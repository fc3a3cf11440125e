"""Which stages are done for each stack, and which are out of date."""

from enum import Enum
from typing import Any

from ..layers.contract import find_layer
from ..layers.points import is_paired
from .inputs import Inputs
from .stages import JOB_STAGES, STAGES

_DISPLAY_ONLY = ("region", "same_viewer")  # The region counts as part of "image".


class State(Enum):
    """A stage's state, as the docks word it."""

    NOT_RUN = "not run"
    DONE = "done"
    EDITED = "edited"
    OUT_OF_DATE = "out of date"


class Ledger:
    """Remembers what each stage was last run on."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._stamps: dict[tuple[str | None, str], dict[str, Any]] = {}

    def stamp(self, stage: str) -> dict[str, Any]:
        """The stage's inputs as they are now."""
        names = STAGES[stage].settings + STAGES[stage].reads
        return {name: self._inputs.fingerprint(name) for name in names if name not in _DISPLAY_ONLY}

    def enter(self, owner: str | None, stage: str, stamp: dict[str, Any]) -> None:
        """Note that the stage has been run on the stack `owner`, with these inputs."""
        self._stamps[owner, stage] = stamp

    def state(self, stage: str) -> State:
        """The stage's state for the chosen stack."""
        inputs = self._inputs
        order = next((order for order in JOB_STAGES.values() if stage in order), ())
        earlier = order[: order.index(stage)] if order else ()
        if STAGES[stage].makes == "points" and inputs.edited():
            if not earlier:
                return State.EDITED
            if is_paired(inputs.points()):  # A point that was moved keeps its identity.
                return State.DONE
        stamp = self._stamps.get((inputs.owner, stage))
        if stamp is None or self._output(stage) is None:
            return State.NOT_RUN
        if stamp != self.stamp(stage) or (earlier and self.state(earlier[-1]) is State.OUT_OF_DATE):
            return State.OUT_OF_DATE
        return State.DONE

    def points_are_current(self) -> bool:
        """Whether the points still answer to the stack and the settings that found them."""
        return State.DONE in (self.state("find"), self.state("detect"))

    def result_is_stale(self) -> bool:
        """Whether the result on show was made from inputs that have changed since."""
        states = [self.state(stage) for stage in ("reconstruct", "fit", "calibrate", "sinogram")]
        return State.OUT_OF_DATE in states and State.DONE not in states

    def _output(self, stage: str) -> Any:
        makes, inputs = STAGES[stage].makes, self._inputs
        if makes == "slice":
            return find_layer(inputs.viewer, makes, inputs.owner)
        return inputs.points() if makes == "points" else inputs.result_layer()
