"""One run of the docks: its calls, and the layers that they read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.base.errors import PolytomoError
from ..core.match_result import match_result
from ..layers.contract import record_of, result_from_layer
from ..layers.points import detections_from_layer, is_paired, is_projected, tracks_from_layer
from ..layers.stacks import stack_from_layer, stack_metadata
from .inputs import Inputs
from .script import Name, Script
from .settings import listed_numbers

TILT_VIEWS = 21  # For a simulated tilt series whose number of views is not given.


class Plan:
    """A run, put together from the settings and layers as they stand when it starts.

    Attributes
    ----------
    inputs, script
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
    is_repeatable
        Whether its source is what Copy as Python should give.
    """

    def __init__(self, inputs: Inputs, *, points_are_current: bool) -> None:
        self.inputs, self.script = inputs, Script()
        self.stages: dict[str, str] = {}
        self.job: str = inputs["job"]
        self.image = inputs["image"]
        self.bounds: tuple[int, int, int, int] | None = None
        self.points: Any = None
        self.saves: Path | None = None
        self.is_repeatable = True
        self.edited = inputs.edited()
        self.has_points = self.edited or (points_are_current and not is_projected(inputs.points()))

    @property
    def has_tracks(self) -> bool:
        """Whether there are paired points to start from."""
        return self.has_points and is_paired(self.inputs.points())

    def stage(self, name: str, target: str, function: Any, /, *arguments: Any, **rest: Any) -> Name:
        """Add the call that completes a stage."""
        self.stages[name] = target
        return self.script.call(target, function, *arguments, **rest)

    def options(self, *names: str) -> dict[str, Any]:
        """Return these settings, as keyword arguments."""
        options = {name: self.inputs[name] for name in names}
        if "angle_use" in options:
            options["angles"] = options.pop("angle_use")
        if "exclude_views" in options:
            options["exclude_views"] = listed_numbers(options["exclude_views"], "views")
        return options

    def stack(self) -> Name:
        """Return the chosen stack or its region, with what the user has said of it."""
        image = self.inputs.require_image()
        if "result" not in self.script.values:
            self.bounds = self.inputs.bounds()
        facts: dict[str, Any] = {"angles_deg": self._given_angles()}
        facts["source_distance"] = self.inputs.source_distance()
        if not any(facts.values()):
            return self.script.read("stack", stack_from_layer, image, region=self.bounds)
        views = self.script.read("views", stack_from_layer, image, region=self.bounds)
        return self.script.read("stack", replace, views, **facts)

    def detections(self) -> Name:
        """Return the points as they now stand."""
        return self._read_points("detections", detections_from_layer)

    def tracks(self) -> Name:
        """Return the points as they now stand, with their identities."""
        return self._read_points("tracks", tracks_from_layer)

    def result(self, kind: Any, wanted: str) -> Name:
        """Return this run's result, or else the one on show, which must be of this `kind`."""
        if "result" in self.script:
            return Name("result")
        layer = self.inputs.result_layer()
        record = record_of(layer)
        if record is None or not isinstance(record.result, kind):
            raise PolytomoError(f"This stage needs {wanted}. Run the stages before it first.")
        if record.placement.owner is not None:
            self.bounds = record.placement.bounds
        return self.script.read("result", result_from_layer, layer)

    def angles(self) -> Name | None:
        """Return the stage's angles, as the user gave them or else from the stack."""
        if given := self._given_angles():
            return given
        if self.image is None or stack_metadata(self.image).angles_deg is None:
            return None
        if self.image.ndim == 2:
            return self.script.read("known", stack_metadata, self.image).dot("angles_deg")
        return self.stack().dot("angles_deg")

    def scene_options(self) -> tuple[dict[str, Any], Name | None]:
        """Return what every simulator takes, and the angles if a tilt series is asked for."""
        options = {"rng": self.inputs["seed"], **self.options("n_views", "size")}
        if not (reach := self.inputs["tilt_range"]):
            return options, None
        views = options.pop("n_views") or TILT_VIEWS
        return options, self.script.call("angles", np.linspace, -reach, reach, views)

    def give_units(self) -> None:
        """Tracks and sinograms carry no pixel size, so the result takes the layer's."""
        known = self.image and stack_metadata(self.image)
        if known and (known.pixel_size or known.rows_inverted):
            facts: dict[str, Any] = {"pixel_size": known.pixel_size and float(known.pixel_size)}
            facts.update(pixel_unit=known.pixel_unit, rows_inverted=known.rows_inverted or None)
            self.script.call("result", replace, Name("result"), **facts)

    def keep_frame(self, shape: str) -> None:
        """Give the result the frame, hand and numbers of the one of this `shape` on show."""
        layer = self.inputs.result_layer()
        record = record_of(layer)
        if record is None or getattr(record.result, "shape", None) != shape:
            return
        if record.placement == self.inputs.placement():
            earlier = self.script.read("earlier", result_from_layer, layer)
            self.script.call("result", match_result, Name("result"), earlier)

    def _given_angles(self) -> Name | None:
        if (call := self.inputs.angles_call()) is None:
            return None
        return self.script.read("angles", call.func, *call.args, **call.keywords)

    def _read_points(self, target: str, function: Any) -> Name:
        self.points, self.bounds = self.inputs.points(), self.inputs.bounds()
        return self.script.read(target, function, self.points, image=self.image, region=self.bounds)
