"""A result in plain words, for the terminal, the docks and the comments of saved files."""

import textwrap

import numpy as np

from ..core.base.errors import name_views
from ..core.data.calibration import Calibration
from ..core.data.habit import CUBIC_LATTICE
from ..core.data.particles import Particles
from ..core.data.reconstruction import Reconstruction, is_ideal
from ..core.data.remark import as_remarks, without_code
from ..core.data.result import MIRROR_NOTE, Result
from ..core.data.stack import Stack
from ..core.planar.reconstruction import PlanarReconstruction

LINE_WIDTH = 96
LISTED_VERTICES = 20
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
    """One word."""
    return "reliable" if result.reliable else "UNRELIABLE"


def coded_doubts(result: Result) -> tuple[str, ...]:
    """Return each doubt after its code, as in "[misfit] The images ..."."""
    return tuple(f"[{doubt.code}] {doubt}" for doubt in as_remarks(result.doubts))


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
        scan = f"{result.beam.capitalize()}-beam scan: {_views(result)}"
        if not len(result.markers):
            return f"{scan}, no markers"
        markers = _some(len(result.markers), len(result.excluded_markers), "markers")
        return f"{scan}, {markers}, mean residual {result.mean_residual:.3g} px"
    if isinstance(result, Particles):
        count, sound = len(result.particles), sum(each.reliable for each in result.particles)
        found = f"{count} particle{'s' * (count != 1)}, {sound} reliable,"
        return f"{found} from {_views(result)}"
    assert isinstance(result, Reconstruction | PlanarReconstruction)
    count = len(result.vertices)
    found = f"{result.shape.capitalize()} with {count} vertices"
    if result.shape == "points":
        found = f"{count} point sources"
    elif isinstance(result, Reconstruction) and (result.habit or not is_ideal(result)):
        facets = f" with {len(result.facets)} facets" * bool(result.facets)
        name = {None: "particle", "round": "round particle", "branched": "branched particle"}.get(
            result.habit, result.habit
        )
        found = f"{'rounded ' * bool(result.rounding and facets)}{name}{facets}".capitalize()
    return f"{found} from {_views(result)}"


def summarise(result: Result) -> str:
    """The result with its verdict, reasons, assumptions and mirror note."""
    lines = [headline(result)]
    if isinstance(result, Calibration):
        lines += _scan_lines(result)
    elif isinstance(result, Reconstruction | PlanarReconstruction):
        lines += _shape_lines(result)
    elif isinstance(result, Particles):
        lines += _field_lines(result)
    if excluded := getattr(result, "excluded_views", ()):
        lines.append(f"  Left out: {name_views(excluded)}")
    lines += ["", f"Verdict: {verdict(result)}", *_bullets(coded_doubts(result))]
    assumptions = without_code(result.assumptions, MIRROR_NOTE.code)
    for title, items in (("Notes", result.notes), ("Assumptions", assumptions)):
        lines += [f"{title}:", *_bullets(items)] if items else []
    return "\n".join([*lines, textwrap.fill(mirror_note(result), LINE_WIDTH)])


def describe_stack(stack: Stack) -> str:
    """The size of a stack, where its metadata came from and what the reader skipped."""
    height, width = stack.frame
    lines = [f"{stack.data.shape[0]} views of {height} × {width} pixels, {stack.data.dtype}"]
    for field, source in stack.sources.items():
        lines.append(f"  {_SOURCE_NAMES.get(field, field).format(stack)} from {source}")
    return "\n".join([*lines, *_bullets(stack.warnings)])


def _views(result: Calibration | Particles | Reconstruction | PlanarReconstruction) -> str:
    count = len(result.angles_deg if isinstance(result, Calibration) else result.shifts)
    return _some(count, len(result.excluded_views), "views")


def _some(count: int, left_out: int, noun: str) -> str:
    return f"{count - left_out} of {count} {noun}" if left_out else f"{count} {noun}"


def _bullets(items: tuple[str, ...]) -> list[str]:
    return [
        textwrap.fill(item, LINE_WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for item in items
    ]


def _with_error(value: float, error: float | None, factor: float = 1.0) -> str:
    """A measure times `factor`, with its standard error if it has one."""
    return f"{value * factor:.5g}" + (
        "" if error is None else f" ± {float(f'{error * factor:.2g}'):g}"
    )


def _tilt_lines(result: Reconstruction | Particles) -> list[str]:
    if result.tilts_deg is None:
        return []
    tilts, errors = result.tilts_deg[result.used_views], result.tilt_errors_deg
    error = (
        ""
        if errors is None
        else f", median standard error {np.median(errors[result.used_views]):.2g}°"
    )
    return [f"  Tilts from {tilts.min():.1f}° to {tilts.max():.1f}°{error}"]


def _solid_lines(result: Reconstruction) -> list[str]:
    size, unit = length_scale(result)
    volume = _with_error(result.volume, result.volume_error, size**3)
    area = _with_error(result.surface_area, result.surface_area_error, size**2)
    lines = [f"  {len(result.facets)} facets, volume {volume} {unit}³, surface area {area} {unit}²"]
    if result.rounding:
        radius = _with_error(result.rounding, result.rounding_error, size)
        lines.append(f"  Edges rounded with a radius of {radius} {unit}")
    for name, family in result.families.items():
        share = _with_error(family.share, family.share_error, 100)
        distance = _with_error(family.distance, family.distance_error, size)
        lines.append(f"  {name} facets: {share}% of the area, {distance} {unit} from the centre")
    lines += [f"  {CUBIC_LATTICE}"] * bool(result.families)
    if (core := result.core) is not None:
        lines += [
            f"  Core of volume {_with_error(core.volume, core.volume_error, size**3)} {unit}³ and "
            f"{_with_error(core.density, core.density_error)} times the shell's density",
            f"  Shell {size * (result.shell_thickness or 0):.3g} {unit} thick on average",
        ]
    return lines


def _field_lines(result: Particles) -> list[str]:
    size, unit = length_scale(result)
    lines = [
        *_tilt_lines(result),
        f"  {'':3}  {f'diameter ({unit})':>18}  {f'volume ({unit}³)':>24}  facets  habit",
    ]
    for k, each in enumerate(result.particles[:LISTED_VERTICES]):
        volume = _with_error(each.volume, each.volume_error, size**3)
        remark = ", ".join(filter(None, [each.habit, "UNRELIABLE" * (not each.reliable)]))
        sizes = f"{each.equivalent_diameter * size:18.4g}  {volume:>24}"
        lines.append(f"  {k:3}  {sizes}  {len(each.facets):6}  {remark}".rstrip())
    hidden = len(result.particles) - LISTED_VERTICES
    return lines + [f"  and {hidden} more"] * (hidden > 0)


def _shape_lines(result: Reconstruction | PlanarReconstruction) -> list[str]:
    size, unit = length_scale(result)
    lines = [f"  Method: {result.method}" + (f", kernel {result.kernel}" if result.kernel else "")]
    if isinstance(result, Reconstruction):
        angle_errors = result.direction_errors_deg
        lines += _solid_lines(result) if result.shape == "polyhedron" else []
        if result.tilts_deg is not None:
            lines, angle_errors = lines + _tilt_lines(result), None
    else:
        angle_errors = result.angle_errors_deg
    if angle_errors is not None:
        lines.append(f"  Standard error of a view's direction: {np.median(angle_errors):.2g}°")
    if isinstance(result, Reconstruction) and result.rounding:
        return lines  # Its vertices lie outside it, where the facets would meet.
    errors, radii = result.vertex_errors, getattr(result, "radii", None)
    axes = "xyz"[: result.vertices.shape[1]]
    lines.append(
        "  " + " " * 3 + "".join(f"{axis:>12}" for axis in axes)
        + ("" if errors is None else f"{'error':>12}")
        + ("" if radii is None else f"{'radius':>12}") + f"   ({unit})"
    )  # fmt: skip
    for k, vertex in enumerate(result.vertices[:LISTED_VERTICES] * size):
        error = "" if errors is None else f"{np.linalg.norm(errors[k]) * size:12.2g}"
        radius = "" if radii is None else f"{radii[k] * size:12.3g}"
        lines.append(f"  {k:3}" + "".join(f"{value:12.5g}" for value in vertex) + error + radius)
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
        unit = result.voxel_unit or "in the distances' unit"
        lines.append(f"  One pixel at the axis: {result.voxel_size:.5g} {unit}")
    return lines
