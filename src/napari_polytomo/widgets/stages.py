"""The stages as the user sees them, and the order in which each job takes them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """A button, with the `Plan` method of the same name behind it.

    Attributes
    ----------
    settings
        The controls that its dock shows.
    reads
        The layers, besides those controls, whose change puts it out of date.
    makes
        "points", "result" or the role of its layer; once that is deleted, it has not been run.
    """

    name: str
    title: str
    tooltip: str
    settings: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    makes: str = "result"


STAGES = {
    stage.name: stage
    for stage in (
        Stage(
            "simulate",
            "Simulate",
            "Add a simulated stack, with the truth behind it in the layer's metadata.",
            (
                *("scene", "solid", "planar_shape", "scene_vertices", "n_views", "snr_db"),
                *("size", "tilt_range", "scene_kernel", "seed"),
            ),
        ),
        Stage(
            "find",
            "Find vertices",
            "Locate the vertices or point sources in each view by itself. You can then move, "
            "add or delete them in their Points layer.",
            ("image", "region", "shape", "n_vertices", "kernel", "method"),
            makes="points",
        ),
        Stage(
            "pair",
            "Pair",
            "Work out which point is which across the views, and colour them by identity.",
            ("image", "points"),
            makes="points",
        ),
        Stage(
            "reconstruct",
            "Reconstruct",
            "Solve for the 3D points and the view directions from the paired points alone.",
            ("image", "shape", "points", "same_viewer"),
        ),
        Stage(
            "fit",
            "Fit to images",
            "Fit shape and views to every pixel: the accurate way in noise. It starts from the "
            "points if they are paired or edited, and otherwise finds its own start.",
            ("image", "region", "shape", "n_vertices", "kernel", "points", "same_viewer"),
        ),
        Stage(
            "orient",
            "Orient",
            "Optional: turn the result into the frame of the stage, using its tilt angles.",
            ("image", "angles"),
            reads=("result",),
        ),
        Stage(
            "detect",
            "Detect markers",
            "Locate the balls in each view. You can then move, add or delete them.",
            ("image", "diameter", "polarity"),
            makes="points",
        ),
        Stage(
            "link",
            "Link",
            "Follow each marker through the views. Points that fit no track turn grey.",
            ("image", "points"),
            makes="points",
        ),
        Stage(
            "calibrate",
            "Calibrate",
            "Solve for each view's angle and the scanner's geometry from the marker tracks.",
            ("image", "beam", "angles", "distances", "points", "same_viewer"),
        ),
        Stage(
            "slice",
            "Slice",
            "Reconstruct a slice with the measured angles, beside one with the nominal angles.",
            ("image", "slice_method", "row", "binning"),
            reads=("result",),
            makes="slice",
        ),
        Stage(
            "sinogram",
            "Reconstruct in 2D",
            "Recover a polygon or point sources, and the angles, from one view in each row.",
            ("image", "planar_shape", "n_vertices", "kernel", "planar_method"),
        ),
    )
}
_SHAPE_STAGES = ("find", "pair", "reconstruct", "fit", "orient")
JOB_STAGES = {
    "polyhedron": _SHAPE_STAGES,
    "points": _SHAPE_STAGES,
    "markers": ("detect", "link", "calibrate", "slice"),
    "sinogram": ("sinogram",),
}
_SIMULATED_SHAPE = ("scene", "scene_vertices", "n_views", "size", "tilt_range", "seed")
SCENE_SETTINGS = {
    "polyhedron": (*_SIMULATED_SHAPE, "solid", "snr_db", "scene_kernel"),
    "points": (*_SIMULATED_SHAPE, "solid", "snr_db", "scene_kernel"),
    "markers": _SIMULATED_SHAPE,
    "sinogram": (*_SIMULATED_SHAPE, "planar_shape", "snr_db", "scene_kernel"),
}
