"""A result in plain words, for the terminal, the docks and the comments of saved files."""

import textwrap
from collections.abc import Iterable

from ..core import Calibration, Particles, PlanarReconstruction, Reconstruction, Stack
from ..core.data.reconstruction import is_ideal
from ..core.data.remark import as_remarks
from ..core.data.result import MIRROR_NOTE, Result

LINE_WIDTH = 96
_SOURCE_NAMES = {
    "angles_deg": "Nominal angles",
    "axis_deg": "Tilt axis at {0.axis_deg:g}°",
    "pixel_size": "Pixel size {0.pixel_size:g} {0.pixel_unit}",
    "z_spacing": "Slices of a volume, not views, judging",
    "bad_pixels": "Flagged pixels",
    "flat": "Flat field",
    "dark": "Dark field",
}


def verdict(result: Result) -> str:
    """Return "reliable" or "UNRELIABLE"."""
    return "reliable" if result.reliable else "UNRELIABLE"


def coded_doubts(result: Result) -> tuple[str, ...]:
    """Return each doubt after its code, as in "[misfit] The images ..."."""
    return tuple(f"[{doubt.code}] {doubt}" for doubt in as_remarks(result.doubts))


def mirror_note(result: Result) -> str:
    """Return whether the mirror image fits as well."""
    if not getattr(result, "handedness_known", False):
        return MIRROR_NOTE
    cone = getattr(getattr(result, "geometry", None), "sources", None) is not None
    return (
        f"The mirror image is ruled out by {'the cone beam' if cone else 'the known views'}, "
        "provided that the images are not stored flipped."
    )


def caveats(result: Result) -> list[str]:
    """Return what must travel with the numbers: the verdict, its reasons and the mirror note."""
    lines = [f"Verdict: {verdict(result)}.", *result.doubts, mirror_note(result)]
    return [" ".join(line.split()) for line in lines]


def length_scale(result: Result) -> tuple[float, str]:
    """Return the size and unit of a pixel, or (1, "pixel") if it is not known."""
    if result.pixel_size is None:
        return 1.0, "pixel"
    return result.pixel_size, result.pixel_unit or "unit"


def headline(result: Result) -> str:
    """Return what was found, in one line."""
    views = _some(result.n_views, len(result.excluded_views), "views")
    if isinstance(result, Calibration):
        scan = f"{result.beam.capitalize()}-beam scan: {views}"
        if not len(result.markers):
            return f"{scan}, no markers"
        markers = _some(len(result.markers), len(result.excluded_markers), "markers")
        return f"{scan}, {markers}, mean residual {result.mean_residual:.3g} px"
    if isinstance(result, Particles):
        count, sound = len(result.particles), sum(each.reliable for each in result.particles)
        return f"{count} particle{'s' * (count != 1)}, {sound} reliable, from {views}"
    assert isinstance(result, Reconstruction | PlanarReconstruction)
    count = len(result.vertices)
    found = f"{result.shape.capitalize()} with {count} vertices"
    if result.shape == "points":
        found = f"{count} point sources"
    elif isinstance(result, Reconstruction) and (result.habit or not is_ideal(result)):
        facets = f" with {len(result.facets)} facets" * bool(result.facets)
        name = result.habit or "particle"
        name += " particle" * (name in ("round", "branched"))
        found = f"{'rounded ' * bool(result.rounding and facets)}{name}{facets}".capitalize()
    return f"{found} from {views}"


def stack_summary(stack: Stack) -> str:
    """Return the size of a stack, where its metadata came from and what the reader skipped."""
    count, *frame = stack.data.shape
    lines = [f"{count} views of {' × '.join(map(str, frame))} pixels, {stack.data.dtype}"]
    for field, source in stack.sources.items():
        lines.append(f"  {_SOURCE_NAMES.get(field, field).format(stack)} from {source}")
    return "\n".join([*lines, *bullets(stack.warnings)])


def _some(count: int, left_out: int, noun: str) -> str:
    return f"{count - left_out} of {count} {noun}" if left_out else f"{count} {noun}"


def bullets(items: Iterable[str]) -> list[str]:
    """Return each item as a wrapped line of a list."""
    return [
        textwrap.fill(item, LINE_WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for item in items
    ]
