"""``polytomo reconstruct``, on one stack or on many with a summary table."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .. import reconstruct, reconstruct_2d, reconstruct_particles, suggest_kind
from ..core import Particles, PlanarReconstruction, PolytomoError, Progress, Reconstruction, Stack
from ..core.base.parallel import map_items, stop_if_cancelled
from ..core.data.kernel import Kernel
from ..core.data.remark import Remark
from ..io.atomic import write_atomically
from ..io.faults import FilePath
from ..io.report import coded_doubts, length_scale, mirror_note, verdict
from ..io.stacks import is_stack, read_sinogram, read_stack, stack_name
from ..io.writers.sheets import csv_text
from .arguments import fit_choices, given
from .inputs import open_stack, with_options
from .job import Outputs, clear_the_way, names_folder, plan_outputs, run_job, save_all, working
from .terminal import FAILED, RELIABLE, UNRELIABLE, explain, in_columns, in_flag_words

FIT_OPTIONS = ("n_vertices", "kernel", "method")
SOLID_SHARE = 0.3  # Of the progress bar, for trying one solid on what looks like several objects.
SUMMARY_NAME = "summary.csv"
SHOWN_COLUMNS = ("stack", "verdict", "views", "vertices", "volume", "unit")
COLUMNS = (*SHOWN_COLUMNS, "messages", "handedness", "volume_error", "facets", "habit", "particles")


def run_reconstruct(options: Namespace) -> int:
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
        return _run_many(kind, options)
    outputs, stack = plan_outputs(kind, options), _read(inputs, options)
    return run_job(partial(_solve, stack, options), stack, outputs, options)


def _read(paths: list[Path], options: Namespace) -> Stack:
    if options.sinogram:
        return with_options(read_sinogram(paths[0]), options)
    return open_stack(paths, options)


def _solve(stack: Stack, options: Namespace, progress: Progress) -> Any:
    """Return the result that the options ask for.

    With nothing chosen, several objects are taken for what they look like if one solid fails.
    """
    choices = fit_choices(options, *FIT_OPTIONS)

    def fit(shape: str | None, part: Progress) -> Any:
        if shape == "particles":
            return reconstruct_particles(stack, progress=part, **choices)
        solver: Any = reconstruct_2d if options.sinogram else reconstruct
        return solver(stack, progress=part, **choices | ({"shape": shape} if shape else {}))

    if options.sinogram and choices.pop("angles", None) == "fixed":
        raise PolytomoError("The 2D fit cannot hold the angles. Use --angles refine or ignore.")
    if options.sinogram and options.angle_use == "ignore":
        stack = replace(stack, angles_deg=None)
    is_chosen = options.sinogram or given(options, "shape", *FIT_OPTIONS)
    kind = None if is_chosen else suggest_kind(stack)
    if kind in ("markers", "specimen"):
        scan = "a marker scan" if kind == "markers" else "a scan for a tomogram"
        warnings.warn(f"This looks like {scan}. If so, use polytomo calibrate.", stacklevel=1)
    if kind not in ("points", "particles"):
        return fit(options.shape, progress)
    with suppress(PolytomoError):
        if (solid := fit(None, progress.part(0, SOLID_SHARE))).reliable:
            return solid
    result = fit(kind, progress.part(SOLID_SHARE, 1))
    guess = f"No single solid fits, so the stack was taken as with --shape {kind}."
    return replace(result, assumptions=(Remark("kind-guessed", guess), *result.assumptions))


def _run_many(kind: type, options: Namespace) -> int:
    """Reconstruct each input into the output folder, and return the worst exit status."""
    if options.output is None or not names_folder(options.output):
        raise PolytomoError("Several stacks need a folder for their results. Add -o FOLDER.")
    paths = list(dict.fromkeys(options.inputs))
    plans = [plan_outputs(kind, options, name) for name in _names(paths)]
    summary = Path(options.output) / SUMMARY_NAME
    targets = [summary, *(path for plan in plans for path in plan)]
    clear_the_way(targets, _files_behind(paths, options), options)
    # A cluster's workers have their own working folders.
    options.angles = options.angles and options.angles.absolute()
    jobs = [
        (path.absolute(), {target.absolute(): name for target, name in plan.items()})
        for path, plan in zip(paths, plans, strict=True)
    ]
    with working(options) as progress:
        message = f"Reconstructing {len(jobs)} stacks"
        found = map_items(partial(_run_one, options), jobs, progress, message)
    rows = [{"stack": str(path), **row} for path, row in zip(paths, found, strict=True)]
    table = [COLUMNS, *([row.get(column, "") for column in COLUMNS] for row in rows)]
    write_atomically(summary, csv_text(table).encode(errors="replace"))
    _print_summary(rows)
    print(f"\nSaved the results and {SUMMARY_NAME} in {options.output}")
    verdicts = {row["verdict"] for row in rows}
    return FAILED if "FAILED" in verdicts else RELIABLE if verdicts == {"reliable"} else UNRELIABLE


def _files_behind(paths: list[Path], options: Namespace) -> Iterator[FilePath]:
    """Yield every file that these stacks are read from, opening each only in its turn."""
    for path in paths:
        with suppress(PolytomoError):  # The run itself reports it.
            yield from read_stack(path, series=options.series).files


def _names(paths: list[Path]) -> list[str]:
    """Return a name for each stack's results, with its folder and ending if it would clash."""
    names = [stack_name(path) for path in paths]
    counts = Counter(name.casefold() for name in names)
    return [
        name if counts[name.casefold()] == 1 else f"{path.resolve().parent.name}_{path.name}"
        for path, name in zip(paths, names, strict=True)
    ]


def _run_one(options: Namespace, job: tuple[Path, Outputs]) -> dict[str, Any]:
    """Solve and save one stack, so that an interrupted run keeps those that it finished."""
    path, outputs = job
    try:
        stack, progress = _read([path], options), Progress(stop_if_cancelled)
        result = _solve(stack, options, progress)
        faults = save_all(result, outputs, stack, options, progress)[2]
        messages = dict.fromkeys([*faults, *coded_doubts(result), *result.notes, *stack.warnings])
        row = {
            "verdict": "FAILED" if faults else verdict(result),
            "views": result.n_views,
            "messages": in_flag_words(" ".join(messages)),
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
    print(*in_columns(table), "", sep="\n")
    for row in rows:
        if message := row["messages"]:
            print(f"{row['stack']}: {message.removeprefix(Path(row['stack']).name + ': ')}")
    for note in dict.fromkeys(row["handedness"] for row in rows if "handedness" in row):
        print(note)
