"""What a control is, and the controls that several kinds of object share."""

import inspect
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ..core.simulate.scenes import MIN_SIZE, simulate

NO_NOISE_DB = -31  # The spin box's lowest value, which it shows as a word.
_SIMULATED = {name: p.default for name, p in inspect.signature(simulate).parameters.items()}


@dataclass(frozen=True)
class Setting:
    """One control. A number at its minimum with a `blank` word, or empty text, means None.

    Each stack has a value of its own, unless the setting is `shared`, as the simulator's are.
    """

    label: str
    tooltip: str
    widget: str
    value: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    blank: str = ""
    advanced: bool = False
    shared: bool = False

    def meaning(self, value: Any) -> Any:
        """Return the control's value as the core functions take it."""
        if "min" in self.options:
            return None if self.blank and value == self.options["min"] else type(self.value)(value)
        if isinstance(value, str | Path) and str(value).strip() in ("", "."):
            return None
        return value

    def in_words(self, value: Any) -> str:
        """Return a value as the control shows it."""
        titles = [
            title for title, each in self.options.get("choices", ()) if str(each) == str(value)
        ]
        return titles[0] if titles else str(getattr(value, "name", value))


def choice(label: str, tooltip: str, choices: Any, **rest: Any) -> Setting:
    """Return a list, of words or of values by their titles, that starts on its first entry."""
    pairs = list(choices.items()) if isinstance(choices, dict) else [(c, c) for c in choices]
    return Setting(label, tooltip, "ComboBox", pairs[0][1], {"choices": pairs}, **rest)


def number(label: str, tooltip: str, value: float, low: float, high: float, **rest: Any) -> Setting:
    """Return a spin box for numbers of the type of `value`."""
    # Whole numbers too, since magicgui's integer box cannot show a word at its minimum.
    options = {"min": low, "max": high, "step": rest.pop("step", 0.1 if high <= 10 else 1)}
    return Setting(label, tooltip, "FloatSpinBox", value, options, **rest)


def text(label: str, tooltip: str, value: str = "", **rest: Any) -> Setting:
    """Return a line of text."""
    return Setting(label, tooltip, "LineEdit", value, **rest)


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


def typed_number(entry: str | None, what: str) -> float | None:
    """Return the number in a line of text, or None if it is empty."""
    if not (entry := (entry or "").strip()):
        return None
    with suppress(ValueError):
        if math.isfinite(value := float(entry.replace(",", ".").replace("−", "-").rstrip("°"))):
            return value
    raise PolytomoError(f"Cannot read the {what}, {entry!r}. Write a number, such as 2.5.")


def typed_length(entry: str | None, what: str) -> float | None:
    """Return `typed_number`, which must be positive."""
    if (value := typed_number(entry, what)) is not None and value <= 0:
        raise PolytomoError(f"The {what} must be positive; got {value:g}. Clear it if unknown.")
    return value


# What is known of the instrument. Each stage that measures the views depends on all of it.
INSTRUMENT = ("angles", "angle_use", "source_distance")
SCENE_SETTINGS = ("scene", "scene_vertices", "n_views", "size", "tilt_range", "seed")
COMMON_SETTINGS = {
    "image": Setting(
        "Stack", "The Image layer that holds the views, one a slice.", "ComboBox", shared=True
    ),
    "region": Setting(
        "Region",
        "A Shapes layer whose last rectangle is cut out of every view. It must hold the object "
        "in all of them, with some background. Of a sinogram, only its columns count.",
        "ComboBox",
    ),
    "points": Setting(
        "Points",
        "The 2D points to start from: those found here, or a (view, y, x) Points layer of "
        "yours. A feature named id, marker or track_id says which point is which.",
        "ComboBox",
        advanced=True,
    ),
    "n_vertices": number(
        "How many",
        "The number of vertices or point sources. Give it if you know it.",
        *(0, 0, MAX_POINT_SOURCES),
        blank="estimate",
    ),
    "kernel": text(
        "Blur",
        "The imaging blur: gaussian:1.5 (sigma in pixels) or bspline:8 (degree).",
        blank="estimate",
        advanced=True,
    ),
    "pixel_size": text(
        "Pixel", "The side of a pixel; for a cone beam, at the axis. It sets the layer's scale."
    ),
    "angles": Setting(
        "Angles",
        "A file of the stage's angles, one a view: .tlt, .rawtlt, .mdoc, CSV or a scanner's log. "
        "Leave it empty to use those that came with the stack.",
        "FileEdit",
        "",
        blank="from the stack",
    ),
    "angle_start": text("or typed", "The first view's angle, in degrees.", blank="start (°)"),
    "angle_step": text("Step", "The degrees from one view to the next.", blank="step (°)"),
    "angle_use": choice(
        "Use",
        "refine starts from the stage's angles and corrects them. hold keeps them as they are. "
        "ignore measures the angles from the images alone, as a check on the stage.",
        {"refine the angles": None, "hold the angles": "fixed", "ignore the angles": "ignore"},
    ),
    "source_distance": text(
        "Source",
        "For a cone beam, the distance from the source to the axis, in the pixel size's unit or "
        "else in pixels. Leave it empty to use what came with the stack.",
        blank="distance, for a cone",
    ),
    "exclude_views": text(
        "Leave out views",
        "Views that are not to be used, as in '3, 7-9'. The ticks in the Result dock set this too.",
        blank="none",
        advanced=True,
    ),
    "scene_vertices": number(
        "How many",
        "The number of vertices of a random solid, or of point sources, particles or markers.",
        *(_SIMULATED["n_vertices"], 1, MAX_POINT_SOURCES),
        shared=True,
    ),
    "n_views": number(
        "Views", "The number of projections.", 0, 0, MAX_VIEWS, blank="usual number", shared=True
    ),
    "snr_db": number(
        "SNR (dB)",
        "Signal-to-noise ratio in decibels: a view's mean square over the noise's variance.",
        *(10, NO_NOISE_DB, 120),
        blank="no noise",
        shared=True,
    ),
    "size": number(
        "Size (px)",
        "The side of each view in pixels.",
        *(_SIMULATED["size"], MIN_SIZE, 8192),
        advanced=True,
        shared=True,
    ),
    "tilt_range": number(
        "Tilt range (±°)",
        "Views about one axis, evenly from minus to plus this many degrees. Without it, ideal "
        "views are random, a microscope's span ±70°, and a scan makes a full turn.",
        *(0, 0, 180),
        blank="usual views",
        advanced=True,
        shared=True,
    ),
    "scene_kernel": text(
        "Blur",
        "gaussian:1.5 (sigma in pixels) or bspline:8 (degree).",
        _SIMULATED["kernel"],
        advanced=True,
        shared=True,
    ),
    "seed": number(
        "Seed",
        "The same seed gives the same scene.",
        *(_SIMULATED["rng"], 0, 10**9),
        advanced=True,
        shared=True,
    ),
}
