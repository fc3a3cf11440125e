"""What the commands read, as their options amend it."""

import glob
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core import PolytomoError, Stack
from ..io.angles import read_angles, to_degrees
from ..io.metadata import Draft
from ..io.names import natural_key
from ..io.stacks import read_stack
from .arguments import given

TYPED = "the command line"


def expand_patterns(paths: Sequence[Path]) -> list[Path]:
    """Return the paths with wildcards expanded, which Windows shells leave to programs."""
    expanded = []
    for path in paths:
        if path.exists() or glob.escape(str(path)) == str(path):
            expanded.append(path)
            continue
        # Brackets are as likely to be part of a folder's name as of a pattern.
        pattern = str(path.expanduser())
        found = glob.glob(pattern.replace("[", "[[]")) or glob.glob(pattern)
        if not found:
            raise PolytomoError(f"No file matches {path}. Check the folder and the pattern.")
        expanded += map(Path, sorted(found, key=natural_key))
    return expanded


def open_stack(paths: Sequence[Path], options: Namespace) -> Stack:
    """Return the stack in these files, as the options amend it."""
    stack = with_options(read_stack(paths, series=options.series), options)
    if "z_spacing" in stack.sources and stack.angles_deg is None:
        raise PolytomoError(
            f"{paths[0].name} is a reconstructed volume. Give the views that it was made from; if "
            "it does hold views, give their --angles."
        )
    height, width = stack.frame
    limits = {
        "volume_binning": (1, max(height, width) // 2),
        "slice_binning": (1, max(height, width) // 2),
        "slice_row": (0, max(height, width) - 1),
        "volume_thickness": (1, math.inf),
    }
    for name, value in given(options, *limits).items():
        if not limits[name][0] <= value <= limits[name][1]:
            raise PolytomoError(
                f"--{name.replace('_', '-')} {value:g} does not suit views of {height} × {width} "
                "pixels. Correct it, or leave it out."
            )
    return stack


def with_options(stack: Stack, options: Namespace) -> Stack:
    """Return the stack with what the command line says in place of its own metadata."""
    draft, n_views = Draft(**vars(stack) | given(options, "source_distance")), stack.data.shape[0]
    if options.angle_steps:
        start, step = options.angle_steps
        angles = to_degrees(start + step * np.arange(n_views), options.angle_unit or "deg")
        draft.set("angles_deg", angles, TYPED)
    elif options.angles:
        angles = read_angles(options.angles, unit=options.angle_unit, n_views=n_views)
        draft.set("angles_deg", angles, options.angles.name)
    if options.pixel_size:
        size, draft.pixel_unit = options.pixel_size
        draft.set("pixel_size", size, TYPED)
    draft.set_axis(options.axis, TYPED)
    return draft.finished()
