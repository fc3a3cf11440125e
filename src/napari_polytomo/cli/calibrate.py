"""``polytomo calibrate``."""

from argparse import ArgumentTypeError, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.base.errors import PolytomoError
from ..core.calibrate import calibrate
from ..core.data.calibration import Calibration
from ..core.data.points import Tracks
from ..core.data.stack import Stack
from ..core.markers.bundle.scale import described_by
from ..io.report import describe_stack
from ..io.tracks import TRACK_ENDINGS, read_tracks, tracks_files
from .arguments import angle_use, given, parse_length
from .cluster import cluster
from .files import clear_the_way, open_stack, plan_outputs, with_options
from .terminal import conclude, progress_bar
from .voxels import plan_voxels, save_with_voxels


def run(options: Namespace) -> int:
    """Run the command and return its exit status."""
    inputs = options.inputs
    outputs = plan_outputs(
        Calibration, options, inputs[0] if len(inputs) == 1 else inputs[0].parent
    )
    stack, tracks = _read(options)
    targets = [*outputs, *plan_voxels(options, stack)]
    if tracks and tracks.frame is None and {"xf", "astra"} & set(outputs.values()):
        raise PolytomoError("IMOD and ASTRA measure from the image centre. Add --frame.")
    choices = {
        **given(options, "using", "beam", "diameter", "polarity", "exclude_views"),
        **angle_use(options),
        **_distances(options.distance or [], tracks),
        "exclude_markers": [_marker(name, tracks) for name in options.exclude_markers or ()],
    }
    sources = [*inputs, options.angles, *(stack.files if stack else ())]
    sources += tracks_files(options.tracks or inputs[0]) if tracks else []
    clear_the_way(targets, sources, options)

    if stack is None:  # All that is known of the images.
        assert tracks is not None
        views = np.empty((len(tracks.positions), 0, 0))
        known = with_options(Stack(views, rows_inverted=tracks.rows_inverted), options)
    else:
        print(describe_stack(known := stack), end="\n\n", flush=True)
    with cluster(options.scheduler), progress_bar(options.quiet) as progress:
        result = calibrate(
            tracks or stack,
            nominal_angles_deg=known.angles_deg,
            axis_deg=known.axis_deg,
            progress=progress,
            **choices,
        )
        if tracks:
            result = described_by(replace(result, polarity=options.polarity), known)
        outcome = save_with_voxels(result, outputs, stack, options, progress)
    return conclude(*outcome)


def _read(options: Namespace) -> tuple[Stack | None, Tracks | None]:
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
    """Markers go by their names in a table of tracks, and otherwise by number."""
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
