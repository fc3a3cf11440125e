"""Every control of the docks, and the reading of what is typed into them."""

import inspect
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from napari.layers import Image, Points, Shapes

from .. import simulate
from ..core import PolytomoError
from ..core.base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ..core.data.calibration import BEAMS, POLARITIES
from ..core.find_vertices import METHODS
from ..core.planar.reconstruct import PLANAR_METHODS
from ..core.planar.reconstruction import PLANAR_SHAPES
from ..core.simulate.scenes import MIN_SIZE
from ..core.simulate.solids import SOLIDS

NO_NOISE_DB = -31  # The spin box's lowest value, which it shows as a word.
_USUAL = {name: each.default for name, each in inspect.signature(simulate).parameters.items()}


@dataclass(frozen=True)
class Setting:
    """One control. A number at its minimum with a `blank` word, or empty text, means None."""

    label: str
    value: Any = ""
    blank: str = ""
    widget: str = "LineEdit"
    options: dict[str, Any] = field(default_factory=dict)
    tooltip: str = ""

    def tip(self, tooltip: str) -> Self:
        """Return the setting with this tooltip."""
        return replace(self, tooltip=tooltip)

    def meaning(self, value: Any) -> Any:
        """Return the control's value as the core functions take it."""
        if "min" in self.options:
            return None if self.blank and value == self.options["min"] else type(self.value)(value)
        if isinstance(value, str | Path) and str(value).strip() in ("", "."):
            return None
        return value

    def in_words(self, value: Any) -> str:
        """Return a value as the control shows it."""
        titles = {str(each): title for title, each in self.options.get("choices", ())}
        return titles.get(str(value), str(getattr(value, "name", value)))


def _choice(label: str, choices: Any) -> Setting:
    """Return a list, of words or of values by their titles, that starts on its first entry."""
    pairs = list(choices.items()) if isinstance(choices, dict) else [(c, c) for c in choices]
    return Setting(label, pairs[0][1], "", "ComboBox", {"choices": pairs})


def _number(label: str, value: float, span: Any, blank: str = "", step: float = 0) -> Setting:
    """Return a spin box for numbers of the type of `value`."""
    # Whole numbers too, since magicgui's integer box cannot show a word at its minimum.
    options = {"min": span[0], "max": span[1], "step": step or (0.1 if span[1] <= 10 else 1)}
    return Setting(label, value, blank, "FloatSpinBox", options)


_OBJECTS = {
    "Polyhedron": "polyhedron",
    "Several particles": "particles",
    "Point sources": "points",
    "Any specimen": "specimen",
    "Marker scan": "markers",
    "Sinogram (2D)": "sinogram",
}
_USES = {"refine the angles": None, "hold the angles": "fixed", "ignore the angles": "ignore"}
_VOXEL_METHODS = {"back-projection": "fbp", "SIRT": "sirt", "total variation": "tv"}
_CONTRAST = _choice("Contrast", {"estimate": None, **{name: name for name in POLARITIES}})
_VOXEL_METHOD = _choice("Method", _VOXEL_METHODS).tip(
    "Filtered back-projection is quick. SIRT and total variation are far slower, and better with "
    "few or noisy views."
)
_OF_THE_INPUT = {
    "image": Setting("Stack", None, "none", "ComboBox").tip(
        "The Image layer that holds the views, one a slice."
    ),
    "job": _choice("Object", _OBJECTS).tip("What the views show. It is suggested from the images."),
    "region": Setting("Region", None, "whole image", "ComboBox").tip(
        "A Shapes layer whose last rectangle is cut out of every view. It must hold the object "
        "in all of them, with some background. Of a sinogram, only its columns count."
    ),
    "points": Setting("Points", None, "found here", "ComboBox").tip(
        "The 2D points to start from: those found here, or a (view, y, x) Points layer of "
        "yours. A feature named id, marker or track_id says which point is which."
    ),
    "pixel_size": Setting("Pixel", blank="unknown").tip(
        "The side of a pixel; for a cone beam, at the axis. It sets the layer's scale."
    ),
    "angles": Setting("Angles", blank="from the stack", widget="FileEdit").tip(
        "A file of the stage's angles, one a view: .tlt, .rawtlt, .mdoc, CSV or a scanner's log. "
        "Leave it empty to use those that came with the stack."
    ),
    "angle_start": Setting("or typed", blank="start (°)").tip("The first view's angle in degrees."),
    "angle_step": Setting("Step", blank="step (°)").tip("The degrees from one view to the next."),
    "angle_use": _choice("Use", _USES).tip(
        "refine starts from the stage's angles and corrects them. hold keeps them as they are. "
        "ignore measures the angles from the images alone, as a check on the stage."
    ),
    "source_distance": Setting("Source", blank="distance, for a cone").tip(
        "For a cone beam, the distance from the source to the axis, in the pixel size's unit or "
        "else in pixels. Leave it empty to use what came with the stack."
    ),
    "exclude_views": Setting("Leave out views", blank="none").tip(
        "Views that are not to be used, as in '3, 7-9'. The ticks in the Result dock set this too."
    ),
}
_OF_SHAPES = {
    "shape": _choice("Object", {"Polyhedron": "polyhedron", "Point sources": "points"}).tip(
        "A solid of uniform density, or separate bright or dark points."
    ),
    "n_vertices": _number("How many", 0, (0, MAX_POINT_SOURCES), "estimate").tip(
        "The number of vertices or point sources. Give it if you know it."
    ),
    "kernel": Setting("Blur", blank="estimate").tip(
        "The imaging blur: gaussian:1.5 (sigma in pixels) or bspline:8 (degree)."
    ),
    "method": _choice("Method", {"auto": None, **{name: name for name in METHODS}}).tip(
        "auto fits each view's pixels: outlines for a polyhedron, spots for sources. "
        "analytic and moments are the paper's: for mild noise, and for none."
    ),
    "planar_method": _choice("Method", PLANAR_METHODS).tip(
        "auto fits all samples. moments is exact without noise, and needs the blur."
    ),
}
_OF_SCANS = {
    "diameter": _number("Diameter (px)", 0.0, (0, 500), "estimate").tip(
        "The markers' diameter in pixels."
    ),
    "polarity": _CONTRAST.tip(
        "Whether the markers are darker or brighter than their surroundings."
    ),
    "beam": _choice("Beam", ("auto", *BEAMS)).tip(
        "parallel for electron and synchrotron scans, cone for laboratory CT. "
        "auto takes the one that the tracks support."
    ),
    "distances": Setting("Distances", blank="0 3 12.5; 1 2 8").tip(
        "Known distances between markers, which fix the scale: two marker labels and a length "
        "in any one unit, as in '0 3 12.5; 1 2 8'."
    ),
    "distance_unit": _choice(
        "Their unit", {"unnamed": None, "nm": "nanometer", "µm": "micrometer", "mm": "millimeter"}
    ).tip("The unit of those distances, which then reaches every export."),
    "exclude_markers": Setting("Leave out markers", blank="none").tip(
        "The labels of markers that are not to be used, as in '2, 5'. The ticks in the Result "
        "dock set this too."
    ),
    "using": _choice("From", {"auto": None, "images": "images", "stage": "stage"}).tip(
        "auto takes markers if there are any. images measures every view against the others. "
        "stage trusts the angles and a steady stage, and finds only the axis."
    ),
    "matter": _CONTRAST.tip("Whether matter is darker or brighter than empty space."),
    "axis_shift": _number("Shift (px)", 0.0, (-9999, 9999), step=0.5).tip(
        "Moves the axis sideways from where it was measured. A wrong place bends dots to arcs."
    ),
    "axis_turn": _number("Turn (°)", 0.0, (-90, 90), step=0.2).tip(
        "Turns the axis about the middle. Judge it in a row far from there."
    ),
}
_OF_VOXELS = {
    "slice_method": _VOXEL_METHOD,
    "row": _number("Row (px)", -1, (-1, 99_999), "central").tip(
        "The image row, in pixels, at which the slice cuts the rotation axis."
    ),
    "binning": _number("Binning", 1, (1, 64)).tip(
        "The side of a slice pixel, in pixels at the axis. Larger is quicker."
    ),
    "tomogram_method": _VOXEL_METHOD,
    "thickness": _number("Thickness (px)", 0, (0, 99_999), "auto").tip(
        "The depth of a flat specimen, in unbinned pixels. A thinner volume is quicker. "
        "Without it, a section's depth is estimated."
    ),
    "level": _choice("Section", {"as it lies": None, "levelled": True}).tip(
        "Whether a flat specimen is turned to lie in the xy slices."
    ),
    "remove_rings": _choice("Rings", {"keep": None, "remove": True}).tip(
        "Whether the detector's fixed pattern, which makes rings, is taken out of the views."
    ),
    "preview_binning": _number("Preview binning", 0, (0, 64), "auto").tip(
        "The side of a voxel in the preview, in pixels. The preview is held in memory."
    ),
    "saved_binning": _number("Saved binning", 1, (1, 64)).tip(
        "The side of a voxel in the file, in pixels. It is written slab by slab, at any size."
    ),
}
_SIMULATED = {title: name for title, name in _OBJECTS.items() if name != "specimen"}
OF_THE_SIMULATOR = {
    "scene": _choice("Object", _SIMULATED).tip("What to simulate."),
    "solid": _choice("Solid", SOLIDS).tip("A random convex solid, or a named crystal form."),
    # What is simulated is then also what is looked for.
    "planar_shape": _choice("2D shape", PLANAR_SHAPES).tip(
        "A uniform convex polygon, or point sources in the plane."
    ),
    "imaging": _choice("Imaging", ("ideal", "dark field", "bright field")).tip(
        "ideal is the paper's model: sharp edges and white noise. The others are a tilt series "
        "as an electron microscope records it."
    ),
    "field_imaging": _choice("Imaging", ("dark field", "bright field")).tip(
        "Bright or dark particles."
    ),
    "rounding": _number("Rounding (%)", 10, (0, 50)).tip(
        "The radius of the edges, over the particle's."
    ),
    "counts": _number("Counts", 400, (10, 50_000)).tip(
        "In the brightest pixel. Fewer are noisier."
    ),
    "saturation": _number("Attenuation", 0.5, (0.1, 5)).tip(
        "μt across the particle: more saturates the contrast."
    ),
    "film": _number("Film (%)", 5, (0, 100)).tip("The support film's signal, over the particle's."),
    "dent": _number("Dents (%)", 0, (-200, 60)).tip(
        "How far each facet sinks in. Negative gives spikes."
    ),
    "core_density": _number("Core density", 0.0, (0, 10), "no core").tip(
        "Of a round core, over the shell's."
    ),
    "scene_vertices": _number("How many", _USUAL["n_vertices"], (1, MAX_POINT_SOURCES)).tip(
        "The number of vertices of a random solid, or of point sources, particles or markers."
    ),
    "n_views": _number("Views", 0, (0, MAX_VIEWS), "usual number").tip(
        "The number of projections."
    ),
    "snr_db": _number("SNR (dB)", 10, (NO_NOISE_DB, 120), "no noise").tip(
        "Signal-to-noise ratio in decibels: a view's mean square over the noise's variance."
    ),
    "size": _number("Size (px)", _USUAL["size"], (MIN_SIZE, 8192)).tip(
        "The side of each view in pixels."
    ),
    "tilt_range": _number("Tilt range (±°)", 0, (0, 180), "usual views").tip(
        "Views about one axis, evenly from minus to plus this many degrees. Without it, ideal "
        "views are random, a microscope's span ±70°, and a scan makes a full turn."
    ),
    "scene_kernel": Setting("Blur", _USUAL["kernel"]).tip(
        "gaussian:1.5 (sigma in pixels) or bspline:8 (degree)."
    ),
    "seed": _number("Seed", _USUAL["rng"], (0, 10**9)).tip("The same seed gives the same scene."),
}
SETTINGS = _OF_THE_INPUT | _OF_SHAPES | _OF_SCANS | _OF_VOXELS | OF_THE_SIMULATOR
SHARED = {"image", *OF_THE_SIMULATOR}  # Of the others, each stack has a value of its own.
ADVANCED = {
    *("points", "exclude_views", "kernel", "method", "planar_method"),
    *("distances", "distance_unit", "exclude_markers", "row", "binning"),
    *("saturation", "film", "dent", "core_density", "size", "tilt_range", "scene_kernel", "seed"),
}
LAYER_TYPES = {"image": Image, "region": Shapes, "points": Points}
TYPED_ANGLES, NUDGE = ("angle_start", "angle_step"), ("axis_shift", "axis_turn")


def listed(entries: str | None) -> list[str]:
    """Return the entries of a list such as '3, 7-9', with its ranges spelt out."""
    found: list[str] = []
    for entry in re.findall(r"[^\s,;]+", entries or ""):
        ends = re.fullmatch(r"(\d{1,5})[-–](\d{1,5})", entry)
        low, high = sorted(map(int, ends.groups())) if ends else (0, 0)
        found += map(str, range(low, high + 1)) if ends else [entry]
    return list(dict.fromkeys(found))


def listed_numbers(entries: str | None, what: str) -> tuple[int, ...] | None:
    """Return what `listed` does, as whole numbers."""
    try:
        return tuple(sorted(map(int, listed(entries)))) or None
    except ValueError:
        raise PolytomoError(
            f"Cannot read the {what} to leave out, {entries!r}. Write numbers, as in '3, 7-9'."
        ) from None


def typed_number(entry: str | None, what: str, *, positive: bool = False) -> float | None:
    """Return the number in a line of text, or None if it is empty."""
    if not (entry := (entry or "").strip()):
        return None
    value = math.nan
    with suppress(ValueError):
        value = float(entry.replace(",", ".").replace("−", "-").rstrip("°"))
    if not math.isfinite(value):
        raise PolytomoError(f"Cannot read the {what}, {entry!r}. Write a number, such as 2.5.")
    if positive and value <= 0:
        raise PolytomoError(f"The {what} must be positive; got {value:g}. Clear it if unknown.")
    return value
