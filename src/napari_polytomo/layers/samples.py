"""The simulated stacks under File > Open Sample. scripts/make_samples.py makes their files."""

from importlib.resources import as_file, files

from ..core.data.stack import Stack
from ..io.stacks import read_sinogram, read_stack
from .contract import LayerData
from .hints import point_to_workflow
from .stacks import JOB_KEY, stack_layer

TRUTH_KEY = "truth"
SINOGRAM_ASPECT = 0.6  # Height over width on screen; a few rows of square pixels would be a line.


def simulated_name(noun: str) -> str:
    """Return the name of a simulated stack's layer."""
    return f"{noun} (simulated)"


def simulated_layer(stack: Stack, job: str, noun: str) -> LayerData:
    """Return an Image layer that tells the docks what it shows."""
    data, options, kind = stack_layer(stack, simulated_name(noun))
    options["metadata"][JOB_KEY] = job
    if data.ndim == 2:
        options["scale"] = (max(1.0, SINOGRAM_ASPECT * data.shape[1] / len(data)), 1.0)
    return data, options, kind


def polyhedron() -> list[LayerData]:
    """Return noisy views of a convex solid, from random directions."""
    return _open("polyhedron.tif", "polyhedron", "polyhedron")


def crystal() -> list[LayerData]:
    """Return a dark-field tilt series of a rounded crystal on a film, with the stage's angles."""
    return _open("crystal.tif", "polyhedron", "crystal")


def field() -> list[LayerData]:
    """Return such a series of several crystals, without angles."""
    return _open("field.tif", "particles", "particles")


def point_sources() -> list[LayerData]:
    """Return noisy views of point sources, from random directions."""
    return _open("point_sources.tif", "points", "point sources")


def specimen() -> list[LayerData]:
    """Return a shaky tilt series of a specimen without markers, with the stage's angles."""
    return _open("specimen.tif", "specimen", "specimen")


def marker_scan() -> list[LayerData]:
    """Return cone-beam radiographs of an object with balls on it, with the stage's angles."""
    return _open("marker_scan.tif", "markers", "marker scan")


def sinogram() -> list[LayerData]:
    """Return 1D projections of a polygon at random angles."""
    return _open("sinogram.tif", "sinogram", "sinogram")


def _open(name: str, job: str, noun: str) -> list[LayerData]:
    read = read_sinogram if job == "sinogram" else read_stack
    point_to_workflow()
    with as_file(files("napari_polytomo_assets") / "sample_data") as folder:
        return [simulated_layer(read(folder / name), job, noun)]
