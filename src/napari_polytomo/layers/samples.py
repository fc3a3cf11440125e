"""The simulated stacks under File > Open Sample. scripts/make_samples.py makes their files."""

from importlib.resources import as_file, files

from ..core.data.stack import Stack
from ..io.stacks import read_sinogram, read_stack
from .contract import LayerData
from .hints import point_to_workflow
from .stacks import JOB_KEY, stack_layer

TRUTH_KEY = "truth"
SIMULATED_NAMES = {
    "polyhedron": "polyhedron (simulated)",
    "particles": "particles (simulated)",
    "points": "point sources (simulated)",
    "markers": "marker scan (simulated)",
    "sinogram": "sinogram (simulated)",
}
SINOGRAM_ASPECT = 0.6  # Height over width on screen; a few rows of square pixels would be a line.


def simulated_layer(stack: Stack, job: str) -> LayerData:
    """An Image layer that tells the docks what it shows."""
    data, options, kind = stack_layer(stack, SIMULATED_NAMES[job])
    options["metadata"][JOB_KEY] = job
    if job == "sinogram":
        options["scale"] = (max(1.0, SINOGRAM_ASPECT * data.shape[1] / len(data)), 1.0)
    return data, options, kind


def polyhedron() -> list[LayerData]:
    """Noisy views of a convex solid, from random directions."""
    return _open("polyhedron.tif", "polyhedron")


def crystal() -> list[LayerData]:
    """A dark-field tilt series of a rounded crystal on a film, with the stage's angles."""
    data, options, kind = _open("crystal.tif", "polyhedron")[0]
    return [(data, {**options, "name": "crystal (simulated)"}, kind)]


def field() -> list[LayerData]:
    """Such a series of several crystals, without angles."""
    return _open("field.tif", "particles")


def point_sources() -> list[LayerData]:
    """Noisy views of point sources, from random directions."""
    return _open("point_sources.tif", "points")


def marker_scan() -> list[LayerData]:
    """Cone-beam radiographs of an object with balls on it, with the stage's nominal angles."""
    return _open("marker_scan.tif", "markers")


def sinogram() -> list[LayerData]:
    """1D projections of a polygon at random angles."""
    return _open("sinogram.tif", "sinogram")


def _open(name: str, job: str) -> list[LayerData]:
    read = read_sinogram if job == "sinogram" else read_stack
    point_to_workflow()
    with as_file(files("napari_polytomo_assets") / "sample_data") as folder:
        return [simulated_layer(read(folder / name), job)]
