"""The Simulate dock's calls for crystals as a microscope records them."""

from typing import Any

import numpy as np

from ...core.simulate.microscope import simulate_microscope
from ..plans import Plan
from ..settings import choice, number

USUAL_VIEWS, USUAL_RANGE_DEG = 15, 70
RADII_ACROSS = 4  # Of the frame, for one particle. More get smaller, and cover as much.
RECORDING = ("solid", "rounding", "dent", "core_density", "saturation", "film", "counts")


def record(plan: Plan, n_particles: int, *, bright_field: bool) -> None:
    """Add the simulation of a tilt series."""
    inputs = plan.inputs
    reach, views = inputs["tilt_range"] or USUAL_RANGE_DEG, inputs["n_views"] or USUAL_VIEWS
    options: dict[str, Any] = plan.options("size", "core_density", "counts")
    options.update({name: inputs[name] / 100 for name in ("rounding", "dent", "film")})
    plan.script.call(
        "scene",
        simulate_microscope,
        inputs["solid"],
        n_particles=n_particles,
        tilts_deg=plan.script.call("angles", np.linspace, -reach, reach, views),
        radius=round(inputs["size"] / RADII_ACROSS / n_particles**0.5, 1),
        saturation=inputs["saturation"],
        bright_field=bright_field,
        rng=inputs["seed"],
        **options,
    )


_FOLDED: dict[str, Any] = {"advanced": True, "shared": True}
RECORDING_SETTINGS = {
    "imaging": choice(
        "Imaging",
        "ideal is the paper's model: sharp edges and white noise. The others are a tilt series "
        "as an electron microscope records it.",
        ("ideal", "dark field", "bright field"),
        shared=True,
    ),
    "field_imaging": choice(
        "Imaging", "Bright or dark particles.", ("dark field", "bright field"), shared=True
    ),
    "rounding": number(
        "Rounding (%)", "The radius of the edges, over the particle's.", 10, 0, 50, shared=True
    ),
    "counts": number(
        "Counts", "In the brightest pixel. Fewer are noisier.", 400, 10, 50_000, shared=True
    ),
    "saturation": number(
        "Attenuation",
        "μt across the particle: more saturates the contrast.",
        0.5,
        0.1,
        5,
        **_FOLDED,
    ),
    "film": number(
        "Film (%)", "The support film's signal, over the particle's.", 5, 0, 100, **_FOLDED
    ),
    "dent": number(
        "Dents (%)", "How far each facet sinks in. Negative gives spikes.", 0, -200, 60, **_FOLDED
    ),
    "core_density": number(
        "Core density",
        "Of a round core, over the shell's.",
        0.0,
        0.0,
        10,
        blank="no core",
        **_FOLDED,
    ),
}
