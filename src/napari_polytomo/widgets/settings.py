"""Every control of the docks, once: its label, its tooltip and its first value."""

import inspect
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ..core.data.calibration import BEAMS, POLARITIES
from ..core.find_vertices import METHODS
from ..core.planar.reconstruct import PLANAR_METHODS
from ..core.planar.reconstruction import PLANAR_SHAPES
from ..core.simulate.scenes import MIN_SIZE, simulate
from ..core.simulate.solids import SOLIDS

JOBS = {
    "Polyhedron": "polyhedron",
    "Point sources": "points",
    "Marker scan": "markers",
    "Sinogram (2D)": "sinogram",
}
NO_NOISE_DB = -31  # The spin box's lowest value, which it shows as a word.
_SIMULATED = {name: p.default for name, p in inspect.signature(simulate).parameters.items()}


@dataclass(frozen=True)
class Setting:
    """One control. A number at its minimum with a `blank` word, or empty text, means None."""

    label: str
    tooltip: str
    widget: str
    value: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    blank: str = ""
    advanced: bool = False

    def meaning(self, value: Any) -> Any:
        """The control's value as the core functions take it."""
        if "min" in self.options:
            return None if self.blank and value == self.options["min"] else type(self.value)(value)
        if isinstance(value, str | Path) and str(value).strip() in ("", "."):
            return None
        return value


def _choice(label: str, tooltip: str, choices: Any, **rest: Any) -> Setting:
    pairs = list(choices.items()) if isinstance(choices, dict) else [(c, c) for c in choices]
    return Setting(label, tooltip, "ComboBox", pairs[0][1], {"choices": pairs}, **rest)


def _number(
    label: str, tooltip: str, value: float, low: float, high: float, **rest: Any
) -> Setting:
    # Whole numbers too, since magicgui's integer box cannot show a word at its minimum.
    options = {"min": low, "max": high, "step": 1}
    return Setting(label, tooltip, "FloatSpinBox", value, options, **rest)


SETTINGS = {
    "image": Setting("Stack", "The Image layer that holds the views, one a slice.", "ComboBox"),
    "region": Setting(
        "Region",
        "A Shapes layer whose last rectangle picks one particle out of every view. "
        "Leave some background round the particle.",
        "ComboBox",
    ),
    "points": Setting(
        "Points",
        "The 2D points to start from: those found here, or a (view, y, x) Points layer of "
        "yours. A feature named id, marker or track_id says which point is which.",
        "ComboBox",
        advanced=True,
    ),
    "job": _choice("Object", "What the views show.", JOBS),
    "shape": _choice(
        "Object",
        "A convex solid of uniform density, or separate bright or dark points.",
        dict(list(JOBS.items())[:2]),
    ),
    "planar_shape": _choice(
        "2D shape", "A uniform convex polygon, or point sources in the plane.", PLANAR_SHAPES
    ),
    "n_vertices": _number(
        "How many",
        "The number of vertices or point sources. Give it if you know it.",
        *(0, 0, MAX_POINT_SOURCES),
        blank="estimate",
    ),
    "kernel": Setting(
        "Blur",
        "The imaging blur: gaussian:1.5 (sigma in pixels) or bspline:8 (degree).",
        "LineEdit",
        "",
        blank="estimate",
        advanced=True,
    ),
    "method": _choice(
        "Method",
        "analytic tolerates some noise. moments is exact without noise, and needs a known blur. "
        "spots fits each point source. auto is analytic for a polyhedron, spots for sources.",
        {"auto": None, **{name: name for name in METHODS}},
        advanced=True,
    ),
    "planar_method": _choice(
        "Method",
        "auto fits all samples. moments is exact without noise, and needs the blur.",
        PLANAR_METHODS,
        advanced=True,
    ),
    "same_viewer": Setting(
        "3D in this viewer",
        "Show the 3D layers here, in place of the stack, and not in the Result dock. They "
        "share their first axis with the views, so the view slider gains steps meanwhile.",
        "CheckBox",
        False,
        advanced=True,
    ),
    "angles": Setting(
        "Stage angles",
        "A .tlt, .rawtlt, .mdoc or CSV file of nominal angles in degrees, one a view. "
        "Leave it empty to use those that came with the stack.",
        "FileEdit",
        "",
        blank="from the stack",
    ),
    "diameter": _number(
        "Diameter (px)", "The markers' diameter in pixels.", 0.0, 0.0, 500.0, blank="estimate"
    ),
    "polarity": _choice(
        "Contrast",
        "Whether the markers are darker or brighter than their surroundings.",
        {"estimate": None, **{name: name for name in POLARITIES}},
    ),
    "beam": _choice(
        "Beam",
        "parallel for electron and synchrotron scans, cone for laboratory CT. "
        "auto takes the one that the tracks support.",
        ("auto", *BEAMS),
    ),
    "distances": Setting(
        "Distances",
        "Known distances between markers, which fix the scale: two marker labels and a length "
        "in any one unit, as in '0 3 12.5; 1 2 8'.",
        "LineEdit",
        "",
        blank="0 3 12.5; 1 2 8",
        advanced=True,
    ),
    "slice_method": _choice(
        "Method",
        "Filtered back-projection is quick. Total variation is slower, and better with few views.",
        {"back-projection": "fbp", "total variation": "tv"},
    ),
    "row": _number(
        "Row (px)",
        "The image row, in pixels, at which the slice cuts the rotation axis.",
        *(-1, -1, 99_999),
        blank="central",
        advanced=True,
    ),
    "binning": _number(
        "Binning",
        "The side of a slice pixel, in pixels at the axis. Larger is quicker.",
        *(1, 1, 64),
        advanced=True,
    ),
    "scene": _choice("Object", "What to simulate.", JOBS),
    "solid": _choice("Solid", "A random convex solid, or a named crystal form.", SOLIDS),
    "scene_vertices": _number(
        "How many",
        "The number of vertices of a random solid, or of point sources or markers.",
        *(_SIMULATED["n_vertices"], 1, MAX_POINT_SOURCES),
    ),
    "n_views": _number(
        "Views", "The number of projections.", 0, 0, MAX_VIEWS, blank="usual number"
    ),
    "snr_db": _number(
        "SNR (dB)",
        "Signal-to-noise ratio in decibels: a view's mean square over the noise's variance.",
        *(10, NO_NOISE_DB, 120),
        blank="no noise",
    ),
    "size": _number(
        "Size (px)",
        "The side of each view in pixels.",
        *(_SIMULATED["size"], MIN_SIZE, 8192),
        advanced=True,
    ),
    "tilt_range": _number(
        "Tilt range (±°)",
        "Views about one axis, evenly from minus to plus this many degrees.",
        *(0, 0, 180),
        blank="random views",
        advanced=True,
    ),
    "scene_kernel": Setting(
        "Blur",
        "gaussian:1.5 (sigma in pixels) or bspline:8 (degree).",
        "LineEdit",
        _SIMULATED["kernel"],
        advanced=True,
    ),
    "seed": _number(
        "Seed", "The same seed gives the same scene.", _SIMULATED["rng"], 0, 10**9, advanced=True
    ),
}


def parse_distances(text: str | None, names: tuple[str, ...] | None) -> dict[Any, float] | None:
    """Read '0 3 12.5; 1 2 8' as `calibrate` takes it, by name if the markers have `names`."""
    distances = {}
    for entry in filter(str.strip, (text or "").split(";")):
        try:
            *pair, length = re.split(r"\s+", entry.strip())
            first, second = pair if names else map(int, pair)
            distances[first, second] = float(length.replace(",", "."))
        except ValueError:
            raise PolytomoError(
                f"Cannot read the distance {entry.strip()!r}. Write two marker labels and a "
                "length, as in '0 3 12.5', with a semicolon before the next."
            ) from None
    return distances or None
