"""What every command does around its work: check the outputs first, and save them after."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..core import PolytomoError, Progress, Result, Stack
from ..core.base.errors import require_choice
from ..core.reconstruct_volume import align, reconstruct_slice, reconstruct_volume
from ..io.atomic import require_writable
from ..io.export import FORMATS, choose_format, formats_for, write_result
from ..io.faults import FilePath, require_unread
from ..io.report import stack_summary
from ..io.stacks import stack_name
from ..io.writers.page import write_page
from ..io.writers.voxels import SLICE_ENDINGS, require_voxel_format, write_slice, write_stack
from .arguments import given
from .terminal import conclude, progress_bar

Outputs = dict[Path, str]
"""For each file to write, the name of its format or one of `VOXEL_OUTPUTS`."""
VOXEL_OUTPUTS = ("slice", "nominal_slice", "aligned", "volume")
CONNECT_SECONDS = 10
_NOT_SETTINGS = ("inputs", "output", "export", "overwrite", "quiet", "verbose", "scheduler")


def run_job(
    solve: Callable[[Progress], Any],
    stack: Stack | None,
    outputs: Outputs,
    options: Namespace,
    other_inputs: Iterable[FilePath] = (),
) -> int:
    """Check the outputs, solve, save and print the result, and return the exit status."""
    voxels = _plan_voxels(options, stack)
    inputs = [*other_inputs, *(stack.files if stack else ())]
    clear_the_way([*outputs, *(path for path, _ in voxels)], inputs, options)
    if stack is not None and stack.data.ndim == 3:
        print(stack_summary(stack), end="\n\n", flush=True)
    with working(options) as progress:
        outcome = save_all(solve(progress), outputs | dict(voxels), stack, options, progress)
    return conclude(*outcome)


@contextmanager
def working(options: Namespace) -> Iterator[Progress]:
    """Show progress, and make the cluster of ``--scheduler``, if any, the one that work goes to."""
    with ExitStack() as held:
        if (address := options.scheduler) is not None:
            try:
                from distributed import Client

                held.enter_context(Client(address, timeout=CONNECT_SECONDS))
            except ImportError as error:
                text = "--scheduler needs 'napari-polytomo[cluster]' installed."
                raise PolytomoError(text) from error
            except (OSError, ValueError) as error:
                raise PolytomoError(f"No dask scheduler answers at {address}. Check it.") from error
        yield held.enter_context(progress_bar(options.quiet))


def names_folder(output: str) -> bool:
    """Return whether ``-o`` names a folder: one that exists, or a name with no ending."""
    return output.endswith(("/", os.sep)) or Path(output).is_dir() or not Path(output).suffix


def plan_outputs(kind: type[Result], options: Namespace, name: str = "") -> Outputs:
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
        first, *others = options.inputs
        main /= f"{name or stack_name(first.parent if others else first)}.json"
    chosen = choose_format(kind, main)
    ending = next((end for end in chosen.endings if main.name.lower().endswith(end)), main.suffix)
    stem = main.name[: -len(ending)]
    exports = {main.with_name(stem + formats[each].endings[0]): each for each in options.export}
    return {main: chosen.name, **exports}


def _plan_voxels(options: Namespace, stack: Stack | None) -> list[tuple[Path, str]]:
    """Return the files that these options ask for, once they have been checked."""
    outputs = given(options, *VOXEL_OUTPUTS)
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
    return [(path, name) for name, path in outputs.items()]


def clear_the_way(paths: Sequence[Path], inputs: Iterable[FilePath], options: Namespace) -> None:
    """Refuse outputs that would cost the user a file, then make the output folder."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise PolytomoError("Two outputs have the same name. Give each its own.")
    existing = [path for path in paths if path.exists()]
    sources = [*options.inputs, options.angles, *inputs] if existing else []
    for path in existing:
        require_unread(path, sources)
        if not options.overwrite:
            raise PolytomoError(f"{path} exists. Add --overwrite, or choose another name.")
    if options.output is not None and names_folder(options.output):
        Path(options.output).mkdir(parents=True, exist_ok=True)
    for path in paths:
        require_writable(path)


def save_all(
    result: Any, outputs: Outputs, stack: Any, options: Namespace, progress: Progress
) -> tuple[Any, list[Path], list[str]]:
    """Return the result with any volume's verdict, the files written, and why the others were not.

    One refusal does not stop the rest.
    """
    judged, saved, faults = result, [], []
    for path, name in outputs.items():
        try:
            if name == "volume":
                choices = _choices(options, "volume")
                volume = reconstruct_volume(stack, result, progress=progress, **choices)
                judged = volume.judged
                volume.save(path)
            elif name == "aligned":
                write_stack(align(stack, result), path, progress=progress)
            elif name.endswith("slice"):
                choices = {**_choices(options, "slice"), "nominal": name == "nominal_slice"}
                image = reconstruct_slice(stack, result, progress=progress, **choices)
                write_slice(image, result, path, binning=options.slice_binning or 1)
            elif name == "report":
                title = Path(stack.files[0]).name if stack and stack.files else path.stem
                write_page(result, path, stack=stack, name=title, settings=_settings(options))
            else:
                write_result(result, path, format=_format_for(result, name, path))
            saved.append(path)
        except PolytomoError as error:
            faults.append(f"{path.name} was not saved. {error}")
    return judged, saved, faults


def _format_for(result: Result, planned: str, path: Path) -> str | None:
    """Return the format, given that a stack planned as one solid may have turned out a field."""
    if planned in (formats := formats_for(type(result))):
        return planned
    usual = next(each.endings[0] for each in FORMATS if each.name == planned)
    if path.name.lower().endswith(usual):
        raise PolytomoError(f"This result has no such format. It has {', '.join(formats)}.")
    return None


def _choices(options: Namespace, kind: str) -> dict[str, Any]:
    """Return the options that describe the "volume" or the "slice", by their keywords."""
    names = (name for name in vars(options) if name.startswith(f"{kind}_"))
    return {name.removeprefix(f"{kind}_"): value for name, value in given(options, *names).items()}


def _settings(options: Namespace) -> dict[str, Any]:
    """Return the options that were given and that bear on the result."""
    chosen = given(options, *(name for name in vars(options) if name not in _NOT_SETTINGS))
    chosen = {name: each for name, each in chosen.items() if each is not False and each != []}
    words = {name: each.name if isinstance(each, Path) else each for name, each in chosen.items()}
    return {"command": options.command} | {k.replace("_", " "): v for k, v in words.items()}
