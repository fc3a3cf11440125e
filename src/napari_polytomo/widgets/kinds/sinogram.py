"""A polygon or point sources in the plane, from one view in each row of an image."""

from ...core.data.stack import Stack
from ...core.planar.reconstruct import PLANAR_METHODS, reconstruct_2d
from ...core.planar.reconstruction import PLANAR_SHAPES, PlanarReconstruction
from ...core.planar.simulate import simulate_2d
from ...layers.stacks import sinogram_from_layer
from ..plans import Plan
from ..settings import SCENE_SETTINGS, choice
from ..stages import Kind, Stage


def _reconstruct(plan: Plan) -> None:
    inputs, options = plan.inputs, plan.options("n_vertices", "kernel", "exclude_views")
    image, plan.bounds = inputs.require_image(), inputs.bounds()
    sinogram = plan.script.read("sinogram", sinogram_from_layer, image, region=plan.bounds)
    if (angles := plan.angles()) is not None:
        sinogram = plan.script.call("rows", Stack, sinogram, angles)
    options.update(shape=inputs["planar_shape"], method=inputs["planar_method"])
    plan.stage("sinogram", "result", reconstruct_2d, sinogram, **options)
    plan.give_units()
    if angles is None:
        plan.keep_frame(options["shape"])


def _simulate(plan: Plan) -> None:
    inputs, (options, angles) = plan.inputs, plan.scene_options()
    options.update(n_vertices=inputs["scene_vertices"], kernel=inputs["scene_kernel"])
    options.update(snr_db=inputs["snr_db"], angles_deg=angles)
    plan.script.call("scene", simulate_2d, inputs["planar_shape"], **options)


SINOGRAM = Kind(
    "sinogram",
    "Sinogram (2D)",
    "Looks like a sinogram. For a slice from known angles, choose Any specimen.",
    "sinogram",
    stages=(
        Stage(
            "sinogram",
            "Reconstruct in 2D",
            "Recover a polygon or point sources, and the angles, from one view in each row.",
            _reconstruct,
            (
                "image",
                "region",
                "angles",
                "planar_shape",
                "n_vertices",
                "kernel",
                "planar_method",
                "exclude_views",
            ),
        ),
    ),
    one_click=_reconstruct,
    owns=lambda result: isinstance(result, PlanarReconstruction),
    made_by=lambda _result: ("sinogram",),
    simulate=_simulate,
    scene_settings=lambda _inputs: (*SCENE_SETTINGS, "planar_shape", "snr_db", "scene_kernel"),
    settings={
        "planar_shape": choice(
            "2D shape",
            "A uniform convex polygon, or point sources in the plane.",
            PLANAR_SHAPES,
            shared=True,  # What is simulated is then also what is looked for.
        ),
        "planar_method": choice(
            "Method",
            "auto fits all samples. moments is exact without noise, and needs the blur.",
            PLANAR_METHODS,
            advanced=True,
        ),
    },
)
