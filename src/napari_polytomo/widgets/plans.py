"""The calls behind each button. A stage first adds those of any earlier stage that it needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.algebraic.factorisation import factorise
from ..core.algebraic.pairing import pair_vertices
from ..core.base.errors import PolytomoError
from ..core.calibrate import calibrate
from ..core.data.calibration import Calibration
from ..core.data.orient import orient
from ..core.data.reconstruction import Reconstruction
from ..core.find_vertices import find_vertices
from ..core.fit_images import fit_images
from ..core.markers.detect.detect import detect_markers
from ..core.markers.link.link import link_markers
from ..core.planar.reconstruct import reconstruct_2d
from ..core.planar.simulate import simulate_2d
from ..core.reconstruct import reconstruct
from ..core.simulate.markers import simulate_marker_scan
from ..core.simulate.scenes import simulate
from ..core.tomogram.volume import reconstruct_slice
from ..io.angles import read_angles
from ..layers.contract import record_of, result_from_layer
from ..layers.points import (
    PROJECTED_DOUBT,
    detections_from_layer,
    has_gap_in_numbers,
    is_paired,
    is_projected,
    tracks_from_layer,
)
from ..layers.stacks import sinogram_from_layer, stack_from_layer, stack_metadata
from .inputs import Inputs
from .script import Name, Script
from .settings import parse_distances

TILT_VIEWS = 21  # For a simulated tilt series whose number of views is not given.
_OUTPUTS = {
    **dict.fromkeys(("find", "detect"), frozenset({"detections", "result"})),
    **dict.fromkeys(("pair", "link"), frozenset({"tracks", "result"})),
    "slice": frozenset({"measured"}),
}


class Plan:
    """One run, put together from the settings and layers as they stand when it starts.

    Attributes
    ----------
    script
    stages
        The names of the stages that the run completes.
    image, bounds
        The stack that the outputs belong to, and its region.
    points
        The Points layer that the run reads, if it reads one.
    label
        What the 2D points are: "polyhedron" vertices, source "points" or "markers".
    """

    def __init__(self, inputs: Inputs, *, points_are_current: bool) -> None:
        self._inputs = inputs
        measured = points_are_current and not is_projected(inputs.points())
        self._has_points = inputs.edited() or measured
        self.script = Script()
        self.stages: list[str] = []
        self.image = inputs["image"]
        self.bounds: tuple[int, int, int, int] | None = None
        self.points: Any = None
        self.binning: int = inputs["binning"]
        self.label: str = inputs["shape"]

    @property
    def writes_points(self) -> bool:
        """Whether the run replaces the stack's Points layer."""
        return bool({"find", "pair", "detect", "link"} & set(self.stages))

    def completed(self, stage: str) -> bool:
        """Whether a stage of this run has made its output, although a later one may have failed."""
        made = {name for name in self.script.values if self.script.computes(name)}
        return bool(made & _OUTPUTS.get(stage, {"result"}))

    def everything(self) -> None:
        """The one click: from the user's edits if there are any, or else from the pixels."""
        job, self._has_points = self._inputs["job"], self._inputs.edited()
        if job == "markers":
            self.calibrate()
            if self.image is not None:
                self.slice()
        elif job == "sinogram":
            self.sinogram()
        elif self._has_points and self.image is None:
            self.reconstruct()
        else:
            self.fit()

    def find(self) -> Name:
        self.stages.append("find")
        options = self._options("shape", "n_vertices", "kernel", "method")
        if options["shape"] == "points":
            options["method"] = options["method"] or "spots"
        return self.script.call("detections", find_vertices, self._stack(), **options)

    def pair(self) -> Name:
        detections = self._from_points(detections_from_layer) if self._has_points else self.find()
        self.stages.append("pair")
        return self.script.call("tracks", pair_vertices, detections)

    def reconstruct(self) -> None:
        result = self._factorise("result")
        if is_projected(self.points):
            self.script.call("result", replace, result, doubts=(PROJECTED_DOUBT,))
        self._give_units()

    def fit(self) -> None:
        stack, options = self._stack(), self._options("shape", "n_vertices", "kernel")
        if self._inputs.edited() or self._has_tracks:
            start = options["start"] = self._factorise("start")
            if self._inputs.edited():
                options["n_vertices"] = self.script.call("count", len, start.dot("vertices"))
            self.script.call("result", fit_images, stack, **options)
        else:
            self.stages += ["find", "pair", "reconstruct"]
            self.script.call("result", reconstruct, stack, **options)
        self.stages.append("fit")

    def orient(self) -> None:
        result, angles = self._result(Reconstruction, "a reconstruction"), self._angles()
        if angles is None:
            raise PolytomoError("No stage angles came with the stack. Choose a file of them.")
        self.stages.append("orient")
        self.script.call("result", orient, result, tilts_deg=angles)

    def mirror(self) -> None:
        result = self._result(object, "a reconstruction")
        self.script.call("result", result.dot("mirrored"))

    def detect(self) -> Name:
        self.label = "markers"
        self.stages.append("detect")
        options = self._options("diameter", "polarity")
        return self.script.call("detections", detect_markers, self._stack(), **options)

    def link(self) -> Name:
        self.label = "markers"
        detections = self._from_points(detections_from_layer) if self._has_points else self.detect()
        self.stages.append("link")
        return self.script.call(
            "tracks", link_markers, detections, nominal_angles_deg=self._angles()
        )

    def calibrate(self) -> None:
        self.label, options = "markers", self._options("beam")
        if self._has_points:
            source = self._from_points(tracks_from_layer) if self._has_tracks else self.link()
        else:
            source = self._stack()
            self.stages += ["detect", "link"]
            options.update(self._options("diameter", "polarity"))
        names = getattr(self.script.values.get("tracks"), "names", None)
        options["distances"] = parse_distances(self._inputs["distances"], names)
        self.stages.append("calibrate")
        self.script.call("result", calibrate, source, nominal_angles_deg=self._angles(), **options)
        if self._has_points:
            self._give_units()

    def slice(self) -> None:
        if "result" in self.script:
            result, has_nominal = Name("result"), self._angles() is not None
        else:
            result = self._result(Calibration, "a calibration")
            has_nominal = self.script.values["result"].nominal_angles_deg is not None
        options = {"method": self._inputs["slice_method"], **self._options("row", "binning")}
        self.stages.append("slice")
        stack = self._stack()
        self.script.call("measured", reconstruct_slice, stack, result, **options)
        if has_nominal:
            self.script.call("nominal", reconstruct_slice, stack, result, nominal=True, **options)

    def sinogram(self) -> None:
        sinogram = self.script.read("sinogram", sinogram_from_layer, self._inputs.require_image())
        options = self._options("n_vertices", "kernel")
        options.update(shape=self._inputs["planar_shape"], method=self._inputs["planar_method"])
        self.stages.append("sinogram")
        self.script.call("result", reconstruct_2d, sinogram, **options)
        self._give_units()

    def simulate(self) -> None:
        inputs, self.image = self._inputs, None
        self.label, count, reach = inputs["scene"], inputs["scene_vertices"], inputs["tilt_range"]
        options = {"rng": inputs["seed"], **self._options("n_views", "size")}
        tilts = None
        if reach:
            views = options.pop("n_views") or TILT_VIEWS
            tilts = self.script.call("angles", np.linspace, -reach, reach, views)
        if self.label == "markers":
            options.update(n_markers=count, angles_deg=tilts)
            self.script.call("scene", simulate_marker_scan, **options)
            return
        options.update(n_vertices=count, snr_db=inputs["snr_db"], kernel=inputs["scene_kernel"])
        if self.label == "sinogram":
            self.script.call(
                "scene", simulate_2d, inputs["planar_shape"], angles_deg=tilts, **options
            )
        else:
            options.update(shape=self.label, tilts_deg=tilts)
            options["exact"] = True if inputs["snr_db"] is None else None
            self.script.call("scene", simulate, inputs["solid"], **options)

    @property
    def _has_tracks(self) -> bool:
        return self._has_points and is_paired(self._inputs.points())

    def _options(self, *names: str) -> dict[str, Any]:
        return {name: self._inputs[name] for name in names}

    def _stack(self) -> Name:
        image = self._inputs.require_image()
        if "result" not in self.script.values:
            self.bounds = self._inputs.bounds()
        return self.script.read("stack", stack_from_layer, image, region=self.bounds)

    def _from_points(self, function: Any) -> Name:
        self.points, self.bounds = self._inputs.points(), self._inputs.bounds()
        target = "tracks" if function is tracks_from_layer else "detections"
        return self.script.read(target, function, self.points, image=self.image, region=self.bounds)

    def _factorise(self, target: str) -> Name:
        # Once a vertex is gone from every view, pairing again keeps rings and tables in step.
        as_they_are = self._has_tracks and not has_gap_in_numbers(self._inputs.points())
        tracks = self._from_points(tracks_from_layer) if as_they_are else self.pair()
        self.stages.append("reconstruct")
        return self.script.call(target, factorise, tracks, shape=self._inputs["shape"])

    def _result(self, kind: type, wanted: str) -> Name:
        layer = self._inputs.result_layer()
        record = record_of(layer)
        if record is None or not isinstance(record.result, kind):
            raise PolytomoError(f"This stage needs {wanted}. Run the stages before it first.")
        if record.placement.owner is None and kind is not Calibration:
            self.image = None
        elif record.placement.owner is not None and self.image.ndim == 3:
            self.bounds = record.placement.bounds
        return self.script.read("result", result_from_layer, layer)

    def _angles(self) -> Name | None:
        if self._inputs["angles"] is not None:
            return self.script.read("angles", read_angles, self._inputs["angles"])
        if self.image is not None and stack_metadata(self.image).angles_deg is not None:
            return self._stack().dot("angles_deg")
        return None

    def _give_units(self) -> None:
        """Tracks and sinograms carry no pixel size, so the result takes the layer's."""
        known = self.image and stack_metadata(self.image)
        if known and known.pixel_size:
            size, unit = float(known.pixel_size), known.pixel_unit
            self.script.call("result", replace, Name("result"), pixel_size=size, pixel_unit=unit)
