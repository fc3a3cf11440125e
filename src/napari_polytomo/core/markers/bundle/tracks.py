"""Calibration from marker tracks (section V-D, with a cone beam and missing data added)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ...base.progress import Progress
from ...data.axis import about_mean, in_one_turn
from ...data.calibration import (
    FIXED_ANGLES,
    NO_STAGE_ANGLES,
    Calibration,
    filled_in,
    with_recorded_axis,
)
from ...data.points import Tracks, is_seen
from ...data.remark import Remark
from ...data.result import MIRROR_NOTE
from ...data.stack import MIN_VIEWS
from .adjust import Adjustment, measure_extent
from .judge import judge_calibration, standard_errors
from .model import ANGLE, AXIS, PERSPECTIVE
from .solve import MIN_MARKERS_PER_VIEW, solve_bundle, well_connected
from .views import triangulate

EXTENTS = (1e-9, 1e12)  # px; outside them, squared coordinates leave single precision's range.
ONE_WAY = 0.8  # Net over total rotation, above which the views are in the order of a sweep.
SMALL_STEP_DEG = 45.0  # Steps below this show which turn a view is in, even if the scan reverses.
NO_FRAME = Remark("no-frame", "The image size is unknown, so shifts count from pixel (0, 0).")
DETECTOR_TILT = Remark(
    "detector-tilt",
    "The detector's tilt trades against a slight distortion of the markers, and is taken as small "
    "where the tracks cannot tell. The angles do not depend on it.",
)


def calibrate_tracks(
    tracks: Tracks,
    beam: str,
    nominal_deg: Array | None,
    pinned: bool,
    axis_deg: float | None,
    wanted: Array,
    exclude_markers: Sequence[int | str],
    progress: Progress,
) -> Calibration:
    """Solve and judge the (J,) `wanted` views. If `pinned`, the angles stay the nominal ones."""
    tracks = _checked(tracks)
    excluded = sorted({tracks.index_of(marker) for marker in exclude_markers})
    seen = tracks.seen & wanted[:, None]
    seen[:, excluded] = False
    nominal = None if nominal_deg is None else np.radians(nominal_deg)
    try:
        solution = solve_bundle(_usable(tracks.positions, seen), beam, nominal, progress, pinned)
        fit = _conventional(solution.fit, nominal_deg, axis_deg)
        solution = replace(solution, fit=fit)
        errors, marker_errors = standard_errors(solution, progress.tick(0.95, "Judging the fit"))
    except np.linalg.LinAlgError as error:
        raise PolytomoError(
            "These tracks determine no geometry. Use four or more markers that are not in a "
            "plane, seen over a wide range of angles."
        ) from error
    doubts, notes = judge_calibration(solution, errors, nominal_deg, wanted)
    # Markers that took no part are placed by their tracks.
    weights = tracks.seen * fit.placed[:, None]
    placed = triangulate(fit.bundle, np.nan_to_num(tracks.positions), weights)
    found = "cone" if fit.model == "cone" else "parallel"
    handedness_known = fit.model == solution.supported == "cone"
    assumptions = {
        Remark("beam-chosen", f"The tracks support a {found} beam."): beam == "auto",
        NO_STAGE_ANGLES: nominal is None,
        MIRROR_NOTE: not handedness_known,
        DETECTOR_TILT: found == "cone",
        NO_FRAME: tracks.frame is None,
        FIXED_ANGLES: pinned,
    }
    calibration = Calibration(
        beam=found,
        angles_deg=np.array(nominal_deg) if pinned else np.degrees(fit.bundle.angles),
        angle_errors_deg=errors,
        geometry=fit.bundle.geometry(),
        markers=np.where(fit.fitted[:, None], fit.bundle.markers, placed.markers),
        marker_errors=marker_errors,
        tracks=tracks,
        used=fit.weights > 0,
        nominal_angles_deg=nominal_deg,
        excluded_views=tuple(np.flatnonzero(~fit.placed).tolist()),
        excluded_markers=tuple(excluded),
        handedness_known=handedness_known,
        rows_inverted=tracks.rows_inverted,
        files=tracks.files,
        doubts=(*doubts, *tracks.doubts),
        notes=(*notes, *tracks.warnings),
        assumptions=tuple(remark for remark, holds in assumptions.items() if holds),
    )
    return with_recorded_axis(calibration, axis_deg)


def check_nominal_angles(angles_deg: Array | None, n_views: int) -> Array | None:
    """Return the angles as a (J,) float array, or None."""
    if angles_deg is None:
        return None
    try:
        angles = np.array(angles_deg, float)
    except (TypeError, ValueError) as error:
        raise PolytomoError("Nominal angles must be numbers; read_angles reads a file.") from error
    if angles.shape != (n_views,) or not np.isfinite(angles).all():
        raise PolytomoError(
            f"Expected {n_views} finite nominal angles, one for each view; got "
            f"{np.isfinite(angles).sum()} in shape {angles.shape}. Check that they are this scan's."
        )
    return angles


def is_sweep(angles: Array) -> bool:
    """Return whether unwrapped angles mostly run one way."""
    return bool(abs(angles[-1] - angles[0]) >= ONE_WAY * abs(np.diff(angles)).sum())


def _checked(tracks: Tracks) -> Tracks:
    positions = np.array(tracks.positions, float)
    if positions.ndim != 3 or positions.shape[2] != 2:
        raise PolytomoError(f"Expected tracks of shape (views, markers, 2), got {positions.shape}.")
    if len(positions) > MAX_VIEWS or positions.shape[1] > MAX_POINT_SOURCES:
        raise PolytomoError(
            f"Tracks of shape {positions.shape} are past the limit of {MAX_VIEWS:,} views and "
            f"{MAX_POINT_SOURCES:,} markers. Keep the longest tracks."
        )
    positions[~is_seen(positions)] = np.nan
    if np.isnan(positions).all():
        raise PolytomoError("The tracks hold no markers. Detect or click some first.")
    return replace(tracks, positions=positions)


def _usable(positions: Array, seen: Array) -> Array:
    """Return the `seen` positions that connect enough views and markers, and NaN for the rest."""
    usable = well_connected(seen)
    if usable.any(axis=1).sum() < MIN_VIEWS:
        raise PolytomoError(
            f"Too few markers or views: {seen.any(axis=0).sum()} markers in {len(seen)} views, "
            f"where {MIN_VIEWS} views must share {MIN_MARKERS_PER_VIEW} or more. Add more of them."
        )
    kept = np.where(usable[..., None], positions, np.nan)
    if np.nanmax(abs(kept)) > EXTENTS[1] or measure_extent(kept) < EXTENTS[0]:
        raise PolytomoError("The markers coincide or lie absurdly far out. Give positions in px.")
    return kept


def _conventional(fit: Adjustment, nominal_deg: Array | None, axis_deg: float | None) -> Adjustment:
    """Return the same images with the hand, sense, zero and turns that `Calibration` promises.

    A parallel beam's axis points along `axis_deg`, if it can. Unplaced views are filled in.
    """
    bundle, placed, index = fit.bundle, fit.placed, np.arange(len(fit.placed))
    if bundle.rig[PERSPECTIVE] < 0:
        bundle = bundle.mirrored()
    if np.cos(bundle.rig[AXIS] - np.radians(axis_deg or 0)) < 0:
        bundle = bundle.upended()
    known = np.degrees(np.unwrap(bundle.angles[placed]))
    if nominal_deg is None:
        sense = -1 if known[-1] < known[0] else 1
        is_continuous = is_sweep(known) or abs(np.diff(known)).max() < SMALL_STEP_DEG
        known = sense * known if is_continuous else in_one_turn(sense * known)
        angles = filled_in(known - (known[0] if is_sweep(known) else known.min()), placed)
    else:
        sense = min(1, -1, key=lambda sense: about_mean(sense * known - nominal_deg[placed]).std())
        gaps, angles = about_mean(sense * known - nominal_deg[placed]), nominal_deg.copy()
        angles[placed] += gaps - gaps.mean()
    if sense < 0:
        bundle = bundle.upended() if bundle.rig[PERSPECTIVE] else bundle.mirrored()
    bundle = bundle.rezeroed((np.radians(angles) - bundle.angles)[placed][0])
    views = np.array([np.interp(index, index[placed], each) for each in bundle.views[placed].T]).T
    views[:, ANGLE] = np.radians(angles)
    return replace(fit, bundle=replace(bundle, views=views))
