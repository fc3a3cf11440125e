"""``polytomo reconstruct`` on many stacks, with a summary table."""

from argparse import Namespace
from collections import Counter
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.base.parallel import map_items, stop_if_cancelled
from ..core.base.progress import Progress
from ..core.data.particles import Particles
from ..io.atomic import write_atomically
from ..io.report import coded_doubts, length_scale, mirror_note, verdict
from ..io.stacks import stack_name
from ..io.writers.sheets import csv_text
from .cluster import cluster
from .files import (
    Outputs,
    clear_the_way,
    files_behind,
    names_folder,
    plan_outputs,
    result_writers,
    save_all,
)
from .solve import read_input, solve
from .summary import in_columns
from .terminal import FAILED, RELIABLE, UNRELIABLE, explain, progress_bar
from .wording import in_flag_words

SUMMARY_NAME = "summary.csv"
SHOWN_COLUMNS = ("stack", "verdict", "views", "vertices", "volume", "unit")
COLUMNS = (*SHOWN_COLUMNS, "messages", "handedness", "volume_error", "facets", "habit", "particles")


def run_many(kind: type, options: Namespace) -> int:
    """Reconstruct each input into the output folder, and return the worst exit status."""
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
        stack = read_input([path], options)
        result = solve(stack, options, Progress(stop_if_cancelled))
        faults = save_all(result_writers(result, outputs, stack, options))[1]
        row = {
            "verdict": "FAILED" if faults else verdict(result),
            "views": len(result.shifts),
            "messages": in_flag_words(
                " ".join(
                    dict.fromkeys([*faults, *coded_doubts(result), *result.notes, *stack.warnings])
                )
            ),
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
