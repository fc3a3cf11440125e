"""Standard errors of a calibration, and whether it can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ...base.arrays import Array
from ...base.errors import name_views
from ...base.progress import Tick
from ...data.calibration import UNKNOWN_ANGLE_ERROR_DEG
from ...prepare.noise import MAD_TO_SIGMA
from .adjust import Adjustment
from .model import ACROSS, ANGLE, N_RIG, ZOOM
from .solve import MIN_THICKNESS, Solution, angle_gap_deg, correlation_factor, is_collinear
from .views import rival_poses

MIN_MARKERS = 4  # Three always lie in a plane, and a wrong one among them cannot be noticed.
MIN_REDUNDANCY = 8  # Fewer spare measurements say too little about the noise.
MIN_ARC_DEG = 20.0  # Depth and angle trade off, and only the arc's curvature separates them.
MAX_SCALE_ERROR = 0.03  # Of the angles' spread; past it the linearised errors are not valid.
MAX_ANGLE_ERROR_DEG = 0.5  # Root mean square, so that a reliable angle is within about a degree.
WEAK_VIEW_DEG = 2.0
MAX_LOST_VIEWS = 0.1  # Fraction that may be excluded or weak.
MAX_OUTLIERS = 0.2  # Fraction; past it the fit may have picked the wrong majority.
# A false or swapped marker misses by far. Many that only just miss mean that the model is wrong.
NEAR_MISS, MAX_NEAR_MISSES = 20.0, 0.05  # Times the noise; fraction.
STRAY_VIEW = 6.0  # Times its error and the stage's scatter together.
MIN_STRAY_DEG = 0.5
MIN_COLUMN_ARC_DEG = 120.0  # Less does not show where a column's circle has its centre.
MAX_NOISE = 0.05  # Of the markers' extent.
MAX_ZOOM = 0.1  # Spread of the views' magnifications; more is hiding a misfit.
WRONG_BEAM = 1.2  # Factor on the noise.
AMBIGUITY = 9.0  # In −2 log likelihood: a second pose within three standard deviations.
POOLING = 8.0  # How many of a view's own residuals weigh as much as the whole scan's level.
NOMINAL_NOTE_DEG, NOMINAL_DOUBT_DEG = 2.0, 10.0  # Stages err by less; root mean square.


@dataclass(frozen=True, eq=False)
class Verdict:
    """(J,) and (K, 3) standard errors, and the sentences for a `Result`."""

    angle_errors_deg: Array
    marker_errors: Array
    doubts: tuple[str, ...]
    notes: tuple[str, ...]


def judge_calibration(
    solution: Solution, nominal: Array | None, wanted: Array, tick: Tick
) -> Verdict:
    """Judge a solved bundle, given (J,) radians or None, and the views that were not excluded."""
    fit = solution.fit
    angle_errors, marker_errors = _standard_errors(fit, tick)
    angle_errors = np.hypot(angle_errors, np.degrees(solution.leeway))
    angle_errors = np.minimum(angle_errors, UNKNOWN_ANGLE_ERROR_DEG)
    weak = fit.placed & (angle_errors > WEAK_VIEW_DEG)
    doubts = _misfit(solution) or (_column if fit.held else _degeneracy)(solution, angle_errors)
    notes: list[str] = []
    if fit.held:
        notes.append(
            "The markers form a single column, which measures no angles. The angles are the "
            "stage's, the stage is taken as steady, and only the rest of the geometry is measured."
        )
    lost = []
    if (unplaced := wanted & ~fit.placed).any():
        lost.append(
            f"Too few markers fit in {name_views(np.flatnonzero(unplaced))}, so the geometry "
            "there is filled in from the neighbours. Add markers there or leave those views out."
        )
    if weak.any() and not doubts:
        lost.append(
            f"The markers fix the angle of {name_views(np.flatnonzero(weak))} only to worse than "
            f"{WEAK_VIEW_DEG:g}°. Add markers there or leave those views out."
        )
    (doubts if np.mean((weak | unplaced)[wanted]) > MAX_LOST_VIEWS else notes).extend(lost)
    if rejected := np.count_nonzero(fit.seen & (fit.weights == 0)):
        notes.append(f"Rejected {rejected} of {fit.seen.sum()} marker positions as outliers.")
    if len(strays := _stray_views(fit, nominal, angle_errors)):
        counts = np.count_nonzero(fit.weights[strays], axis=1)
        (doubts if (counts < MIN_MARKERS).any() else notes).append(
            f"The angle of {name_views(strays)} is out of step with the neighbours' by far more "
            "than its standard error. Unless the stage slipped there, check the markers or leave "
            "those views out."
        )
    if solution.model == "cone" != solution.supported:
        notes.append("The tracks show no clear perspective, so the source distance means little.")
    if solution.model == "leaning":
        notes.append("The axis is not perpendicular to the beam; see detector_angles_deg.")
    if nominal is not None:
        gap = angle_gap_deg(fit.bundle.angles[fit.placed], nominal[fit.placed])
        if gap > NOMINAL_NOTE_DEG:
            (doubts if gap > NOMINAL_DOUBT_DEG else notes).append(
                f"The angles differ from the nominal ones by {gap:.1f}° rms. Unless the stage "
                "slipped, check that those are in degrees and in the order of the views, and "
                "check the tracks."
            )
    return Verdict(angle_errors, marker_errors, tuple(doubts), tuple(notes))


def _standard_errors(fit: Adjustment, tick: Tick) -> tuple[Array, Array]:
    shared, own = fit.covariance
    # Student's t for a noise level that is itself estimated, then correlated residuals, which
    # do not average out over the views and so inflate the part that the views share.
    small_sample = max(fit.redundancy, 3) / (max(fit.redundancy, 3) - 2)
    correlation = correlation_factor(fit)
    variances = abs(own[:, ANGLE, ANGLE])
    alone = fit.own_covariance[:, ANGLE, ANGLE]
    variances = variances + (correlation - 1) * np.maximum(variances - alone, 0)
    errors = np.sqrt(small_sample * variances * _excess_across(fit))

    if fit.held:
        errors = np.full(len(errors), _stage_error(fit))
    else:
        poses, costs = rival_poses(fit, tick)
        jumps = abs(np.angle(np.exp(1j * (poses[..., ANGLE] - fit.bundle.angles))))
        errors = np.maximum(errors, (jumps * (costs < costs[0] + AMBIGUITY)).max(axis=0) / 2)
    errors = np.where(fit.placed, np.degrees(errors), np.inf)

    shares = fit.fitted / fit.fitted.sum()  # Errors are about the markers' centroid.
    by_axis = np.einsum("kala->akl", shared[:-N_RIG, :-N_RIG].reshape(len(shares), 3, -1, 3))
    with_centroid = by_axis @ shares
    centred = np.einsum("akk->ka", by_axis) - 2 * with_centroid.T + with_centroid @ shares
    marker_errors = np.sqrt(small_sample * correlation * abs(centred))
    return errors, marker_errors


def _stage_error(fit: Adjustment) -> float:
    """The rms error of held angles, radians, if it were behind all that a turn can explain."""
    columns = fit.bundle.linearised(fit.positions) * np.sqrt(fit.weights)[:, None, None]
    by_angle, residuals = columns[:, 3 + N_RIG + ANGLE], columns[:, -1]
    levers = (by_angle**2).sum(axis=(1, 2)) + np.finfo(float).eps
    explained = (by_angle * residuals).sum(axis=(1, 2)) ** 2 / levers
    return float(np.sqrt(explained.sum() / levers.sum()))


def _stray_views(fit: Adjustment, nominal: Array | None, errors_deg: Array) -> Array:
    """The views whose angle alone leaves the stage's, or an otherwise even sequence."""
    views = np.flatnonzero(fit.placed)
    angles = fit.bundle.angles[views]
    if nominal is None:
        gaps = np.degrees(angles - views * np.median(np.diff(angles) / np.diff(views)))
    else:
        gaps = np.degrees(angles - nominal[views])
    scatter = MAD_TO_SIGMA * np.median(abs(np.diff(gaps))) / np.sqrt(2)
    # Without the stage's angles, a long first or last step is as likely as a stray end view.
    around = median_filter(gaps, 3, mode="nearest" if nominal is None else "mirror")
    limits = np.maximum(STRAY_VIEW * np.hypot(scatter, errors_deg[views]), MIN_STRAY_DEG)
    return views[abs(gaps - around) > limits]


def _excess_across(fit: Adjustment) -> Array:
    """(J,) each view's variance across the axis over the overall one; 1 or more.

    Angles rest on that coordinate, which the specimen's edges disturb more than the other.
    """
    squares = (fit.weights * fit.residuals[:, 0] ** 2).sum(axis=1) / fit.noise**2
    spare = fit.weights.sum(axis=1) - fit.freedoms @ [1, 1, 0, 0.5, 0.5]
    spare = np.maximum(spare, 0) * max(1 - 2 * fit.seen.shape[1] / max(spare.sum(), 1), 0)
    overall = (POOLING + squares.sum()) / (POOLING + spare.sum())
    return np.maximum((POOLING * overall + squares) / (POOLING + spare), 1)


def _misfit(solution: Solution) -> list[str]:
    """Whether the model explains the tracks at all."""
    fit = solution.fit
    if solution.supported == "cone" != solution.model and solution.noise_ratio > WRONG_BEAM:
        return [
            f"A parallel beam leaves residuals {solution.noise_ratio:.1f} times those of a cone "
            "beam. Use beam='auto' or 'cone'."
        ]
    wrong = fit.seen & (fit.weights == 0) & ~(fit.harmless & fit.placed[:, None])
    outliers = wrong.sum() / fit.seen.sum()
    if fit.noise > MAX_NOISE * fit.extent or fit.bundle.views[:, ZOOM].std() > MAX_ZOOM:
        return [
            f"The tracks do not fit a rigid object turning about one axis: they miss by "
            f"{fit.misses[fit.seen].mean():.2g} px among markers only {2 * fit.extent:.3g} px "
            "across. Check the tracks, or use markers that are fixed and further apart."
        ]
    if outliers > MAX_OUTLIERS:
        return [
            f"{outliers:.0%} of the marker positions do not fit the rest. Check the tracks for "
            "swapped, false or moving markers."
        ]
    narrowly = wrong & (fit.misses < NEAR_MISS * fit.noise)
    near = narrowly[fit.seen & fit.placed[:, None]].mean()
    if near > MAX_NEAR_MISSES:
        return [
            f"{near:.0%} of the marker positions were rejected for narrowly missing, so the object "
            "deforms or the instrument does something that is not modelled. Look at the residuals, "
            "and leave out the markers or views that drift."
        ]
    return []


def _column(solution: Solution, errors_deg: Array) -> list[str]:
    """Whether a single column, at the stage's angles, determines the rest."""
    fit = solution.fit
    if fit.redundancy < MIN_REDUNDANCY or _arc_deg(fit) < MIN_COLUMN_ARC_DEG:
        return [
            f"The markers are collinear, and such a column needs many views over "
            f"{MIN_COLUMN_ARC_DEG:g}° or more. Scan a full turn, or add markers off their line."
        ]
    if (error := errors_deg[fit.placed].max()) > MAX_ANGLE_ERROR_DEG:
        return [
            f"The markers are collinear, and bear out the stage's angles only to {error:.2g}°. The "
            "stage is unsteady or the column is too near the axis. Add markers off their line."
        ]
    return []


def _arc_deg(fit: Adjustment) -> float:
    around = np.sort(np.degrees(fit.bundle.angles[fit.placed]) % 360)
    return float(360 - np.diff(around, append=around[0] + 360).max())


def _degeneracy(solution: Solution, errors_deg: Array) -> list[str]:
    """Whether tracks that the model explains also determine it."""
    fit = solution.fit
    markers = fit.bundle.markers[fit.fitted]
    if len(markers) < MIN_MARKERS or fit.redundancy < MIN_REDUNDANCY:
        return [
            f"Too few markers: {len(markers)} in {fit.placed.sum()} views leave too little to "
            f"check the answer by. Use {MIN_MARKERS} at the very least, and better 6 or more."
        ]
    doubts = []
    _, width, thickness = np.linalg.svd(markers - markers.mean(axis=0), compute_uv=False)
    # On a steady stage, perspective tells depth even in a plane.
    flat_will_do = solution.supported == "cone" and fit.view_widths[ACROSS] <= fit.noise
    if is_collinear(markers):
        doubts.append(
            "The markers are nearly collinear, which leaves the angles ill-determined. "
            "Add markers away from their line, or give the stage's angles."
        )
    elif thickness < MIN_THICKNESS * width and not flat_will_do:
        doubts.append(
            f"The markers are nearly coplanar (their layer is {thickness / width:.1%} as thick as "
            "it is wide), so a turn is hard to tell from a stretch. Add markers at other depths, "
            "or keep the stage's angles."
        )
    angles, errors_deg = fit.bundle.angles[fit.placed], errors_deg[fit.placed]
    error = np.sqrt(np.mean(np.sort(errors_deg)[: _sound_views(errors_deg)] ** 2))
    arc = _arc_deg(fit)
    if arc < MIN_ARC_DEG or (not doubts and arc < 90 and error > MAX_SCALE_ERROR * arc / 12**0.5):
        doubts.append(
            f"The arc is too short (about {arc:.0f}°) for these markers to separate depth from "
            "angle. Scan a wider range, or add markers."
        )
    if not doubts and error > MAX_ANGLE_ERROR_DEG:
        doubts.append(
            f"The angles are uncertain by {error:.2g}°, as the markers scatter by {fit.noise:.2g} "
            f"px and span only {2 * fit.extent:.3g} px. Use more markers, further from the axis "
            "and seen in more views."
        )
    sound = errors_deg <= WEAK_VIEW_DEG
    if not doubts:
        gaps = [angle_gap_deg(rival[fit.placed][sound], angles[sound]) for rival in solution.rivals]
        if solution.model == solution.supported and max(gaps, default=0) > max(5 * error, 1):
            doubts.append(
                f"Angles that differ by {max(gaps):.1f}° rms fit the tracks as well. Add markers "
                "at other depths, seen through more of the scan."
            )
    return doubts


def _sound_views(errors_deg: Array) -> int:
    """How many views count towards the overall error: all but a few weak ones, which are named."""
    weak = np.count_nonzero(errors_deg > WEAK_VIEW_DEG)
    return len(errors_deg) - min(int(weak), int(MAX_LOST_VIEWS * len(errors_deg)))
