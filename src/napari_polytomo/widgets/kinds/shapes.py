"""The stages for one solid, point sources, a field of particles, and a shape in the plane."""

from dataclasses import replace

import napari_polytomo as polytomo

from ...layers import sinogram_from_layer
from ...layers.contract import Role
from ...layers.points import PROJECTED_DOUBT, is_projected
from ..plans import INSTRUMENT, Plan, stage
from ..script import Name


@stage("Find vertices", "image region shape n_vertices kernel method", makes=Role.POINTS)
def find(plan: Plan) -> Name:
    """Locate the vertices or point sources in each view by itself.

    You can then move, add or delete them in their Points layer.
    """
    options = plan.options("shape", "n_vertices", "kernel", "method")
    return plan.call("detections", polytomo.find_vertices, plan.stack(), **options)


@stage("Pair", "image points", makes=Role.POINTS)
def pair(plan: Plan) -> Name:
    """Work out which point is which across the views, and colour them by identity."""
    detections = plan.detections() if plan.has_points else find(plan)
    return plan.call("tracks", polytomo.pair_vertices, detections)


def _factorise(plan: Plan, target: str) -> Name:
    tracks = plan.tracks() if plan.has_tracks else pair(plan)
    plan.stages[reconstruct] = target
    return plan.call(target, polytomo.factorise, tracks, **plan.options("shape", "exclude_views"))


@stage("Reconstruct", "image shape points exclude_views")
def reconstruct(plan: Plan) -> Name:
    """Solve for the 3D points and the view directions from the paired points alone."""
    result = _factorise(plan, "result")
    if is_projected(plan.points):
        plan.call("result", replace, result, doubts=(PROJECTED_DOUBT,))
    plan.give_units()
    plan.keep_frame(plan.job)
    return result


@stage("Fit to images", f"image region shape n_vertices kernel exclude_views {INSTRUMENT} points")
def fit(plan: Plan) -> Name:
    """Fit shape and views to every pixel: the accurate way in noise.

    It starts from the points if they are paired or edited, and otherwise finds its own start.
    """
    stack, has_start = plan.stack(), plan.edited or plan.has_tracks
    options = plan.options("shape", "n_vertices", "kernel", "exclude_views", angles="angle_use")
    if has_start:
        options["start"] = _factorise(plan, "start")
    if plan.edited:
        options["n_vertices"] = plan.call("count", len, Name("start", "vertices"))
    function = polytomo.fit_images if has_start else polytomo.reconstruct
    result = plan.call("result", function, stack, **options)
    plan.keep_frame(plan.job)
    return result


def fit_or_solve(plan: Plan) -> None:
    """Add the fit, or for points that have no stack, what can be had from them alone."""
    (reconstruct if plan.has_points and plan.image is None else fit)(plan)


@stage("Orient", "image angles", optional=True)
def orient(plan: Plan) -> Name:
    """Optional: turn the result into the frame of the stage, using its tilt angles."""
    result, angles = plan.result(polytomo.Reconstruction, "a reconstruction"), plan.angles()
    if angles is None:
        raise polytomo.PolytomoError("No stage angles came with the stack. Give them under Angles.")
    axis = plan.inputs.known().axis_deg
    return plan.call("result", polytomo.orient, result, tilts_deg=angles, axis_deg=axis)


@stage("Fit particles", f"image region {INSTRUMENT} exclude_views")
def particles(plan: Plan) -> Name:
    """Find every particle of a tilt series, and fit all with the tilts that they share."""
    stack, options = plan.stack(), plan.options("exclude_views", angles="angle_use")
    return plan.call("result", polytomo.reconstruct_particles, stack, **options)


@stage(
    "Reconstruct in 2D",
    "image region angles planar_shape n_vertices kernel planar_method exclude_views",
)
def sinogram(plan: Plan) -> Name:
    """Recover a polygon or point sources, and the angles, from one view in each row."""
    image, plan.bounds = plan.inputs.require_image(), plan.inputs.bounds()
    rows = plan.read("sinogram", sinogram_from_layer, image, region=plan.bounds)
    if angles := plan.angles():
        rows = plan.call("rows", polytomo.Stack, rows, angles)
    options = plan.options("n_vertices", "kernel", "exclude_views")
    options.update(plan.options(shape="planar_shape", method="planar_method"))
    result = plan.call("result", polytomo.reconstruct_2d, rows, **options)
    plan.give_units()
    if not angles:
        plan.keep_frame(options["shape"])
    return result
