"""``polytomo calibrate`` and ``polytomo tomogram``."""

from argparse import ArgumentTypeError, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from .. import calibrate, load_result
from ..core import Calibration, PolytomoError, Progress, Stack, Tracks
from ..core.markers.bundle.scale import described_by
from ..core.reconstruct_volume import as_views
from ..io.metadata import Draft
from ..io.sidecars import add_stack_sidecars
from ..io.stacks import is_stack, read_sinogram, stack_name
from ..io.tracks import TRACK_ENDINGS, read_tracks
from .arguments import fit_choices, given, parse_length
from .inputs import open_stack, with_options
from .job import plan_outputs, run_job

ALIGNING = ("using", "beam", "polarity", "diameter")


def run_calibrate(options: Namespace) -> int:
    """Run the command and return its exit status."""
    outputs = plan_outputs(Calibration, options)
    stack, tracks = _read_with_tracks(options)
    if tracks and tracks.frame is None and {"xf", "astra"} & set(outputs.values()):
        raise PolytomoError("IMOD and ASTRA measure from the image centre. Add --frame.")
    choices = fit_choices(options, *ALIGNING) | _distances(options.distance or [], tracks)
    choices["exclude_markers"] = [_marker(name, tracks) for name in options.exclude_markers or ()]

    def solve(progress: Progress) -> Calibration:
        if tracks is None:
            return calibrate(stack, progress=progress, **choices)
        views = np.empty((len(tracks.positions), 0, 0))
        known = stack or with_options(Stack(views, rows_inverted=tracks.rows_inverted), options)
        stage: Any = {"nominal_angles_deg": known.angles_deg, "axis_deg": known.axis_deg}
        result = calibrate(tracks, progress=progress, **stage, **choices)
        return described_by(replace(result, polarity=options.polarity), known)

    return run_job(solve, stack, outputs, options, tracks.files if tracks else ())


def run_tomogram(options: Namespace) -> int:
    """Run the command and return its exit status."""
    choices = fit_choices(options, *ALIGNING)
    geometry = given(options, "angles", "angle_steps", "axis", "pixel_size", "source_distance")
    if options.result and (choices or geometry):
        raise PolytomoError("--result already holds the geometry. Leave out what would change it.")
    result: Any = options.result and load_result(options.result)
    options.output = str(options.volume.with_name(f"{stack_name(options.volume)}.json"))
    outputs = plan_outputs(type(result) if result else Calibration, options)
    outputs = {path: name for path, name in outputs.items() if name in options.export}
    stack = _read_scan(options)

    def solve(progress: Progress) -> Any:
        return result or calibrate(stack, progress=progress, **choices)

    return run_job(solve, stack, outputs, options, [options.result])


def _read_scan(options: Namespace) -> Stack:
    """Return the scan. A single image is a sinogram."""
    try:
        return open_stack(options.inputs, options)
    except PolytomoError as refusal:
        if len(options.inputs) > 1 or is_stack(options.inputs):
            raise
        try:
            draft = Draft(**vars(as_views(read_sinogram(path := options.inputs[0]))))
        except PolytomoError:
            raise refusal from None
    add_stack_sidecars(draft, path, stack_name(path))
    return with_options(draft.finished(), options)


def _read_with_tracks(options: Namespace) -> tuple[Stack | None, Tracks | None]:
    first, *others = options.inputs
    if not others and first.suffix.lower() in TRACK_ENDINGS:
        if options.tracks:
            raise PolytomoError("--tracks goes with a stack. Give the stack in place of the first.")
        return None, read_tracks(first, frame=options.frame)
    stack = open_stack(options.inputs, options)
    if options.frame not in (None, stack.frame):
        raise PolytomoError(f"The stack's images are {stack.frame}. Leave out --frame.")
    if options.tracks is None:
        return stack, None
    n_views, inverted = stack.data.shape[0], stack.rows_inverted
    return stack, read_tracks(
        options.tracks, frame=stack.frame, n_views=n_views, rows_inverted=inverted
    )


def _marker(text: str, tracks: Tracks | None) -> int | str:
    """Return a marker's name if the tracks have names, and otherwise its number."""
    if tracks is not None and tracks.names:
        return text
    if not text.strip().isdecimal():
        raise PolytomoError(f"These markers go by number, from 0; got {text!r}.")
    return int(text)


def _distances(triples: list[list[str]], tracks: Tracks | None) -> dict[str, Any]:
    distances, units = {}, set()
    for first, second, text in triples:
        try:
            length, unit = parse_length(text) if text[-1:].isalpha() else (float(text), None)
        except (ValueError, ArgumentTypeError) as error:
            raise PolytomoError(
                "--distance takes two markers and a length, as in --distance 0 3 12.5mm."
            ) from error
        distances[_marker(first, tracks), _marker(second, tracks)] = length
        units.add(unit)
    if len(units) > 1:
        raise PolytomoError("The known distances differ in unit. Give them all in one.")
    return {"distances": distances, "distance_unit": units.pop()} if distances else {}
