"""A result in plain words, for the terminal, the docks and the comments of saved files."""

import textwrap

import numpy as np

from ..core.base.errors import name_views
from ..core.data.calibration import Calibration
from ..core.data.reconstruction import Reconstruction
from ..core.data.result import MIRROR_NOTE, Result
from ..core.data.stack import Stack
from ..core.planar.reconstruction import PlanarReconstruction

LINE_WIDTH = 96
LISTED_VERTICES = 20
_SOURCE_NAMES = {"angles_deg": "Nominal angles", "flat": "Flat field", "dark": "Dark field"}


def verdict(result: Result) -> str:
    """One word."""
    return "reliable" if result.reliable else "UNRELIABLE"


def mirror_note(result: Result) -> str:
    """Whether the mirror image fits as well."""
    if not getattr(result, "handedness_known", False):
        return MIRROR_NOTE
    cone = isinstance(result, Calibration) and result.beam == "cone"
    return (
        f"The mirror image is ruled out by {'the cone beam' if cone else 'the known views'}, "
        "provided that the images are not stored flipped."
    )


def caveats(result: Result) -> list[str]:
    """What must travel with the numbers, a line each: the verdict, its reasons, the mirror note."""
    lines = [f"Verdict: {verdict(result)}.", *result.doubts, mirror_note(result)]
    return [" ".join(line.split()) for line in lines]


def length_scale(result: Result) -> tuple[float, str]:
    """The size and unit of a pixel, or (1, "pixel") if it is not known."""
    if result.pixel_size is None:
        return 1.0, "pixel"
    return result.pixel_size, result.pixel_unit or "unit"


def headline(result: Result) -> str:
    """What was found, in one line."""
    if isinstance(result, Calibration):
        return (
            f"{result.beam.capitalize()}-beam scan: {len(result.angles_deg)} views, "
            f"{len(result.markers)} markers, mean residual {result.mean_residual:.3g} px"
        )
    assert isinstance(result, Reconstruction | PlanarReconstruction)
    count = len(result.vertices)
    found = f"{result.shape.capitalize()} with {count} vertices"
    if result.shape == "points":
        found = f"{count} point sources"
    return f"{found} from {len(result.shifts)} views"


def summarise(result: Result) -> str:
    """The result with its verdict, reasons, assumptions and mirror note."""
    lines = [headline(result)]
    if isinstance(result, Calibration):
        lines += _scan_lines(result)
    elif isinstance(result, Reconstruction | PlanarReconstruction):
        lines += _shape_lines(result)
    if excluded := getattr(result, "excluded_views", ()):
        lines.append(f"  Left out: {name_views(excluded)}")
    lines += ["", f"Verdict: {verdict(result)}", *_bullets(result.doubts)]
    assumptions = tuple(text for text in result.assumptions if text != MIRROR_NOTE)
    for title, items in (("Notes", result.notes), ("Assumptions", assumptions)):
        lines += [f"{title}:", *_bullets(items)] if items else []
    return "\n".join([*lines, textwrap.fill(mirror_note(result), LINE_WIDTH)])


def describe_stack(stack: Stack) -> str:
    """The size of a stack, where its metadata came from and what the reader skipped."""
    height, width = stack.frame
    lines = [f"{stack.data.shape[0]} views of {height} × {width} pixels, {stack.data.dtype}"]
    for field, source in stack.sources.items():
        what = _SOURCE_NAMES.get(field) or f"Pixel size {stack.pixel_size:g} {stack.pixel_unit}"
        lines.append(f"  {what} from {source}")
    return "\n".join([*lines, *_bullets(stack.warnings)])


def _bullets(items: tuple[str, ...]) -> list[str]:
    return [
        textwrap.fill(item, LINE_WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for item in items
    ]


def _shape_lines(result: Reconstruction | PlanarReconstruction) -> list[str]:
    size, unit = length_scale(result)
    lines = [f"  Method: {result.method}" + (f", kernel {result.kernel}" if result.kernel else "")]
    if isinstance(result, Reconstruction):
        angle_errors = result.direction_errors_deg
        if result.shape == "polyhedron":
            lines.append(
                f"  {len(result.facets)} facets, volume {result.volume * size**3:.5g} {unit}³, "
                f"surface area {result.surface_area * size**2:.5g} {unit}²"
            )
    else:
        angle_errors = result.angle_errors_deg
    if angle_errors is not None:
        lines.append(f"  Standard error of a view's direction: {np.median(angle_errors):.2g}°")
    errors = result.vertex_errors
    axes = "xyz"[: result.vertices.shape[1]]
    lines.append(
        "  " + " " * 3 + "".join(f"{axis:>12}" for axis in axes)
        + ("" if errors is None else f"{'error':>12}") + f"   ({unit})"
    )  # fmt: skip
    for k, vertex in enumerate(result.vertices[:LISTED_VERTICES] * size):
        error = "" if errors is None else f"{np.linalg.norm(errors[k]) * size:12.2g}"
        lines.append(f"  {k:3}" + "".join(f"{value:12.5g}" for value in vertex) + error)
    if (hidden := len(result.vertices) - LISTED_VERTICES) > 0:
        lines.append(f"  and {hidden} more")
    return lines


def _scan_lines(result: Calibration) -> list[str]:
    angles = result.angles_deg
    roll, tilt = result.detector_angles_deg[len(angles) // 2]
    lines = [
        f"  Angles from {angles[0]:.2f}° to {angles[-1]:.2f}°, "
        f"median standard error {np.median(result.angle_errors_deg):.2g}°",
        f"  Axis turned {roll:.2f}° from the image's vertical and {tilt:.2f}° out of its plane",
    ]
    if result.nominal_angles_deg is not None:
        gaps = np.delete(angles - result.nominal_angles_deg, list(result.excluded_views))
        lines.append(
            f"  Against the nominal angles: {np.sqrt(np.mean(gaps**2)):.3g}° rms, "
            f"{abs(gaps).max():.3g}° at most"
        )
    if result.source_distance is not None:
        lines.append(f"  Source to axis: {result.source_distance:.5g} px")
    if result.voxel_size is not None:
        lines.append(f"  One pixel at the axis: {result.voxel_size:.5g} in the distances' unit")
    return lines
