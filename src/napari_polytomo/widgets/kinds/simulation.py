"""The Simulate dock's one stage."""

import numpy as np

import napari_polytomo as polytomo

from ..inputs import Inputs
from ..plans import Plan, stage
from ..settings import OF_THE_SIMULATOR

TILT_VIEWS = 21  # For a tilt series whose number of views is not given...
RECORDED_VIEWS, RECORDED_RANGE_DEG = 15, 70  # ...and for one as a microscope records it.
RADII_ACROSS = 4  # Of the frame, for one particle. More get smaller, and cover as much.
_ALWAYS = ("scene", "n_views", "size", "tilt_range", "seed")
_IDEAL = ("scene_vertices", "snr_db", "scene_kernel")
_RECORDED = ("solid", "rounding", "dent", "core_density", "saturation", "film", "counts")
_SETTINGS = {
    "polyhedron": (*_IDEAL, "solid", "imaging"),
    "crystal": (*_RECORDED, "imaging"),
    "particles": (*_RECORDED, "field_imaging", "scene_vertices"),
    "points": (*_IDEAL, "solid"),
    "markers": ("scene_vertices",),
    "sinogram": (*_IDEAL, "planar_shape"),
}


def scene_settings(inputs: Inputs) -> tuple[str, ...]:
    """Return the controls that apply to what is to be simulated."""
    is_crystal = inputs["scene"] == "polyhedron" and inputs["imaging"] != "ideal"
    return (*_ALWAYS, *_SETTINGS["crystal" if is_crystal else inputs["scene"]])


@stage("Simulate", " ".join(OF_THE_SIMULATOR), makes="stack")
def simulate(plan: Plan) -> None:
    """Add a simulated stack, with the truth behind it in the layer's metadata."""
    inputs, is_recorded = plan.inputs, "film" in scene_settings(plan.inputs)
    plan.job, plan.image = inputs["scene"], None
    options, angles = plan.options("n_views", "size", rng="seed"), None
    if reach := inputs["tilt_range"] or RECORDED_RANGE_DEG * is_recorded:
        views = options.pop("n_views") or (RECORDED_VIEWS if is_recorded else TILT_VIEWS)
        angles = plan.call("angles", np.linspace, -reach, reach, views)
    ideal = options | plan.options("snr_db", n_vertices="scene_vertices", kernel="scene_kernel")
    if is_recorded:
        is_field = plan.job == "particles"
        count = inputs["scene_vertices"] if is_field else 1
        options.update(plan.options("core_density", "counts", "saturation"), n_particles=count)
        options.update({name: inputs[name] / 100 for name in ("rounding", "dent", "film")})
        options["radius"] = round(inputs["size"] / RADII_ACROSS / count**0.5, 1)
        imaging = inputs["field_imaging" if is_field else "imaging"]
        options.update(bright_field=imaging == "bright field", tilts_deg=angles)
        plan.call("scene", polytomo.simulate_microscope, inputs["solid"], **options)
    elif plan.job == "markers":
        options.update(n_markers=inputs["scene_vertices"], angles_deg=angles)
        plan.call("scene", polytomo.simulate_marker_scan, **options)
    elif plan.job == "sinogram":
        plan.call("scene", polytomo.simulate_2d, inputs["planar_shape"], angles_deg=angles, **ideal)
    else:
        ideal.update(shape=plan.job, tilts_deg=angles, exact=inputs["snr_db"] is None or None)
        plan.call("scene", polytomo.simulate, inputs["solid"], **ideal)
