"""``--aligned``, ``--volume`` and the slices, for every command."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.progress import Progress
from ..core.data.stack import Stack
from ..core.reconstruct_volume import align, reconstruct_slice, reconstruct_volume
from ..io.writers.voxels import SLICE_ENDINGS, require_voxel_format, write_slice, write_stack
from .arguments import given
from .files import Outputs, result_writers, save_all

OUTPUTS = ("slice", "nominal_slice", "aligned", "volume")


def plan_voxels(options: Namespace, stack: Stack | None) -> list[Path]:
    """Return the files that these options ask for, once they have been checked."""
    outputs = given(options, *OUTPUTS)
    for name, path in outputs.items():
        if stack is None:
            raise PolytomoError(
                f"--{name.replace('_', '-')} needs the images. Give the stack, and --tracks FILE."
            )
        if name == "nominal_slice" and stack.angles_deg is None:
            raise PolytomoError("--nominal-slice needs nominal angles. Add --angles FILE.")
        if name.endswith("slice") and path.suffix.lower() not in SLICE_ENDINGS:
            raise PolytomoError(f"A slice is saved as a TIFF. End {path.name} with .tif.")
        require_voxel_format(path)
    if _choices(options, "volume") and "volume" not in outputs:
        raise PolytomoError("The --volume-... options describe a volume. Add --volume FILE.")
    return list(outputs.values())


def save_with_voxels(
    result: Any, outputs: Outputs, stack: Any, options: Namespace, progress: Progress
) -> tuple[Any, list[Path], list[str]]:
    """Save all, and return the result with any volume's verdict, the files, and the faults."""
    judged = result

    def write(name: str, path: Path) -> None:
        nonlocal judged
        if name == "aligned":
            write_stack(align(stack, result), path, progress=progress)
        elif name == "volume":
            volume = reconstruct_volume(stack, result, progress=progress, **_choices(options, name))
            judged = volume.judged
            volume.save(path)
        else:
            choices = {**_choices(options, "slice"), "nominal": name == "nominal_slice"}
            image = reconstruct_slice(stack, result, progress=progress, **choices)
            write_slice(image, result, path, binning=options.slice_binning or 1)

    voxels = {path: partial(write, name) for name, path in given(options, *OUTPUTS).items()}
    saved, faults = save_all(result_writers(result, outputs, stack, options) | voxels)
    return judged, saved, faults


def _choices(options: Namespace, kind: str) -> dict[str, Any]:
    names = (
        f"{kind}_{each}"
        for each in ("method", "binning", "row", "thickness", "remove_rings", "level")
    )
    return {name.removeprefix(f"{kind}_"): value for name, value in given(options, *names).items()}
