"""``polytomo reconstruct``: one stack, or many with a summary table."""

from argparse import Namespace
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.parallel import map_items, stop_if_cancelled
from ..core.base.progress import Progress
from ..core.data.kernel import Kernel
from ..core.data.particles import Particles
from ..core.data.reconstruction import Reconstruction
from ..core.data.stack import Stack
from ..core.planar.reconstruct import reconstruct_2d
from ..core.planar.reconstruction import PlanarReconstruction
from ..core.reconstruct import reconstruct
from ..core.reconstruct_particles import reconstruct_particles
from ..core.suggest import suggest_kind
from ..io.atomic import write_atomically
from ..io.report import describe_stack, length_scale, mirror_note, verdict
from ..io.stacks import is_stack, read_sinogram, stack_name
from ..io.writers.sheets import csv_text
from .arguments import given
from .files import (
    Outputs,
    clear_the_way,
    cluster,
    files_behind,
    names_folder,
    open_stack,
    plan_outputs,
    save_all,
    with_options,
)
from .terminal import FAILED, RELIABLE, UNRELIABLE, conclude, explain, progress_bar
from .voxels import plan_voxels, save_voxels

SUMMARY_NAME = "summary.csv"
SHOWN_COLUMNS = ("stack", "verdict", "views", "vertices", "volume", "unit")
COLUMNS = (*SHOWN_COLUMNS, "messages", "handedness", "volume_error", "facets", "habit", "particles")
FIT_OPTIONS = ("n_vertices", "kernel", "method")


def run(options: Namespace) -> int:
    """Run the command and return its exit status."""
    options.sinogram |= options.shape == "polygon"
    if options.sinogram and options.angles:
        raise PolytomoError("The 2D reconstruction takes no nominal angles. Leave out --angles.")
    if options.kernel is not None:
        Kernel.parse(options.kernel)  # Once, and not for every stack.
    if options.shape == "particles" and (options.sinogram or given(options, *FIT_OPTIONS)):
        raise PolytomoError(
            "--shape particles finds each particle's vertices and blur itself, in a stack. Leave "
            "out --vertices, --kernel, --method and --sinogram."
        )
    if options.sinogram and given(options, "exclude_views"):
        raise PolytomoError("The 2D reconstruction takes every row. Leave out --exclude-views.")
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
        return _run_many(kind, options)
    outputs = plan_outputs(kind, options, inputs[0] if len(inputs) == 1 else inputs[0].parent)
    stack = _read(inputs, options)
    targets = [*outputs, *plan_voxels(options, stack)]
    clear_the_way(targets, [*inputs, options.angles, *stack.files], options)
    if not options.sinogram:
        print(describe_stack(stack), end="\n\n", flush=True)
    with cluster(options.scheduler), progress_bar(options.quiet) as progress:
        result = _solve(stack, options, progress)
        saved, faults = save_all(result, outputs)
        voxels, voxel_faults = save_voxels(stack, result, options, progress)
    return conclude(result, saved + voxels, faults + voxel_faults)


def _read(paths: list[Path], options: Namespace) -> Stack:
    if options.sinogram:
        return with_options(read_sinogram(paths[0]), options)
    return open_stack(paths, options)


def _solve(stack: Stack, options: Namespace, progress: Progress) -> Any:
    choices = given(options, "shape", *FIT_OPTIONS)
    if not options.sinogram:
        return _solve_stack(stack, choices, options.exclude_views or (), progress)
    result = reconstruct_2d(stack.data, progress=progress, **choices)
    return replace(result, pixel_size=stack.pixel_size, pixel_unit=stack.pixel_unit)


def _solve_stack(
    stack: Stack, choices: dict[str, Any], excluded: tuple[int, ...], progress: Progress
) -> Any:
    """With nothing chosen, several objects are taken for what they look like if one solid fails."""

    def solve(**chosen: Any) -> Any:
        if chosen.get("shape") == "particles":
            return reconstruct_particles(stack, exclude_views=excluded, progress=progress)
        return reconstruct(stack, exclude_views=excluded, progress=progress, **chosen)

    if choices or (kind := suggest_kind(stack)) not in ("points", "particles"):
        return solve(**choices)
    with suppress(PolytomoError):
        if (solid := solve()).reliable:
            return solid
    result = solve(shape=kind)
    guess = f"No single solid fits, so the stack was taken as with --shape {kind}."
    return replace(result, assumptions=(guess, *result.assumptions))


def _run_many(kind: type, options: Namespace) -> int:
    if options.output is None or not names_folder(options.output):
        raise PolytomoError("Several stacks need a folder for their results. Add -o FOLDER.")
    paths = list(dict.fromkeys(options.inputs))
    plans = [plan_outputs(kind, options, *each) for each in zip(paths, _names(paths), strict=True)]
    summary = Path(options.output) / SUMMARY_NAME
    targets = [summary, *(path for plan in plans for path in plan)]
    clear_the_way(targets, chain(paths, [options.angles], files_behind(paths, options)), options)
    # A cluster's workers have their own working folders.
    options.angles = options.angles and options.angles.absolute()
    jobs = [
        (path.absolute(), {target.absolute(): name for target, name in plan.items()})
        for path, plan in zip(paths, plans, strict=True)
    ]
    with cluster(options.scheduler), progress_bar(options.quiet) as progress:
        message = f"Reconstructing {len(jobs)} stacks"
        found = map_items(partial(_run_one, options), jobs, progress, message)
    rows = [{"stack": str(path), **row} for path, row in zip(paths, found, strict=True)]
    table = [COLUMNS, *([row.get(column, "") for column in COLUMNS] for row in rows)]
    write_atomically(summary, csv_text(table).encode(errors="replace"))
    _print_summary(rows)
    print(f"\nSaved the results and {SUMMARY_NAME} in {options.output}")
    verdicts = {row["verdict"] for row in rows}
    return FAILED if "FAILED" in verdicts else RELIABLE if verdicts == {"reliable"} else UNRELIABLE


def _names(paths: list[Path]) -> list[str]:
    """A name for each stack's results, with its folder and ending where its own would clash."""
    names = [stack_name(path) for path in paths]
    counts = Counter(name.casefold() for name in names)
    return [
        name if counts[name.casefold()] == 1 else f"{path.resolve().parent.name}_{path.name}"
        for path, name in zip(paths, names, strict=True)
    ]


def _run_one(options: Namespace, job: tuple[Path, Outputs]) -> dict[str, Any]:
    """Saves as it goes, so that an interrupted run keeps the stacks that it finished."""
    path, outputs = job
    try:
        stack = _read([path], options)
        result = _solve(stack, options, Progress(stop_if_cancelled))
        faults = save_all(result, outputs)[1]
        row = {
            "verdict": "FAILED" if faults else verdict(result),
            "views": len(result.shifts),
            "messages": " ".join(dict.fromkeys([*faults, *result.warnings, *stack.warnings])),
            "handedness": mirror_note(result),
        }
        if isinstance(result, Particles):
            return row | {"particles": len(result.particles)}
        row["vertices"] = len(result.vertices)
        if result.shape == "polyhedron":
            size, unit = length_scale(result)
            row |= {"volume": result.volume * size**3, "unit": f"{unit}^3"}
            row |= {"facets": len(result.facets), "habit": result.habit or ""}
            if result.volume_error is not None:
                row["volume_error"] = result.volume_error * size**3
        return row
    except Exception as error:
        return {"verdict": "FAILED", "messages": explain(error)}


def _print_summary(rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        return f"{value:.5g}" if isinstance(value, float) else str(value)

    table = [SHOWN_COLUMNS, *([cell(row.get(c, "")) for c in SHOWN_COLUMNS] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print()
    for row in rows:
        if message := row["messages"]:
            print(f"{row['stack']}: {message.removeprefix(Path(row['stack']).name + ': ')}")
    for note in dict.fromkeys(row["handedness"] for row in rows if "handedness" in row):
        print(note)
