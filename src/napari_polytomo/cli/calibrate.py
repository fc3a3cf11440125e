"""``polytomo calibrate``."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.progress import Progress
from ..core.calibrate import calibrate
from ..core.data.calibration import Calibration
from ..core.data.points import Tracks
from ..core.data.stack import Stack
from ..core.slices.slice import reconstruct_slice
from ..io.report import describe_stack
from ..io.stacks import read_stack
from ..io.tracks import TRACK_ENDINGS, read_tracks
from ..io.writers.slices import SLICE_ENDINGS, write_slice
from .arguments import given
from .files import clear_the_way, cluster, nominal_angles, plan_outputs, save_all, with_options
from .terminal import conclude, progress_bar

NO_SIZE = (None, None)


def run(options: Namespace) -> int:
    """Run the command and return its exit status."""
    inputs = options.inputs
    outputs = plan_outputs(
        Calibration, options, inputs[0] if len(inputs) == 1 else inputs[0].parent
    )
    slices = given(options, "slice", "nominal_slice")
    stack, tracks = _read(options)
    _check_slices(slices, stack)
    if tracks and tracks.frame is None and {"xf", "astra"} & set(outputs.values()):
        raise PolytomoError("IMOD and ASTRA measure from the image centre. Add --frame.")
    distances = _distances(options.distance or [], tracks)
    clear_the_way([*outputs, *slices.values()], [*inputs, options.angles, options.tracks], options)

    if stack is None:
        assert tracks is not None
        nominal = nominal_angles(options, len(tracks.positions))
    else:
        nominal = stack.angles_deg
        print(describe_stack(stack), end="\n\n", flush=True)
    with cluster(options.scheduler), progress_bar(options.quiet) as progress:
        result = calibrate(
            tracks or stack,
            nominal_angles_deg=nominal,
            distances=distances or None,
            progress=progress,
            **given(options, "beam", "diameter", "polarity"),
        )
        size, unit = (
            (stack.pixel_size, stack.pixel_unit) if stack else options.pixel_size or NO_SIZE
        )
        result = replace(
            result, pixel_size=size, pixel_unit=unit, polarity=options.polarity or result.polarity
        )
        saved, faults = save_all(result, outputs)
        for name, path in slices.items():
            try:
                _save_slice(stack, result, path, name == "nominal_slice", options, progress)
                saved.append(path)
            except PolytomoError as error:
                faults.append(f"{path.name} was not saved. {error}")
    return conclude(result, saved, faults)


def _read(options: Namespace) -> tuple[Stack | None, Tracks | None]:
    first, *others = options.inputs
    if not others and first.suffix.lower() in TRACK_ENDINGS:
        if options.tracks:
            raise PolytomoError("--tracks goes with a stack. Give the stack in place of the first.")
        return None, read_tracks(first, frame=options.frame)
    stack = with_options(read_stack(options.inputs), options)
    if options.frame not in (None, stack.frame):
        raise PolytomoError(f"The stack's images are {stack.frame}. Leave out --frame.")
    if options.tracks is None:
        return stack, None
    return stack, read_tracks(options.tracks, frame=stack.frame, n_views=stack.data.shape[0])


def _check_slices(slices: dict[str, Path], stack: Stack | None) -> None:
    for name, path in slices.items():
        if stack is None:
            raise PolytomoError("A slice needs the images. Give the stack, and --tracks FILE.")
        if name == "nominal_slice" and stack.angles_deg is None:
            raise PolytomoError("--nominal-slice needs nominal angles. Add --angles FILE.")
        if path.suffix.lower() not in SLICE_ENDINGS:
            raise PolytomoError(f"A slice is saved as a TIFF. End {path.name} with .tif.")


def _distances(triples: list[list[str]], tracks: Tracks | None) -> dict[Any, float]:
    """Markers go by their names in a table of tracks, and otherwise by number."""
    marker = int if tracks is None else str
    try:
        return {(marker(a), marker(b)): float(length) for a, b, length in triples}
    except ValueError as error:
        raise PolytomoError(
            "--distance takes two markers and a length, as in --distance 0 3 12.5."
        ) from error


def _save_slice(
    stack: Any,
    result: Calibration,
    path: Path,
    nominal: bool,
    options: Namespace,
    progress: Progress,
) -> None:
    named = given(options, "slice_method", "slice_row", "slice_binning")
    choices = {name.removeprefix("slice_"): value for name, value in named.items()}
    image = reconstruct_slice(stack, result, nominal=nominal, progress=progress, **choices)
    write_slice(image, result, path, binning=options.slice_binning or 1)
