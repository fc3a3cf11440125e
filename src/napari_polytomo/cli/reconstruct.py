"""``polytomo reconstruct``."""

from argparse import Namespace

from ..core.base.errors import PolytomoError
from ..core.data.kernel import Kernel
from ..core.data.particles import Particles
from ..core.data.reconstruction import Reconstruction
from ..core.planar.reconstruction import PlanarReconstruction
from ..io.report import describe_stack
from ..io.stacks import is_stack
from .arguments import given
from .batch import run_many
from .cluster import cluster
from .files import clear_the_way, plan_outputs
from .solve import FIT_OPTIONS, read_input, solve
from .terminal import conclude, progress_bar
from .voxels import plan_voxels, save_with_voxels


def run(options: Namespace) -> int:
    """Run the command and return its exit status."""
    options.sinogram |= options.shape == "polygon"
    if options.kernel is not None:
        Kernel.parse(options.kernel)  # Once, and not for every stack.
    if options.shape == "particles" and (options.sinogram or given(options, *FIT_OPTIONS)):
        raise PolytomoError(
            "--shape particles finds each particle's vertices and blur itself, in a stack. Leave "
            "out --vertices, --kernel, --method and --sinogram."
        )
    kind: type = Particles if options.shape == "particles" else Reconstruction
    kind = PlanarReconstruction if options.sinogram else kind
    inputs = options.inputs
    # A shell pattern can stand for many stacks, or for the images of one.
    many = len(inputs) > 1 and (
        options.sinogram or any(map(is_stack, inputs)) or not is_stack(inputs)
    )
    if (many or options.sinogram) and given(options, "aligned", "volume"):
        raise PolytomoError("--aligned and --volume take one tilt series. Run each on its own.")
    if many:
        return run_many(kind, options)
    outputs = plan_outputs(kind, options, inputs[0] if len(inputs) == 1 else inputs[0].parent)
    stack = read_input(inputs, options)
    targets = [*outputs, *plan_voxels(options, stack)]
    clear_the_way(targets, [*inputs, options.angles, *stack.files], options)
    if not options.sinogram:
        print(describe_stack(stack), end="\n\n", flush=True)
    with cluster(options.scheduler), progress_bar(options.quiet) as progress:
        result = solve(stack, options, progress)
        outcome = save_with_voxels(result, outputs, stack, options, progress)
    return conclude(*outcome)
