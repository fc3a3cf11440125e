"""Calibration from marker tracks (section V-D, with a cone beam and missing data added)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ...base.progress import Progress
from ...data.calibration import Calibration
from ...data.points import Tracks, is_seen
from ...data.result import MIRROR_NOTE
from ...data.stack import MIN_VIEWS
from .adjust import measure_extent
from .frame import conventional
from .judge import judge_calibration
from .solve import MIN_MARKERS_PER_VIEW, solve_bundle, well_connected

Distances = Mapping[tuple[int | str, int | str], float]

MAX_DISTANCE_MISFIT = 0.03  # Relative; more than a ruler's or a detector tilt's error.
EXTENTS = (1e-9, 1e12)  # px; outside them, squared coordinates leave single precision's range.


def calibrate_tracks(
    tracks: Tracks, beam: str, nominal_deg: Array | None, progress: Progress
) -> Calibration:
    """Solve and judge the geometry. `nominal_deg` has been through `check_nominal_angles`."""
    tracks = _checked(tracks)
    usable = well_connected(tracks.seen)
    positions = np.where(usable[..., None], tracks.positions, np.nan)
    nominal = None if nominal_deg is None else np.radians(nominal_deg)
    if nominal is not None and not np.ptp(nominal):
        raise PolytomoError("The nominal angles are all the same. Correct them or give none.")
    try:
        solution = solve_bundle(positions, beam, nominal, progress)
        fit = conventional(solution.fit, nominal)
        verdict = judge_calibration(
            replace(solution, fit=fit), nominal, lambda: progress(0.95, "Judging the geometry")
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
        assumptions.append(f"The tracks support a {'cone' if is_cone else 'parallel'} beam.")
    if nominal is None:
        assumptions.append(
            "Without nominal angles the zero and the sense of rotation are undetermined; the "
            "angles are counted upwards from 0."
        )
    if not handedness_known:
        assumptions.append(MIRROR_NOTE)
    if is_cone:
        assumptions.append(
            "The detector's tilt trades against a slight distortion of the markers, and is taken "
            "as small where the tracks cannot tell. The angles do not depend on it."
        )
    if tracks.frame is None:
        assumptions.append("The image size is unknown, so shifts count from pixel (0, 0).")
    return Calibration(
        beam="cone" if is_cone else "parallel",
        angles_deg=np.degrees(fit.bundle.angles),
        angle_errors_deg=verdict.angle_errors_deg,
        geometry=fit.bundle.geometry(),
        markers=fit.bundle.markers,
        marker_errors=verdict.marker_errors,
        tracks=tracks,
        used=fit.weights > 0,
        nominal_angles_deg=nominal_deg,
        excluded_views=tuple(np.flatnonzero(~fit.placed).tolist()),
        handedness_known=handedness_known,
        doubts=verdict.doubts + tracks.doubts,
        notes=verdict.notes + tracks.warnings,
        assumptions=tuple(assumptions),
    )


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


def check_distances(distances: Distances | None) -> None:
    """Refuse malformed distances before any long work."""
    try:
        items = [] if distances is None else distances.items()
        lengths = [float(length) for (_, _), length in items]
    except (AttributeError, TypeError, ValueError) as error:
        raise PolytomoError("Give distances as {(marker, other marker): length}.") from error
    if not all(0 < length < np.inf for length in lengths):
        raise PolytomoError(f"Known distances must be positive and finite; got {lengths}.")


def scaled(calibration: Calibration, distances: Distances | None) -> Calibration:
    """With `voxel_size` set from known distances between markers, if there are any."""
    if not distances:
        unscaled = "Without a known distance between markers, the physical scale is undetermined."
        if calibration.beam == "parallel" and calibration.pixel_size is not None:
            return calibration
        return replace(calibration, assumptions=(*calibration.assumptions, unscaled))
    known = np.array(list(distances.values()), float)
    ends = np.array([[_marker_index(calibration, end) for end in pair] for pair in distances])
    if (ends[:, 0] == ends[:, 1]).any():
        raise PolytomoError("A known distance joins a marker to itself. Name two different ones.")
    measured = np.linalg.norm(np.subtract(*calibration.markers[ends.T]), axis=1)
    voxel_size = float(known @ measured / (measured @ measured))
    spread = np.linalg.norm(calibration.marker_errors[ends], axis=(1, 2))
    misfit = abs(known / voxel_size - measured)
    doubts = calibration.doubts
    if (misfit > MAX_DISTANCE_MISFIT * measured + 3 * spread).any():
        doubts += (
            f"The known distances disagree with the markers by up to {max(misfit / measured):.0%}."
            " Check which markers each one joins.",
        )
    return replace(calibration, voxel_size=voxel_size, doubts=doubts)


def _marker_index(calibration: Calibration, marker: int | str) -> int:
    names, used = calibration.tracks.names or (), calibration.used.sum(axis=0) > 0
    index = names.index(marker) if marker in names else marker
    if not isinstance(index, int | np.integer) or not 0 <= index < len(used) or not used[index]:
        raise PolytomoError(
            f"A known distance names marker {marker!r}, which is not among those fitted. "
            f"Use a name from the tracks or an index from 0 to {len(used) - 1}."
        )
    return int(index)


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
    usable = well_connected(seen)
    if usable.any(axis=1).sum() < MIN_VIEWS:
        raise PolytomoError(
            f"Too few markers or views: {seen.any(axis=0).sum()} markers in {len(seen)} views, "
            f"where {MIN_VIEWS} views must share {MIN_MARKERS_PER_VIEW} or more. Add more of them."
        )
    kept = np.where(usable[..., None], positions, np.nan)
    if np.nanmax(abs(kept)) > EXTENTS[1] or measure_extent(kept) < EXTENTS[0]:
        raise PolytomoError("The markers coincide or lie absurdly far out. Give positions in px.")
    return replace(tracks, positions=positions)
