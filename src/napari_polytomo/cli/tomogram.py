"""``polytomo tomogram``."""

from argparse import Namespace
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.calibrate import calibrate
from ..core.data.calibration import Calibration
from ..core.data.stack import Stack
from ..core.reconstruct_volume import as_views
from ..io.report import describe_stack
from ..io.results import load_result
from ..io.sidecars import with_stack_sidecars
from ..io.stacks import is_stack, read_sinogram, stack_name
from .arguments import angle_use, given
from .cluster import cluster
from .files import clear_the_way, open_stack, plan_outputs, with_options
from .terminal import conclude, progress_bar
from .voxels import plan_voxels, save_with_voxels

ALIGNING = ("using", "beam", "polarity", "exclude_views")


def run(options: Namespace) -> int:
    """Run the command and return its exit status."""
    choices = given(options, *ALIGNING) | angle_use(options)
    if options.result and (
        choices or given(options, "angles", "angle_steps", "axis", "pixel_size", "source_distance")
    ):
        raise PolytomoError("--result already holds the geometry. Leave out what would change it.")
    result: Any = options.result and load_result(options.result)
    volume = options.volume
    options.output = str(volume.with_name(f"{stack_name(volume)}.json"))
    outputs = plan_outputs(type(result) if result else Calibration, options, volume)
    outputs = {path: name for path, name in outputs.items() if name in options.export}
    stack = _read(options)
    sources = [*options.inputs, options.angles, options.result, *stack.files]
    clear_the_way([*outputs, *plan_voxels(options, stack)], sources, options)
    print(describe_stack(stack), end="\n\n", flush=True)
    with cluster(options.scheduler), progress_bar(options.quiet) as progress:
        result = result or calibrate(stack, progress=progress, **choices)
        outcome = save_with_voxels(result, outputs, stack, options, progress)
    return conclude(*outcome)


def _read(options: Namespace) -> Stack:
    """Return the scan. A single image is a sinogram."""
    try:
        return open_stack(options.inputs, options)
    except PolytomoError as refusal:
        if len(options.inputs) > 1 or is_stack(options.inputs):
            raise
        try:
            sinogram = as_views(read_sinogram(path := options.inputs[0]))
        except PolytomoError:
            raise refusal from None
    return with_options(with_stack_sidecars(sinogram, path, stack_name(path)), options)
