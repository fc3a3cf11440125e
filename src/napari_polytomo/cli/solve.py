"""From the options of ``polytomo reconstruct`` to the result of one stack."""

import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.progress import Progress
from ..core.data.remark import Remark
from ..core.data.stack import Stack
from ..core.planar.reconstruct import reconstruct_2d
from ..core.reconstruct import reconstruct
from ..core.reconstruct_particles import reconstruct_particles
from ..core.suggest import suggest_kind
from ..io.stacks import read_sinogram
from .arguments import angle_use, given
from .files import open_stack, with_options

FIT_OPTIONS = ("n_vertices", "kernel", "method")
SOLID_SHARE = 0.3  # Of the progress bar, for trying one solid on what looks like several objects.


def read_input(paths: list[Path], options: Namespace) -> Stack:
    """Return the stack or the sinogram in these files, as the options amend it."""
    if options.sinogram:
        return with_options(read_sinogram(paths[0]), options)
    return open_stack(paths, options)


def solve(stack: Stack, options: Namespace, progress: Progress) -> Any:
    """Return the result that the options ask for."""
    choices = given(options, "shape", *FIT_OPTIONS)
    excluded = options.exclude_views or ()
    if not options.sinogram:
        common = {"exclude_views": excluded, **angle_use(options)}
        return _solve_stack(stack, choices, common, progress)
    if options.angle_use == "fixed":
        raise PolytomoError("The 2D fit cannot hold the angles. Use --angles refine or ignore.")
    if options.angle_use == "ignore":
        stack = replace(stack, angles_deg=None)
    return reconstruct_2d(stack, exclude_views=excluded, progress=progress, **choices)


def _solve_stack(
    stack: Stack, choices: dict[str, Any], common: dict[str, Any], progress: Progress
) -> Any:
    """With nothing chosen, several objects are taken for what they look like if one solid fails."""

    def fit(part: Progress, **chosen: Any) -> Any:
        if chosen.get("shape") == "particles":
            return reconstruct_particles(stack, progress=part, **common)
        return reconstruct(stack, progress=part, **common, **chosen)

    kind = None if choices else suggest_kind(stack)
    if kind in ("markers", "specimen"):
        scan = "a marker scan" if kind == "markers" else "a scan for a tomogram"
        warnings.warn(f"This looks like {scan}. If so, use polytomo calibrate.", stacklevel=1)
    if kind not in ("points", "particles"):
        return fit(progress, **choices)
    with suppress(PolytomoError):
        if (solid := fit(progress.part(0, SOLID_SHARE))).reliable:
            return solid
    result = fit(progress.part(SOLID_SHARE, 1), shape=kind)
    guess = f"No single solid fits, so the stack was taken as with --shape {kind}."
    return replace(result, assumptions=(Remark("kind-guessed", guess), *result.assumptions))
