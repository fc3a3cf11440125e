"""Calibration from marker tracks (section V-D, with a cone beam and missing data added)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ...base.progress import Progress
from ...data.calibration import FIXED_ANGLES, NO_STAGE_ANGLES, Calibration, with_recorded_axis
from ...data.points import Tracks, is_seen
from ...data.remark import Remark
from ...data.result import MIRROR_NOTE
from ...data.stack import MIN_VIEWS
from .adjust import measure_extent
from .frame import all_markers, conventional
from .judge import judge_calibration
from .solve import MIN_MARKERS_PER_VIEW, solve_bundle, well_connected

EXTENTS = (1e-9, 1e12)  # px; outside them, squared coordinates leave single precision's range.


def calibrate_tracks(
    tracks: Tracks,
    beam: str,
    nominal_deg: Array | None,
    progress: Progress,
    exclude_views: Sequence[int] = (),
    exclude_markers: Sequence[int | str] = (),
    *,
    pinned: bool = False,
    axis_deg: float | None = None,
) -> Calibration:
    """Solve and judge the geometry. `nominal_deg` and `exclude_views` have been checked.

    If `pinned`, the angles stay the nominal ones. `axis_deg` is as in `Stack`.
    """
    tracks = _checked(tracks)
    markers = sorted({tracks.index_of(marker) for marker in exclude_markers})
    wanted = ~np.isin(np.arange(len(tracks.positions)), exclude_views)
    seen = tracks.seen & wanted[:, None]
    seen[:, markers] = False
    positions = _usable(tracks.positions, seen)
    nominal = None if nominal_deg is None else np.radians(nominal_deg)
    if nominal is not None and not np.ptp(nominal):
        raise PolytomoError("The nominal angles are all the same. Correct them or give none.")
    try:
        solution = solve_bundle(positions, beam, nominal, progress, pinned)
        fit = conventional(solution.fit, nominal, axis_deg)
        verdict = judge_calibration(
            replace(solution, fit=fit),
            nominal,
            wanted,
            lambda: progress(0.95, "Judging the geometry"),
        )
    except np.linalg.LinAlgError as error:
        raise PolytomoError(
            "These tracks determine no geometry. Use four or more markers that are not in a "
            "plane, seen over a wide range of angles."
        ) from error
    is_cone = solution.model == "cone"
    handedness_known = is_cone and solution.supported == "cone"
    assumptions = []
    if beam == "auto":
        assumptions.append(
            Remark("beam-chosen", f"The tracks support a {'cone' if is_cone else 'parallel'} beam.")
        )
    if nominal is None:
        assumptions.append(NO_STAGE_ANGLES)
    if not handedness_known:
        assumptions.append(MIRROR_NOTE)
    if is_cone:
        assumptions.append(
            Remark(
                "detector-tilt",
                "The detector's tilt trades against a slight distortion of the markers, and is "
                "taken as small where the tracks cannot tell. The angles do not depend on it.",
            )
        )
    if tracks.frame is None:
        assumptions.append(
            Remark("no-frame", "The image size is unknown, so shifts count from pixel (0, 0).")
        )
    if pinned:
        assumptions.append(FIXED_ANGLES)
    calibration = Calibration(
        beam="cone" if is_cone else "parallel",
        angles_deg=nominal_deg
        if pinned and nominal_deg is not None
        else np.degrees(fit.bundle.angles),
        angle_errors_deg=verdict.angle_errors_deg,
        geometry=fit.bundle.geometry(),
        markers=all_markers(fit, tracks.positions),
        marker_errors=verdict.marker_errors,
        tracks=tracks,
        used=fit.weights > 0,
        nominal_angles_deg=nominal_deg,
        excluded_views=tuple(np.flatnonzero(~fit.placed).tolist()),
        excluded_markers=tuple(markers),
        handedness_known=handedness_known,
        rows_inverted=tracks.rows_inverted,
        doubts=verdict.doubts + tracks.doubts,
        notes=verdict.notes + tracks.warnings,
        assumptions=tuple(assumptions),
    )
    return with_recorded_axis(calibration, axis_deg)


def check_nominal_angles(angles_deg: Array | None, n_views: int) -> Array | None:
    """The angles as a (J,) float array, or None."""
    if angles_deg is None:
        return None
    try:
        angles = np.array(angles_deg, float)
    except (TypeError, ValueError) as error:
        raise PolytomoError(
            "Nominal angles must be numbers; use read_angles for a file."
        ) from error
    if angles.shape != (n_views,) or not np.isfinite(angles).all():
        raise PolytomoError(
            f"Expected {n_views} finite nominal angles, one for each view; got "
            f"{np.isfinite(angles).sum()} in shape {angles.shape}. Check that they are this scan's."
        )
    return angles


def _checked(tracks: Tracks) -> Tracks:
    positions = np.array(tracks.positions, float)
    if positions.ndim != 3 or positions.shape[2] != 2:
        raise PolytomoError(f"Expected tracks of shape (views, markers, 2), got {positions.shape}.")
    if len(positions) > MAX_VIEWS or positions.shape[1] > MAX_POINT_SOURCES:
        raise PolytomoError(
            f"Tracks of shape {positions.shape} are past the limit of {MAX_VIEWS:,} views and "
            f"{MAX_POINT_SOURCES:,} markers. Keep the longest tracks."
        )
    seen = is_seen(positions)
    positions[~seen] = np.nan
    if not seen.any():
        raise PolytomoError("The tracks hold no markers. Detect or click some first.")
    return replace(tracks, positions=positions)


def _usable(positions: Array, seen: Array) -> Array:
    """The `seen` positions that connect enough views and markers, and NaN for the rest."""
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
