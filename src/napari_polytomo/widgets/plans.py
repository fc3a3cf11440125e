"""One run of the docks, and the stages that add their calls to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import layers, match_result
from ..core import PolytomoError
from ..layers.contract import Record
from ..layers.placement import Placement
from ..layers.points import is_paired, is_projected
from ..layers.stacks import stack_metadata
from .canvas import Canvas
from .inputs import Inputs
from .script import Name, Script
from .settings import listed_numbers

# What is known of the instrument. Each stage that measures the views depends on all of it.
INSTRUMENT = "angles angle_use source_distance"
Calls = Callable[["Plan"], Any]


@dataclass(frozen=True, eq=False)
class Stage:
    """A button. Calling it adds its calls to a plan, after those of any stage that it needs.

    Attributes
    ----------
    settings
        The controls that its dock shows.
    makes
        "result" or the role of its layer; once that is deleted, it has not been run.
    optional
        Whether the job is complete without it.
    show
        Puts an output of its own into the viewer, and says so.
    """

    name: str
    title: str
    tooltip: str
    calls: Calls
    settings: tuple[str, ...]
    makes: str = "result"
    optional: bool = False
    show: Callable[[Canvas, "Plan"], str] | None = None

    def __call__(self, plan: "Plan") -> Any:
        if output := self.calls(plan):
            plan.stages[self] = output.variable
        return output

    @property
    def reads_result(self) -> bool:
        """Whether it works on the result, and so goes out of date with it."""
        return self.optional or self.show is not None

    @property
    def solves(self) -> bool:
        """Whether it makes a result afresh."""
        return self.makes == "result" and not self.reads_result


def stage(title: str, settings: str, **traits: Any) -> Callable[[Calls], Stage]:
    """Make a `Stage` of a function that returns its output. The docstring is the tooltip."""

    def described(calls: Calls) -> Stage:
        tooltip = " ".join((calls.__doc__ or "").split())
        name = calls.__name__.rstrip("_")
        return Stage(name, title, tooltip, calls, tuple(settings.split()), **traits)

    return described


class Plan(Script):
    """A run, put together from the settings and layers as they stand when it starts.

    Attributes
    ----------
    stages
        The stages that the run completes, each with the variable that holds its output.
    job
        The name of the kind of object.
    image, bounds
        The stack that the outputs belong to, and its region.
    points, edited
        The Points layer that the run reads, if it reads one, and whether it is the user's work.
    has_points
        Whether there are points to start from.
    saves
        The file that the run writes, if that is its purpose.
    """

    def __init__(self, inputs: Inputs, *, points_are_current: bool) -> None:
        super().__init__()
        self.inputs, self.job, self.image = inputs, inputs["job"], inputs["image"]
        self.stages: dict[Stage, str] = {}
        self.bounds: tuple[int, int, int, int] | None = None
        self.points: Any = None
        self.saves: Path | None = None
        self.edited = inputs.edited()
        self.has_points = self.edited or (points_are_current and not is_projected(inputs.points()))

    @property
    def has_tracks(self) -> bool:
        """Whether there are paired points to start from."""
        return self.has_points and is_paired(self.inputs.points())

    @property
    def completed(self) -> list[Stage]:
        """The stages whose outputs have been made."""
        return [stage for stage, output in self.stages.items() if output in self.made]

    def record(self) -> Record:
        """Return the record for layers that show the run's result on its stack."""
        return Record(Placement.of(self.image, self.bounds), self.values["result"])

    def options(self, *names: str, **renamed: str) -> dict[str, Any]:
        """Return these settings as keyword arguments, some of them under other keywords."""
        keywords = {name: name for name in names} | renamed
        options = {keyword: self.inputs[name] for keyword, name in keywords.items()}
        if "exclude_views" in options:
            options["exclude_views"] = listed_numbers(options["exclude_views"], "views")
        return options

    def stack(self) -> Name:
        """Return the chosen stack or its region, with what the user has said of it."""
        image = self.inputs.require_image()
        if "result" not in self.values:
            self.bounds = self.inputs.bounds()
        facts = {"angles_deg": self._angles(), "source_distance": self.inputs.source_distance()}
        target = "views" if any(facts.values()) else "stack"
        views = self.read(target, layers.stack_from_layer, image, region=self.bounds)
        return self.read("stack", replace, views, **facts)  # Unless that has just been read.

    def detections(self) -> Name:
        """Return the points as they now stand."""
        return self._read_points("detections", layers.detections_from_layer)

    def tracks(self) -> Name:
        """Return the points as they now stand, with their identities."""
        return self._read_points("tracks", layers.tracks_from_layer)

    def result(self, kind: Any, wanted: str) -> Name:
        """Return this run's result, or else the one on show, which must be of this `kind`."""
        if "result" not in self.targets:
            if not isinstance((record := self.inputs.record()).result, kind):
                raise PolytomoError(f"This stage needs {wanted}. Run the stages before it first.")
            if record.owner is not None:
                self.bounds = record.placement.bounds
        return self.read("result", layers.result_from_layer, self.inputs.result_layer())

    def angles(self) -> Name | None:
        """Return the stage's angles, as the user gave them or else from the stack."""
        recorded = self.image and stack_metadata(self.image).angles_deg
        if (given := self._angles()) or recorded is None:
            return given
        if self.image.ndim == 2:
            return self.read("angles", np.array, np.asarray(recorded).tolist())
        return Name(self.stack().variable, "angles_deg")

    def write(self, path: Path, function: Any, *before: Any, **options: Any) -> None:
        """Add the call that writes the run's file, whose path follows the arguments `before`."""
        self.saves = path
        self.call("", function, *before, path, **options)

    def give_units(self) -> None:
        """Give the result the layer's pixel size, which tracks and sinograms do not carry."""
        known = self.image and stack_metadata(self.image)
        if known and (known.pixel_size or known.rows_inverted):
            self.call("result", layers.in_units_of, Name("result"), self.image)

    def keep_frame(self, shape: str) -> None:
        """Give the result the frame, hand and numbers of the one of this `shape` on show."""
        record = self.inputs.record()
        is_alike = getattr(record.result, "shape", None) == shape
        if is_alike and record.placement == self.inputs.placement():
            earlier = self.read("earlier", layers.result_from_layer, self.inputs.result_layer())
            self.call("result", match_result, Name("result"), earlier)

    def _angles(self) -> Name | None:
        call = self.inputs.angles_call()
        return self.read("angles", call.func, *call.args, **call.keywords) if call else None

    def _read_points(self, target: str, function: Any) -> Name:
        self.points, self.bounds = self.inputs.points(), self.inputs.bounds()
        return self.read(target, function, self.points, image=self.image, region=self.bounds)
