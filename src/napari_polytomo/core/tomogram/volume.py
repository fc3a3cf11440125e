"""Planning a volume, or one slice of it, from the views and their geometry."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views, require_choice
from ..base.progress import Progress, ProgressCallback
from ..data.calibration import Calibration
from ..data.geometry import tilt_rotations
from ..data.remark import Remark, without_code
from ..data.stack import MIN_VIEWS
from ..prepare.clean import CODES
from . import fbp, iterative, rings
from .levels import Projections, measure_levels
from .orbit import Orbit
from .scan import Alignment, Scan, specimen_points, view_angles_deg
from .section import Section, find_section
from .slab import MARGIN, Slab
from .survey import Survey, bins_for
from .tomogram import Judge, Tomogram
from .weights import Weights

METHODS = ("fbp", "sirt", "tv")
NEAREST_SOURCE = 0.75  # Of its distance from the axis. Voxels any nearer to it are left zero.
OUTLYING = 0.05  # Share of the markers at each face; a false one can lie at any depth.
MAX_THICKNESS = 4  # Diameters; more is a mistake, such as a length in another unit.
MAX_FILLED = 0.5  # Of a view. With more hidden, it is left out.
ROOM = 0.25  # Of a section's thickness, beyond each of its faces.
SECTION_DEPTHS = (0.25, 0.9)  # Of the width. Faint matter may lie beside what is seen.
JUDGED_SIDE = 48  # Voxels across the volume that is reprojected.


@dataclass(frozen=True)
class Options:
    """The choices of `reconstruct_volume`, refused at once if no scan could suit them."""

    binning: int = 1
    method: str = "fbp"
    thickness: float | None = None
    nominal: bool = False
    remove_rings: bool = False
    level: bool = False
    one_plane: bool = False
    row: float | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        if not isinstance(self.binning, int | np.integer) or self.binning < 1:
            raise PolytomoError(f"binning must be a whole number from 1; got {self.binning!r}.")
        object.__setattr__(self, "binning", int(self.binning))

    def require_within(self, diameter: float, width: float, rows: int) -> None:
        """Refuse what cannot suit a volume of this diameter, from views of this size."""
        if self.row is not None and not (isinstance(self.row, Real) and 0 <= self.row <= rows - 1):
            raise PolytomoError(f"row must be from 0 to {rows - 1}; got {self.row}.")
        if round(width) // self.binning < 2:
            raise PolytomoError(
                f"Binning by {self.binning} leaves no slice. Choose a smaller factor."
            )
        most, thickness = MAX_THICKNESS * diameter, self.thickness
        if thickness is not None and not (isinstance(thickness, Real) and 1 <= thickness <= most):
            raise PolytomoError(f"thickness must be from 1 to {most:.0f} px; got {thickness!r}.")


def volume_shape(
    stack: Any, result: Alignment, *, binning: int = 1, thickness: float | None = None
) -> tuple[int, int, int]:
    """Return a volume's (z, y, x) without reading pixels. A section's default z may be less."""
    options = Options(binning, thickness=thickness)
    height, width = _orbit(Scan.of(stack, result), options).grid(binning)
    return width if thickness is None else max(round(thickness / binning), 1), height, width


def plan_volume(
    scan: Scan, options: Options, planning: Progress, progress: ProgressCallback | None
) -> Tomogram:
    """Read every view once, and return the tomogram, ready to compute."""
    orbit, binning, result = _orbit(scan, options), options.binning, scan.result
    survey = Survey.of(scan, orbit.axis_is_vertical, options.remove_rings, planning)
    notes = list(survey.cleaner.remarks(survey.flaws))
    if hidden := [view for view, flaws in survey.flaws.items() if flaws.blocked > MAX_FILLED]:
        scan, names = replace(scan, views=np.setdiff1d(scan.views, hidden)), name_views(hidden)
        if len(scan.views) < MIN_VIEWS:
            raise PolytomoError(f"Little or nothing shows in {names}. Check the stack.")
        notes.append(Remark("views-left-out", f"Left {names} out of the volume, as mostly hidden."))
        orbit = _orbit(scan, options)
    levels = measure_levels(scan, survey, orbit)
    notes += levels.notes
    sectors, pattern = levels.logged(survey.sectors), None
    if options.remove_rings:
        pattern = rings.fixed_pattern(sectors)
        pattern = pattern if orbit.axis_is_vertical else pattern.T
        pattern = pattern if levels.floor is None else np.exp(-pattern)
        notes.append(rings.REMOVED)
    elif rings.shows_rings(sectors):
        notes.append(rings.RINGS)

    def cylinder(source: Any, binning: int) -> Slab:
        height, width = orbit.grid(binning)
        grid = _centred(width), _centred(width), _centred(height), width / 2
        samples, views = width + 2 * round(MARGIN * width), scan.views
        return _within_source(Slab(source, orbit, views, binning, *grid, samples, levels.overfills))

    # The thumbnails serve to judge the volume, and to find a flat section in it.
    small, every = survey.thumbnails, np.arange(len(survey.thumbnails.values))
    small = replace(small, values=levels.integrals(small.values, every, small.bins))
    factor = math.ceil(orbit.extent[1] / max(small.bins) / JUDGED_SIDE)
    coarse = cylinder(small.coarser(factor), factor * max(small.bins))
    section, axes = None, np.eye(3)
    is_tilt_series = orbit.has_wedge and not orbit.convergences.any()
    if options.level and is_tilt_series and getattr(result, "nominal_angles_deg", None) is None:
        # The zero of these angles is arbitrary, and a section faces about their middle.
        middle = np.median(view_angles_deg(result)[scan.views], keepdims=True)
        orbit = _orbit(scan, options, axes := tilt_rotations(middle)[0])
    may_be_section = is_tilt_series and isinstance(result, Calibration) and not options.one_plane
    if options.level or may_be_section:
        section = find_section(cylinder(small, max(small.bins)), planning.part(1, 1))
    if options.level:
        if section is None:
            raise PolytomoError("No flat layer stands out in this specimen. Leave out level=True.")
        orbit = _orbit(scan, options, axes := section.turn @ axes)

    bins = bins_for(scan.stack.frame, binning)
    source = Projections(scan.stack, survey.cleaner, survey.flaws, levels, bins, pattern)
    whole = cylinder(source, binning)
    if depths := _depths(scan, orbit, options, section, axes):
        zs = _centred(max(round(depths[1] / binning), 1)) + round(depths[0] / binning)
        radius = float(np.hypot(whole.radius, abs(zs).max()))
        whole = _within_source(replace(whole, zs=zs, radius=radius))
    if section is not None and (options.level or (depths and options.thickness is None)):
        notes.append(_section_note(section, options.level, len(whole.zs) * binning))
    solve = fbp.quickest_method(whole) if options.method == "fbp" else iterative.sirt
    if options.method == "tv":
        solve = partial(iterative.total_variation, iterative.penalty_weight(whole))
    if options.one_plane:
        whole = replace(whole, ys=np.array([_slice_height(orbit, options.row) / binning]))

    # What the cleaner says now replaces what it said to the calibration.
    said, doubts = [note.code for note in notes if note.code in CODES], survey.cleaner.doubts
    doubts = (*without_code(result.doubts, *(doubt.code for doubt in doubts)), *doubts)
    notes = [*without_code(result.notes, *said), *notes]
    judge, stack = Judge(replace(result, doubts=doubts, notes=tuple(notes)), coarse), scan.stack
    return Tomogram(result, options.method, binning, axes, stack, whole, solve, judge, progress)


def _orbit(scan: Scan, options: Options, axes: Array | None = None) -> Orbit:
    """Return the views that count, along the volume's `axes`, unless the options do not suit."""
    orbit = scan.orbit(options.nominal, axes).select(scan.views)
    if (abs(orbit.middles) > np.array(orbit.extent[::-1])).any(axis=1).all():
        raise PolytomoError("The volume misses the images. Check that the stack is this scan's.")
    if options.level and orbit.convergences.any():
        raise PolytomoError("Only a parallel beam's volume can be levelled. Leave out level=True.")
    if options.method == "fbp":
        Weights.of(orbit)  # Its refusal should come before any long work.
    options.require_within(orbit.extent[1], orbit.sides[1], orbit.frame[not orbit.axis_is_vertical])
    return orbit


def _within_source(slab: Slab) -> Slab:
    if not (nearest := slab.convergences.max()):
        return slab
    return replace(slab, radius=min(slab.radius, float(NEAREST_SOURCE / nearest)))


def _depths(
    scan: Scan, orbit: Orbit, options: Options, section: Section | None, axes: Array
) -> tuple[float, float] | None:
    """Return the middle and the extent along z of a flat volume, px; None for the cylinder."""
    if orbit.convergences.any():  # A CT object lies around the axis.
        return None if options.thickness is None else (0.0, options.thickness)
    depths = specimen_points(scan.result) @ axes[2] - orbit.centre[2]
    marked = np.quantile(depths, [OUTLYING, 1 - OUTLYING]) if len(depths) else depths
    faces, (height, width) = np.zeros(2), orbit.extent
    if section is not None:
        rise = 0 if options.level else abs(section.slopes) @ [width, height] / 2
        room = np.array([-1, 1]) * ROOM * section.thickness
        faces = section.faces * (section.turn[2, 2] if options.level else 1) + room + [-rise, rise]
    if options.thickness is not None:
        ends = marked if len(marked) and not options.level else faces
        return float(ends.mean()), options.thickness
    if section is None or not (section.spans or options.level):
        return None
    ends = np.r_[faces, marked + room if len(marked) else []]
    least, most = np.array(SECTION_DEPTHS) * width
    middle, depth = (ends.min() + ends.max()) / 2, np.ptp(ends)
    return None if depth > most else (middle, max(depth, least))


def _section_note(section: Section, levelled: bool, depth: int) -> Remark:
    about_y, about_x = np.degrees(np.arctan(section.slopes))
    advice = "; set thickness= for another depth, or level=True to lay it flat"
    return Remark(
        "section",
        f"The specimen is a layer about {section.thickness:.0f} px thick that slopes by "
        f"{about_y:z.1f}° across the axis and {about_x:z.1f}° along it. The volume is {depth} px "
        f"deep{' and level with it' if levelled else advice}.",
    )


def _slice_height(orbit: Orbit, row: float | None) -> float:
    """Return the y of a slice, px from the orbit's centre."""
    if row is None:
        is_cone = orbit.convergences.all()
        return float(np.median(orbit.slopes / orbit.convergences)) if is_cone else 0.0
    # The image's row, or its column, is where this combination of u, v and 1 is zero.
    lines = orbit.warps[:, int(orbit.axis_is_vertical)] - row * orbit.warps[:, 2]
    return float(np.mean(-lines[:, 2] / lines[:, 1]))


def _centred(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2
