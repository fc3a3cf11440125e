"""Calibration without markers: from the stage's angles alone, or from the images."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..base.reading import runs
from ..data.calibration import (
    FIXED_ANGLES,
    NO_STAGE_ANGLES,
    UNKNOWN_ANGLE_ERROR_DEG,
    Calibration,
    filled_in,
)
from ..data.remark import Remark
from ..data.stack import spread_views
from ..search.verdict import outlier_note
from .fit import HELD, NOTHING_SHARED, UNLIKE, Alignment, align_views
from .judge import angle_errors, judge_alignment, stage_scatter, steady_offset
from .levels import Views
from .opposites import MIN_ROWS, Axis, find_axis
from .planes import Planes, grouped
from .poses import Poses, newton
from .series import Series
from .start import Neighbours

MIN_LIKENESS = 0.35  # The correlation of neighbouring views that show one specimen.
MIN_MATCH = 0.8  # That of opposite views, as a share of it.
ALL_AT_ONCE, KEY_VIEWS = 100, 72  # Of more views than the first, so many are fitted together.
BATCH, GUIDES = 40, 14  # Other views at a time, and the key views that they are fitted to.
UNBINNED_PIXELS = 5e6  # Of all key views. More are binned, though not quite down to this.
FLAT_ZERO = Remark(
    "no-stage-angles",
    "Without nominal angles the sense of rotation is undetermined; the angles are counted from "
    "where the beam meets the section squarely.",
)


def from_stage(series: Series, progress: Progress) -> Calibration:
    """Trust the stage's angles and its steadiness, and measure only where the axis is."""
    if series.stage_deg is None:
        raise PolytomoError(
            "There are no markers and no stage angles to go by. Give the angles, or use "
            f"using='images' on views of {MIN_ROWS} rows or more."
        )
    axis, doubts = find_axis(series, progress.part(0, 0.3)), []
    if axis is not None and axis.neighbours < MIN_LIKENESS:
        raise PolytomoError(NOTHING_SHARED)
    if axis is not None:
        moves = not _is_mirrored(axis)
    elif min(series.stack.frame) >= MIN_ROWS:
        state = _key_views(series, True, None, progress.part(0.3, 1))
        offset, is_steady = steady_offset(state)
        axis, moves = Axis(np.degrees(state.poses.roll), offset), not is_steady
        doubts = judge_alignment(state, len(state.numbers))[0]
    else:
        axis, moves = Axis(90.0 * (series.stack.frame[1] < MIN_ROWS), 0.0), False
        text = "No two views are half a turn apart, so the axis was taken to be in the middle."
        doubts.append(Remark("axis-assumed", f"{text} Give more rows, or more views."))
    if moves:
        text = (
            "The views do not turn steadily about any one axis. Check the angles; if the specimen "
            "moved, use using='images'."
        )
        doubts.append(Remark("misfit", text))
    return _steady(series, axis, doubts)


def from_images(series: Series, held: bool, progress: Progress) -> Calibration:
    """Measure each view's shift, its angle unless that is `held`, and the axis."""
    frame, stage_deg = series.stack.frame, series.stage_deg
    if min(frame) < MIN_ROWS:
        raise PolytomoError(
            f"Views of {frame[0]} × {frame[1]} px are too narrow to align. Use using='stage'."
        )
    axis = None if stage_deg is None else find_axis(series, progress.part(0, 0.05))
    axis = axis if axis is not None and _is_mirrored(axis) else None
    if axis is not None and axis.is_offset:
        return _steady(series, axis, [])
    offered = len(series.views) if len(series.views) <= ALL_AT_ONCE else KEY_VIEWS
    share = (offered / len(series.views)) ** 0.5
    state = _key_views(series, held, axis, progress.part(0.05, share))
    doubts, notes = judge_alignment(state, offered)
    offset, is_steady = steady_offset(state)
    if is_steady and len(state.numbers) == offered:
        return _steady(series, axis or Axis(np.degrees(state.poses.roll), offset), doubts)

    count, numbers, poses = series.stack.data.shape[0], state.numbers, state.poses
    held = state.held
    known = np.isin(np.arange(count), numbers)
    if stage_deg is None:
        zero = state.groups[0].facing if state.flat else poses.angles[0]
        angles = filled_in(poses.angles, known)
    else:
        zero = 0 if held else np.mean(poses.angles - np.radians(stage_deg[numbers]))
        angles = np.radians(stage_deg) + zero
        angles[numbers] = poses.angles
    places = np.arange(count) if stage_deg is None else stage_deg
    shifts = np.array([np.interp(places, places[numbers], x) for x in poses.shifts.T]).T
    errors = np.interp(places, places[numbers], angle_errors(state))
    shifts[numbers], poses = poses.shifts, replace(poses, angles=angles, shifts=shifts)
    others = np.setdiff1d(_in_order(series), _keys(series), assume_unique=True)
    size = min(BATCH, GUIDES * len(others) // KEY_VIEWS + 1)
    for batch in runs(len(others), size):
        part = progress.part(share, 1).part(batch.start / len(others), batch.stop / len(others))
        known[_add_views(series, state, poses, others[batch], part)] = True
    if lost := np.setdiff1d(series.views, np.flatnonzero(known)).tolist():
        notes += outlier_note(np.array(lost))

    assumptions = [FIXED_ANGLES] * held + [FLAT_ZERO if state.flat else NO_STAGE_ANGLES] * (
        stage_deg is None
    )
    angles_deg = stage_deg if held and stage_deg is not None else np.degrees(angles - zero)
    geometry = series.geometry(angles_deg, np.degrees(poses.roll), shifts)
    errors = np.where(known, errors * (not held), UNKNOWN_ANGLE_ERROR_DEG)
    return series.calibration(
        angles_deg, errors, geometry, np.flatnonzero(known), doubts, notes, assumptions
    )


def _is_mirrored(axis: Axis) -> bool:
    return axis.match >= MIN_MATCH * max(axis.neighbours, MIN_LIKENESS)


def _steady(series: Series, axis: Axis, doubts: list[Remark]) -> Calibration:
    """Return the calibration at the stage's angles, with no shift but the axis's own."""
    angles = series.stage_deg
    assert angles is not None
    errors = np.where(np.isin(np.arange(len(angles)), series.views), 0.0, UNKNOWN_ANGLE_ERROR_DEG)
    steady = Remark(
        "steady-stage",
        f"The stage was taken as steady. Its axis passes {abs(axis.offset):.1f} px from the image "
        f"centre, at {axis.angle_deg:.2f}°.",
    )
    geometry = series.geometry(angles, axis.angle_deg, np.tile(axis.shift, (len(angles), 1)))
    return series.calibration(
        angles, errors, geometry, series.views, doubts, [], [steady, FIXED_ANGLES]
    )


def _in_order(series: Series) -> Array:
    views = series.views
    return (
        views
        if series.stage_deg is None
        else views[np.argsort(series.stage_deg[views], kind="stable")]
    )


def _keys(series: Series) -> Array:
    views = _in_order(series)
    return views if len(views) <= ALL_AT_ONCE else views[spread_views(len(views), KEY_VIEWS)]


def _key_views(series: Series, held: bool, axis: Axis | None, progress: Progress) -> Alignment:
    """Return the alignment of the key views. A steady stage's `axis` is one of its starts."""
    keys, frame = _keys(series), series.stack.frame
    stage = None if series.stage_deg is None else np.radians(series.stage_deg[keys])
    binning = int(np.ceil((len(keys) * frame[0] * frame[1] / UNBINNED_PIXELS) ** 0.4))
    binning = min(binning, min(frame) // MIN_ROWS)
    views = Views(*series.read(keys, binning, progress.part(0, 0.15)), binning, frame)
    convergence, starts = 1 / (series.source_distance or np.inf), []
    if axis is not None and stage is not None:
        shifts = np.tile(axis.shift, (len(keys), 1))
        starts.append(Poses(stage, shifts, np.radians(axis.angle_deg), convergence))
    rolls = [] if series.axis_deg is None else [np.radians(series.axis_deg)]
    state = align_views(
        views, keys, stage, held, starts, rolls, convergence, progress.part(0.15, 1)
    )
    roll = state.poses.roll - np.radians(series.axis_deg or 0)
    # Half a turn more gives a parallel beam the mirror image, so the recorded axis decides.
    period = 2 * np.pi if convergence else np.pi
    state.poses = replace(state.poses, roll=state.poses.roll - period * np.round(roll / period))
    return state


def _add_views(
    series: Series, state: Alignment, poses: Poses, views: Array, progress: Progress
) -> Array:
    """Fit more `views` to the key views nearest them, within `poses`, and return those that fit."""
    middle, keys = np.median(poses.angles[views]), state.views
    guides = np.argsort(abs(state.poses.angles - middle))[: GUIDES + 4]
    images, holes = series.read(views, keys.binning, progress.part(0, 0.4))
    both = Views(
        np.r_[images, keys.images[guides]],
        np.r_[holes, keys.holes[guides]],
        keys.binning,
        keys.frame,
    )
    numbers, count = np.r_[views, state.numbers[guides]], len(views)
    own = replace(poses, angles=poses.angles[numbers], shifts=poses.shifts[numbers])
    neighbours, peaks = Neighbours(both.detail(1)), np.empty(count)
    for view in range(count):
        guide = count + abs(own.angles[count:] - own.angles[view]).argmin()
        shift, peaks[view] = neighbours.match(view, neighbours.spectra[guide])
        own.shifts[view] = shift + own.shifts[guide]
    kept = np.r_[peaks > UNLIKE * state.likeness, np.ones(len(guides), bool)]
    if not kept[:count].any():
        return views[:0]
    both, numbers, count = both.select(kept), numbers[kept], kept[:count].sum()
    own = expected = replace(own, angles=own.angles[kept], shifts=own.shifts[kept])
    spreads = np.full((len(numbers), 3), HELD)
    spreads[:count] = np.inf, np.inf, max(stage_scatter(state), HELD)
    prior, groups = (
        np.diag(np.r_[spreads.ravel(), HELD] ** -2),
        grouped(own, max(keys.frame), state.flat),
    )
    for number in sorted({min(1, both.finest), max(both.finest - 1, 0), both.finest}):
        model = Planes(both, number, groups)
        tick = progress.tick(0.4 + 0.6 * number / (both.finest + 1), "Aligning the other views")
        own, groups = newton(model, own, expected, prior, 2, tick)[0], model.groups
    poses.angles[numbers[:count]], poses.shifts[numbers[:count]] = (
        own.angles[:count],
        own.shifts[:count],
    )
    return numbers[:count]
