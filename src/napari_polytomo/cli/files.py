"""What the commands read and write. Every output is checked before the work starts."""

import glob
import math
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError, require_choice
from ..core.data.result import Result
from ..core.data.stack import Stack
from ..io.angles import read_angles, to_degrees
from ..io.atomic import require_writable
from ..io.export import FORMATS, choose_format, formats_for, write_result
from ..io.faults import FilePath, require_unread
from ..io.names import natural_key
from ..io.stacks import read_stack, stack_name
from ..io.tilt_axis import with_axis
from ..io.writers.page import write_page
from .arguments import given

Outputs = dict[Path, str]
"""The name of the format for each file to write."""
Writers = dict[Path, Callable[[Path], object]]
_NOT_SETTINGS = ("inputs", "output", "export", "overwrite", "quiet", "verbose", "scheduler")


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


def files_behind(paths: Sequence[Path], options: Namespace) -> Iterator[Path]:
    """Yield every file that these stacks are read from, opening each only in its turn."""
    for path in paths:
        with suppress(PolytomoError):  # The run itself reports it.
            yield from map(Path, read_stack(path, series=options.series).files)


def _nominal_angles(options: Namespace, n_views: int) -> Array | None:
    """Return the angles that ``--angles`` gives, if it does."""
    if options.angle_steps:
        start, step = options.angle_steps
        return to_degrees(start + step * np.arange(n_views), options.angle_unit or "deg")
    return options.angles and read_angles(options.angles, unit=options.angle_unit, n_views=n_views)


def with_options(stack: Stack, options: Namespace) -> Stack:
    """Return the stack with what the command line says in place of its own metadata."""
    if (angles := _nominal_angles(options, stack.data.shape[0])) is not None:
        source = options.angles.name if options.angles else "the command line"
        sources = {**stack.sources, "angles_deg": source}
        stack = replace(stack, angles_deg=angles, sources=sources)
    if options.pixel_size:
        size, unit = options.pixel_size
        sources = {**stack.sources, "pixel_size": "the command line"}
        stack = replace(stack, pixel_size=size, pixel_unit=unit, sources=sources)
    stack = replace(stack, **given(options, "source_distance"))
    return with_axis(stack, options.axis, "the command line")


def names_folder(output: str) -> bool:
    """Return whether ``-o`` names a folder: one that exists, or a name with no ending."""
    return output.endswith(("/", os.sep)) or Path(output).is_dir() or not Path(output).suffix


def plan_outputs(kind: type[Result], options: Namespace, source: Path, name: str = "") -> Outputs:
    """Return the files that ``-o`` and ``--export`` ask for; in a folder they are called `name`."""
    formats = formats_for(kind)
    for export in options.export:
        require_choice("--export", export, formats)
    if options.output is None:
        if options.export:
            raise PolytomoError("--export saves beside the result. Say where with -o.")
        return {}
    main = Path(options.output)
    if name or names_folder(options.output):
        main /= f"{name or stack_name(source)}.json"
    chosen = choose_format(kind, main)
    ending = next((end for end in chosen.endings if main.name.lower().endswith(end)), main.suffix)
    stem = main.name[: -len(ending)]
    exports = {main.with_name(stem + formats[each].endings[0]): each for each in options.export}
    return {main: chosen.name, **exports}


def clear_the_way(
    paths: Sequence[Path], inputs: Iterable[FilePath | None], options: Namespace
) -> None:
    """Refuse outputs that would cost the user a file, then make the output folder."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise PolytomoError("Two outputs have the same name. Give each its own.")
    sources = list(inputs) if any(path.exists() for path in paths) else []
    for path in paths:
        require_unread(path, sources)
        if path.exists() and not options.overwrite:
            raise PolytomoError(f"{path} exists. Add --overwrite, or choose another name.")
    if options.output is not None and names_folder(options.output):
        Path(options.output).mkdir(parents=True, exist_ok=True)
    for path in paths:
        require_writable(path)


def result_writers(
    result: Result, outputs: Outputs, stack: Stack | None, options: Namespace
) -> Writers:
    """Return what writes each of the result's own files. A report shows the stack and flags."""
    formats = formats_for(type(result))

    def write(name: str, path: Path) -> None:
        # The outputs were planned for one solid, and the stack may have turned out to be a field.
        if name not in formats and path.name.lower().endswith(_usual_ending(name)):
            raise PolytomoError(f"This result has no such format. It has {', '.join(formats)}.")
        if name == "report":
            title = Path(stack.files[0]).name if stack and stack.files else path.stem
            return write_page(result, path, stack=stack, name=title, settings=_settings(options))
        write_result(result, path, format=name if name in formats else None)

    return {path: partial(write, name) for path, name in outputs.items()}


def _settings(options: Namespace) -> dict[str, Any]:
    """Return the options that were given and that bear on the result."""
    chosen = given(options, *(name for name in vars(options) if name not in _NOT_SETTINGS))
    chosen = {name: each for name, each in chosen.items() if each is not False and each != []}
    words = {name: each.name if isinstance(each, Path) else each for name, each in chosen.items()}
    return {"command": options.command} | {k.replace("_", " "): v for k, v in words.items()}


def _usual_ending(name: str) -> str:
    return next(each.endings[0] for each in FORMATS if each.name == name)


def save_all(writers: Writers) -> tuple[list[Path], list[str]]:
    """Return the files written, and why the others were not: one refusal does not stop the rest."""
    saved, faults = [], []
    for path, write in writers.items():
        try:
            write(path)
            saved.append(path)
        except PolytomoError as error:
            faults.append(f"{path.name} was not saved. {error}")
    return saved, faults
