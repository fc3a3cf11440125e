"""The options. One that is left out is not passed on, so each default stays in the library."""

import math
import re
from argparse import SUPPRESS, Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import __version__
from ..core import Calibration, Frame, Reconstruction
from ..core.calibrate import USINGS
from ..core.data.calibration import BEAMS, POLARITIES
from ..core.data.stack import ANGLE_USES
from ..core.tomogram.volume import METHODS
from ..io.angles import ANGLE_UNITS
from ..io.export import formats_for
from ..io.metadata import length_unit

EXIT_STATUS = (
    "Exit status: 0 for a reliable result, 3 for a result that cannot be trusted, 1 for a "
    "failure, 2 for wrong usage."
)
VERBOSE = "show which candidates were tried, and why one won"
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e-?[0-9]{1,2})?"
_STEPS = re.compile(f"({_NUMBER}):({_NUMBER})")


def parse(arguments: Sequence[str]) -> Namespace:
    """Return the options in a command line."""
    words: list[str] = []
    for word in arguments:
        if words and words[-1] == "--angles" and _STEPS.match(word):
            words[-1] += f"={word}"  # Or argparse would take -60:2 for a flag.
        else:
            words.append(word)
    options = make_parser().parse_args(words)
    options.quiet |= options.verbose  # A progress bar would overwrite the log.
    return options


def fit_choices(options: Namespace, *names: str) -> dict[str, Any]:
    """Return a fit's keywords: the named options, and those that every fit takes, if given."""
    choices = given(options, *names, "exclude_views")
    return choices | {"angles": options.angle_use} if options.angle_use else choices


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user gave."""
    return {name: value for name in names if (value := vars(options).get(name)) is not None}


def make_parser() -> ArgumentParser:
    """Return the parser of ``polytomo`` and its commands."""
    parser = ArgumentParser(prog="polytomo", description="Tomography at unknown angles.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("-v", "--verbose", action="store_true", help=VERBOSE)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, epilog=EXIT_STATUS)

    demo = command("demo", "Reconstruct a simulated sample from its pixels and show it.")
    demo.add_argument(
        "--no-window", action="store_true", help="save the result and a picture; open no viewer"
    )
    demo.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="where to save them"
    )
    _add_reconstruct(command("reconstruct", "Recover a shape and the view directions."))
    _add_calibrate(command("calibrate", "Measure a scan's geometry, with or without markers."))
    _add_tomogram(command("tomogram", "Align a scan and reconstruct its volume."))
    for each in commands.choices.values():
        each.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        each.add_argument("-v", "--verbose", action="store_true", default=SUPPRESS, help=VERBOSE)
        each.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser


def _add_reconstruct(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="STACK", help="a file or a folder of images")
    add(
        "--shape",
        choices=("polyhedron", "polygon", "points", "particles"),
        help="default: one solid, or else what the stack looks like",
    )
    add("--sinogram", action="store_true", help="2D: each row of one image is a view")
    add("-k", "--vertices", dest="n_vertices", type=count, metavar="K", help="default: estimated")
    add("--kernel", help="the blur, as bspline:8 or gaussian:1.5; default: estimated")
    add("--method", choices=("auto", "moments", "analytic"), help="default: auto, the image fit")
    _add_common(parser, Reconstruction)


def _add_calibrate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="SCAN", help="a stack, its image files, or tracks")
    _add_alignment(parser)
    add("--tracks", type=Path, metavar="FILE", help="use these tracks of the stack's markers")
    add("--frame", type=_frame, metavar="ROWSxCOLUMNS", help="the image size, for tracks alone")
    add("--diameter", type=positive, metavar="PX", help="of the markers; default: estimated")
    add(
        "--distance",
        nargs=3,
        action="append",
        metavar=("MARKER", "MARKER", "LENGTH"),
        help="a known distance such as 12.5mm, which fixes the scale; may be repeated",
    )
    add(
        "--exclude-markers",
        type=lambda text: tuple(text.split(",")),
        metavar="MARKER,...",
        help="leave these out, by name or number",
    )
    add("--slice", type=Path, metavar="TIFF", help="reconstruct a slice with the measured angles")
    add("--nominal-slice", type=Path, metavar="TIFF", help="the same with the nominal angles")
    add("--slice-method", choices=METHODS, help="default: fbp")
    add(
        "--slice-row", type=float, metavar="ROW", help="default: the centre, or level with a source"
    )
    add("--slice-binning", type=count, metavar="N", help="make the slice N times coarser")
    _add_common(parser, Calibration)


def _add_tomogram(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="SCAN", help="a stack, its files, or a sinogram")
    add("--result", type=Path, metavar="JSON", help="use this alignment; default: measure one")
    _add_alignment(parser)
    _add_common(parser, Calibration, is_volume=True)


def _add_alignment(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--beam", choices=("auto", *BEAMS), help="default: auto")
    add("--using", choices=USINGS, help="what aligns the views; default: auto")
    add("--polarity", choices=POLARITIES, help="of the markers or specimen; default: estimated")


def _add_common(parser: ArgumentParser, kind: type, is_volume: bool = False) -> None:
    add = parser.add_argument
    add("--series", metavar="NAME", help="which one, where the input holds several")
    add("--exclude-views", type=_views, metavar="VIEW,...", help="such as 0,7,58-60; from 0")
    add(
        "--angles",
        action=_Angles,
        metavar="FILE|START:STEP|USE",
        help="the stage's angles, in place of the stack's own; or how to use them: refine (the "
        "default), fixed or ignore. Repeat it to give both",
    )
    parser.set_defaults(angle_steps=None, angle_use=None)
    add("--angle-unit", choices=ANGLE_UNITS, help="of those angles, where a file does not say")
    add(
        "--pixel-size",
        type=parse_length,
        metavar="LENGTH",
        help="such as 0.5nm; default: the stack's",
    )
    add(
        "--source-distance",
        type=positive,
        metavar="PX",
        help="from a cone beam's source to the axis, in pixels at the axis; default: the stack's",
    )
    add(
        "--axis",
        type=angle,
        metavar="DEG",
        help="the tilt axis's angle, as an .mdoc or IMOD gives it; default: the stack's",
    )
    volume: dict[str, Any] = {"type": Path, "help": "save the tomogram: .mrc, .tif or .zarr"}
    if is_volume:
        add("-o", "--output", dest="volume", required=True, metavar="FILE", **volume)
    else:
        add(
            "-o",
            "--output",
            metavar="OUT",
            help="a file, whose ending names the format, or a folder",
        )
        add("--volume", metavar="FILE", **volume)
    add(
        "--export",
        type=lambda text: text.lower().split(","),
        action="extend",
        default=[],
        metavar="FORMAT,...",
        help=f"also save these beside it: {', '.join(formats_for(kind))}",
    )
    add("--aligned", type=Path, metavar="FILE", help="save the aligned views: .mrc, .tif or .zarr")

    def describe(name: str, **details: Any) -> None:
        flags = [f"--{name}"] * is_volume + [f"--volume-{name}"]
        add(*flags, dest=f"volume_{name.replace('-', '_')}", default=None, **details)

    describe("method", choices=METHODS, help="default: fbp")
    describe("binning", type=count, metavar="N", help="make the volume N times coarser")
    describe("thickness", type=positive, metavar="PX", help="unbinned; default: estimated")
    describe("remove-rings", action="store_true", help="take out the detector's fixed pattern")
    describe("level", action="store_true", help="lay a sloping section flat")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--scheduler", metavar="ADDRESS", help="work on this dask.distributed cluster")


class _Angles(Action):
    """Sets ``angles`` to a file, ``angle_steps`` to (start, step), or ``angle_use``."""

    def __call__(self, parser: Any, options: Namespace, text: Any, flag: Any = None) -> None:
        is_file = Path(text).is_file()
        if text in ANGLE_USES and not is_file:
            options.angle_use = text
        elif is_file or not _STEPS.match(text):
            options.angles, options.angle_steps = Path(text), None
        elif (steps := _STEPS.fullmatch(text)) and float(steps[2]):
            options.angles, options.angle_steps = None, (float(steps[1]), float(steps[2]))
        else:
            raise ArgumentError(self, f"expected a start and a step such as -60:2, got {text!r}")


def _number(kind: type, is_valid: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    """Return an argparse type for the numbers of this `kind` that are valid."""

    def parse_number(text: str) -> Any:
        with suppress(ValueError):
            if is_valid(number := kind(text)):
                return number
        raise ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse_number


count = _number(int, lambda number: number >= 1, "a whole number from 1")
positive = _number(float, lambda number: 0 < number < math.inf, "a number above 0")
angle = _number(float, lambda number: abs(number) <= 360, "degrees from -360 to 360")


def _frame(text: str) -> Frame:
    if not (sides := re.fullmatch(r"([1-9][0-9]*)[x×,]([1-9][0-9]*)", text.lower())):
        raise ArgumentTypeError(f"expected rows and columns such as 1024x1536, got {text!r}")
    return int(sides[1]), int(sides[2])


def _views(text: str) -> tuple[int, ...]:
    views: set[int] = set()
    for part in text.split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,5})(?:-([0-9]{1,5}))?\s*", part)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise ArgumentTypeError(f"expected views such as 0,7,58-60, got {text!r}")
        views.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return tuple(sorted(views))


def parse_length(text: str) -> tuple[float, str]:
    """Return a positive length and its unit."""
    parts = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e-?[0-9]{1,2})?)\s*(\D+)", text.strip())
    if not parts or not (unit := length_unit(parts[2])) or not float(parts[1]):
        raise ArgumentTypeError(f"expected a length such as 0.5nm, 2.1A or 50um, got {text!r}")
    return float(parts[1]), unit
