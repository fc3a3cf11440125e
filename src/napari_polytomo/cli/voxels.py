"""``--aligned``, ``--volume`` and the slices, for both commands."""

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
from .files import Writers

OUTPUTS = ("slice", "nominal_slice", "aligned", "volume")


def plan_voxels(options: Namespace, stack: Stack | None) -> list[Path]:
    """The files that these options ask for, once what can be checked before the work has been."""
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


def voxel_writers(stack: Any, result: Any, options: Namespace, progress: Progress) -> Writers:
    """What computes and writes each of those files."""

    def write(name: str, path: Path) -> None:
        if name == "aligned":
            write_stack(align(stack, result), path, progress=progress)
        elif name == "volume":
            volume = reconstruct_volume(stack, result, **_choices(options, name))
            volume.save(path, progress=progress)
        else:
            choices = {**_choices(options, "slice"), "nominal": name == "nominal_slice"}
            image = reconstruct_slice(stack, result, progress=progress, **choices)
            write_slice(image, result, path, binning=options.slice_binning or 1)

    return {path: partial(write, name) for name, path in given(options, *OUTPUTS).items()}


def _choices(options: Namespace, kind: str) -> dict[str, Any]:
    names = (f"{kind}_{each}" for each in ("method", "binning", "row", "thickness"))
    return {name.removeprefix(f"{kind}_"): value for name, value in given(options, *names).items()}
