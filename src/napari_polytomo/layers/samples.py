"""The simulated stacks under File > Open Sample. scripts/make_samples.py makes their files."""

from functools import partial
from importlib.resources import as_file, files

from ..core import Stack
from ..io.stacks import read_sinogram, read_stack
from .contract import LayerData
from .reader import point_to_workflow
from .stacks import JOB_KEY, stack_layer

SIMULATED = "{} (simulated)"  # The name of such a layer.
SINOGRAM_ASPECT = 0.6  # Height over width on screen; a few rows of square pixels would be a line.


def simulated_layer(stack: Stack, job: str, noun: str) -> LayerData:
    """Return an Image layer that tells the docks what it shows."""
    data, options, kind = stack_layer(stack, SIMULATED.format(noun))
    options["metadata"][JOB_KEY] = job
    if data.ndim == 2:
        options["scale"] = (max(1.0, SINOGRAM_ASPECT * data.shape[1] / len(data)), 1.0)
    return data, options, kind


def _open(name: str, job: str, noun: str) -> list[LayerData]:
    read = read_sinogram if job == "sinogram" else read_stack
    point_to_workflow()
    with as_file(files("napari_polytomo_assets") / "sample_data") as folder:
        return [simulated_layer(read(folder / name), job, noun)]


# The commands in napari.yaml, whose titles say what each shows.
polyhedron = partial(_open, "polyhedron.tif", "polyhedron", "polyhedron")
crystal = partial(_open, "crystal.tif", "polyhedron", "crystal")
field = partial(_open, "field.tif", "particles", "particles")
point_sources = partial(_open, "point_sources.tif", "points", "point sources")
specimen = partial(_open, "specimen.tif", "specimen", "specimen")
marker_scan = partial(_open, "marker_scan.tif", "markers", "marker scan")
sinogram = partial(_open, "sinogram.tif", "sinogram", "sinogram")
