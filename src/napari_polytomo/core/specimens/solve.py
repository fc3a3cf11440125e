"""Calibration without markers: from the stage's angles alone, or from the images."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..base.reading import runs
from ..data.calibration import FIXED_ANGLES, NO_STAGE_ANGLES, Calibration, filled_in
from ..data.remark import Remark
from ..data.stack import spread_views
from ..search.verdict import outlier_note
from .fit import NOTHING_SHARED, UNLIKE, Alignment, align_views
from .judge import angle_errors, judge_alignment, stage_scatter, steady_axis
from .levels import Views
from .opposites import MIN_ROWS, Axis, find_axis
from .planes import grouped, refined
from .poses import HELD, Poses
from .series import Series
from .start import Neighbours

MIN_LIKENESS = 0.35  # The correlation of neighbouring views that show one specimen.
MIN_MATCH = 0.8  # That of opposite views, as a share of it.
ALL_AT_ONCE, KEY_VIEWS = 100, 72  # Of more views than the first, so many are fitted together.
BATCH, GUIDES = 40, 14  # Other views at a time, and the key views that they are fitted to.
UNBINNED_PIXELS = 5e6  # Of all key views. More are binned, though not quite down to this.
FIRST_SPAN = np.radians(100)  # Where the search begins without the stage's angles.
FLAT_ZERO = Remark(
    "no-stage-angles",
    "Without nominal angles the sense of rotation is undetermined; the angles are counted from "
    "where the beam meets the section squarely.",
)


def from_stage(series: Series, progress: Progress) -> Calibration:
    """Trust the stage's angles and its steadiness, and measure only where the axis is."""
    if series.stack.angles_deg is None:
        raise PolytomoError(
            "There are no markers and no stage angles to go by. Give the angles, or use "
            f"using='images' on views of {MIN_ROWS} rows or more."
        )
    if axis := find_axis(series, progress.part(0, 0.3)):
        if axis.neighbours < MIN_LIKENESS:
            raise PolytomoError(NOTHING_SHARED)
        is_steady = _is_mirrored(axis)
    elif min(series.stack.frame) >= MIN_ROWS:
        state = _align(series, _key_views(series), True, None, progress.part(0.3, 1))
        axis, is_steady = steady_axis(state)
        series.doubts += judge_alignment(state, len(state.numbers))[0]
    else:
        axis, is_steady = Axis(90.0 * (series.stack.frame[1] < MIN_ROWS), 0.0), True
        text = "No two views are half a turn apart, so the axis was taken to be in the middle."
        series.doubts.append(Remark("axis-assumed", f"{text} Give more rows, or more views."))
    if not is_steady:
        text = "The views do not turn steadily about any one axis. Check the angles; if the"
        series.doubts.append(Remark("misfit", f"{text} specimen moved, use using='images'."))
    return _steady(series, axis)


def from_images(series: Series, held: bool, progress: Progress) -> Calibration:
    """Measure each view's shift, its angle unless that is `held`, and the axis."""
    (count, height, width), stage_deg = series.stack.data.shape, series.stack.angles_deg
    if min(height, width) < MIN_ROWS:
        raise PolytomoError(f"Views of {height} × {width} px are too narrow. Use using='stage'.")
    axis = None if stage_deg is None else find_axis(series, progress.part(0, 0.05))
    axis = axis if axis and _is_mirrored(axis) else None
    if axis and axis.is_offset:
        return _steady(series, axis)
    keys = _key_views(series)
    share = (len(keys) / len(series.views)) ** 0.5
    state = _align(series, keys, held, axis, progress.part(0.05, share))
    series.doubts, series.notes = judge_alignment(state, len(keys))
    fitted_axis, is_steady = steady_axis(state)
    if is_steady and len(state.numbers) == len(keys):
        return _steady(series, axis or fitted_axis)

    used, poses = state.numbers, state.poses
    if stage_deg is None:
        zero = state.groups[0].facing if state.flat else poses.angles[0]
        angles = filled_in(poses.angles, np.isin(np.arange(count), used))
        series.assumptions.append(FLAT_ZERO if state.flat else NO_STAGE_ANGLES)
    else:
        zero = 0 if state.held else np.mean(poses.angles - np.radians(stage_deg[used]))
        angles = np.radians(stage_deg) + zero
        angles[used] = poses.angles
    places = np.arange(count) if stage_deg is None else stage_deg
    known = angle_errors(state), *poses.shifts.T
    errors, x, y = (np.interp(places, places[used], each) for each in known)
    poses = replace(poses, angles=angles, shifts=np.c_[x, y])
    poses.shifts[used] = state.poses.shifts
    others = np.setdiff1d(series.views, keys, assume_unique=True)
    for batch in runs(len(others), min(BATCH, GUIDES * len(others) // KEY_VIEWS + 1)):
        part = progress.part(share, 1).part(batch.start / len(others), batch.stop / len(others))
        used = np.r_[used, _add_views(series, state, poses, others[batch], part)]
    series.notes += outlier_note(np.setdiff1d(series.views, used))
    angles_deg = np.degrees(angles - zero)
    if state.held and stage_deg is not None:
        angles_deg, errors = stage_deg, 0 * errors
        series.assumptions.append(FIXED_ANGLES)
    return series.calibration(angles_deg, errors, np.degrees(poses.axis), poses.shifts, used)


def _is_mirrored(axis: Axis) -> bool:
    return axis.match >= MIN_MATCH * max(axis.neighbours, MIN_LIKENESS)


def _steady(series: Series, axis: Axis) -> Calibration:
    """Return the calibration at the stage's angles, with no shift but the axis's own."""
    text = (
        f"The stage was taken as steady. Its axis passes {abs(axis.offset):.1f} px from the image "
        f"centre, at {axis.angle_deg:.2f}°."
    )
    series.assumptions += [Remark("steady-stage", text), FIXED_ANGLES]
    angles = np.asarray(series.stack.angles_deg)
    shifts = np.tile(axis.shift, (len(angles), 1))
    return series.calibration(angles, np.zeros(len(angles)), axis.angle_deg, shifts, series.views)


def _key_views(series: Series) -> Array:
    views = series.views
    return views if len(views) <= ALL_AT_ONCE else views[spread_views(len(views), KEY_VIEWS)]


def _align(
    series: Series, keys: Array, held: bool, axis: Axis | None, progress: Progress
) -> Alignment:
    """Return the alignment of the key views. A steady stage's `axis` is one of its starts."""
    stack, frame = series.stack, series.stack.frame
    binning = int(np.ceil((len(keys) * frame[0] * frame[1] / UNBINNED_PIXELS) ** 0.4))
    binning = min(binning, min(frame) // MIN_ROWS)
    views = Views(*series.read(keys, binning, progress.part(0, 0.15)), binning, frame)
    stage = None if stack.angles_deg is None else np.radians(stack.angles_deg[keys])
    angles = FIRST_SPAN * ((keys - keys[0]) / np.ptp(keys) - 0.5) if stage is None else stage
    poses = Poses(angles, np.zeros((len(keys), 2)), 0.0, 1 / (stack.source_distance or np.inf))
    starts, recorded = [], [] if stack.axis_deg is None else [np.radians(stack.axis_deg)]
    if axis:
        starts = [replace(poses, shifts=poses.shifts + axis.shift, axis=np.radians(axis.angle_deg))]
    state = Alignment(views, keys, stage, held, stage is not None, poses)
    state = align_views(state, starts, recorded, progress.part(0.15, 1))
    # Half a turn more gives a parallel beam the mirror image, so the recorded axis decides.
    period = 2 * np.pi if poses.convergence else np.pi
    turns = round((state.poses.axis - sum(recorded)) / period)
    return replace(state, poses=replace(state.poses, axis=state.poses.axis - turns * period))


def _add_views(
    series: Series, state: Alignment, poses: Poses, views: Array, progress: Progress
) -> Array:
    """Fit more `views` to the key views nearest them, within `poses`, and return those that fit."""
    keys, count, grid = state.views, len(views), (state.views.binning, state.views.frame)
    guides = np.argsort(abs(state.poses.angles - np.median(poses.angles[views])))[: GUIDES + 4]
    images, holes = series.read(views, keys.binning, progress.part(0, 0.4))
    both = Views(np.r_[images, keys.images[guides]], np.r_[holes, keys.holes[guides]], *grid)
    numbers = np.r_[views, state.numbers[guides]]
    own, neighbours, kept = poses.select(numbers), Neighbours(both.detail(1)), numbers >= 0
    for view in range(count):
        guide = count + abs(own.angles[count:] - own.angles[view]).argmin()
        shift, peak = neighbours.match(view, neighbours.spectra[guide])
        own.shifts[view], kept[view] = shift + own.shifts[guide], peak > UNLIKE * state.likeness
    if count := len(views := views[kept[:count]]):
        spreads, own = np.full((kept.sum(), 3), HELD), own.select(kept)
        spreads[:count] = np.inf, np.inf, max(stage_scatter(state), HELD)
        prior = np.diag(np.r_[spreads.ravel(), HELD] ** -2)
        levels = sorted({min(1, both.finest), max(both.finest - 1, 0), both.finest})
        groups = grouped(own, max(keys.frame), state.flat)
        own = refined(both.select(kept), own, groups, prior, levels, 2, progress.part(0.4, 1))
        poses.angles[views], poses.shifts[views] = own.angles[:count], own.shifts[:count]
    return views
