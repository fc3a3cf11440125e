"""A calibration's standard errors, widened for what the fit assumes, and whether to trust it."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from ...base.arrays import Array
from ...base.errors import name_views
from ...base.progress import Tick
from ...data.axis import tilt_gap_deg, wrapped
from ...data.calibration import UNKNOWN_ANGLE_ERROR_DEG, scanned_arc
from ...data.remark import Remark
from ...prepare.noise import robust_sigma
from .adjust import Adjustment
from .model import ACROSS, ANGLE, N_RIG, ZOOM
from .solve import MIN_THICKNESS, Solution, correlation_factor, is_collinear
from .views import candidate_poses

AMBIGUITY = 9.0  # In −2 log likelihood: a second pose within three standard deviations.
POOLING = 8.0  # How many of a view's own residuals weigh as much as the whole scan's level.
SHARES_ACROSS = np.array([1, 1, 0, 0.5, 0.5])  # Of each view parameter, fitted across the axis.

MIN_MARKERS = 4  # Three always lie in a plane, and a wrong one among them cannot be noticed.
MIN_REDUNDANCY = 8  # Fewer spare measurements say too little about the noise.
MIN_ARC_DEG = 20.0  # Depth and angle trade off, and only the arc's curvature separates them.
SHORT_ARC_DEG = 90.0  # Over more, the common scale of the angles is never the weak point.
MIN_COLUMN_ARC_DEG = 120.0  # Less does not show where a column's circle has its centre.
MAX_SCALE_ERROR = 0.03  # Of the angles' spread; past it the linearised errors are not valid.
MAX_ANGLE_ERROR_DEG = 0.5  # Root mean square, so that a reliable angle is within about a degree.
WEAK_VIEW_DEG = 2.0  # A view known no better than this would be as well off at the stage's angle.
MAX_LOST_VIEWS = 0.1  # Fraction that may be excluded or weak.
MAX_OUTLIERS = 0.2  # Fraction; past it the fit may have picked the wrong majority.
# A false or swapped marker misses by far. Many that only just miss mean that the model is wrong.
NEAR_MISS, MAX_NEAR_MISSES = 20.0, 0.05  # Times the noise; fraction.
JUMP, MIN_JUMP_DEG = 6.0, 0.5  # Times a view's error and the stage's scatter. Less blurs nothing.
OTHER_ERRORS, MIN_OTHER_DEG = 5.0, 1.0  # Another start must differ by both to be another answer.
MAX_NOISE = 0.05  # Of the markers' extent.
MAX_ZOOM = 0.1  # Spread of the views' magnifications; more is hiding a misfit.
WRONG_BEAM = 1.2  # Factor on the noise.
MAX_STAGE_GAP_DEG = 2.0  # Sound stages err by less; root mean square.
MAX_SLIP = 0.25  # Of the angles' spread. Angles in another unit or order differ by more.
SURE_DEG = 0.2  # Markers that fix the angles this well, rms, overrule the stage.


def standard_errors(solution: Solution, tick: Tick) -> tuple[Array, Array]:
    """Return those of the (J,) angles in degrees, and of the (K, 3) markers."""
    fit = solution.fit
    shared, own = fit.covariance
    # Student's t for a noise level that is itself estimated, then correlated residuals, which
    # do not average out over the views and so inflate the part that the views share.
    small_sample = max(fit.redundancy, 3) / (max(fit.redundancy, 3) - 2)
    correlation = correlation_factor(fit)
    if fit.pinned:
        errors = np.full(len(own), _stage_error(fit))
    else:
        variances, alone = abs(own[:, ANGLE, ANGLE]), fit.own_covariance[:, ANGLE, ANGLE]
        variances += (correlation - 1) * np.maximum(variances - alone, 0)
        errors = np.degrees(np.sqrt(small_sample * variances * _excess_across(fit)))
        poses, costs = candidate_poses(fit, tick)
        jumps = abs(wrapped(np.degrees(poses[..., ANGLE] - fit.bundle.angles)))
        errors = np.maximum(errors, (jumps * (costs < costs[0] + AMBIGUITY)).max(axis=0) / 2)
    errors = np.where(fit.placed, np.hypot(errors, np.degrees(solution.leeway)), np.inf)

    shares = fit.fitted / fit.fitted.sum()  # Errors are about the markers' centroid.
    by_axis = np.einsum("kala->akl", shared[:-N_RIG, :-N_RIG].reshape(len(shares), 3, -1, 3))
    with_centroid = by_axis @ shares
    centred = np.einsum("akk->ka", by_axis) - 2 * with_centroid.T + with_centroid @ shares
    marker_errors = np.sqrt(small_sample * correlation * abs(centred))
    return np.minimum(errors, UNKNOWN_ANGLE_ERROR_DEG), marker_errors


def _stage_error(fit: Adjustment) -> float:
    """Return the rms degrees by which fixed angles err, if they cause all that a turn explains."""
    # Rejected positions count too, since wrong angles make outliers.
    columns = fit.bundle.linearised(fit.positions) * (fit.seen & fit.fitted)[:, None, None]
    by_angle, residuals = columns[:, 3 + N_RIG + ANGLE], columns[:, -1]
    levers = (by_angle**2).sum(axis=(1, 2)) + np.finfo(float).eps
    turns = (by_angle * residuals).sum(axis=(1, 2)) / levers
    return float(np.degrees(robust_sigma(turns[fit.placed])))


def _excess_across(fit: Adjustment) -> Array:
    """Return (J,) each view's variance across the axis over the overall one; 1 or more.

    Angles rest on that coordinate, which the specimen's edges disturb more than the other.
    """
    squares = (fit.weights * fit.residuals[:, 0] ** 2).sum(axis=1) / fit.noise**2
    spare = fit.weights.sum(axis=1) - fit.freedoms @ SHARES_ACROSS
    spare = np.maximum(spare, 0) * max(1 - 2 * fit.seen.shape[1] / max(spare.sum(), 1), 0)
    overall = (POOLING + squares.sum()) / (POOLING + spare.sum())
    return np.maximum((POOLING * overall + squares) / (POOLING + spare), 1)


def judge_calibration(
    solution: Solution, errors_deg: Array, nominal_deg: Array | None, wanted: Array
) -> tuple[list[Remark], list[Remark]]:
    """Return the doubts and the notes on a fit of the (J,) `wanted` views."""
    fit, notes = solution.fit, []
    placed, weak = fit.placed, fit.placed & (errors_deg > WEAK_VIEW_DEG)
    # The overall error spares a few weak views, which are named.
    spared = min(weak.sum(), int(MAX_LOST_VIEWS * placed.sum()))
    error = float(np.sqrt(np.mean(np.sort(errors_deg[placed])[: placed.sum() - spared] ** 2)))
    doubts = _misfit(solution)
    if fit.pinned:  # A misfit is then likelier the angles' fault than the tracks'.
        doubts = _fixed_angles(fit, error) + doubts
    elif not doubts:
        doubts = list(_degeneracy(solution, error)) or _uncertainty(solution, error, placed & ~weak)
    if fit.steady:
        text = (
            "The markers form a single column, which measures no angles. The angles are the "
            "stage's, the stage is taken as steady, and only the rest of the geometry is measured."
        )
        notes.append(Remark("marker-column", text))

    unplaced, names_weak = wanted & ~placed, weak.any() and not doubts and not fit.pinned
    lost = doubts if np.mean((weak | unplaced)[wanted]) > MAX_LOST_VIEWS else notes
    remedy = "Add markers there or leave those views out."
    if unplaced.any():
        text = f"Too few markers fit in {name_views(np.flatnonzero(unplaced))}, so the geometry"
        lost.append(Remark("views-dropped", f"{text} there is the neighbours'. {remedy}"))
    if names_weak:
        text = f"The markers fix the angle of {name_views(np.flatnonzero(weak))} only to worse than"
        lost.append(Remark("loose-angles", f"{text} {WEAK_VIEW_DEG:g}°. {remedy}"))
    if rejected := np.count_nonzero(fit.seen & (fit.weights == 0)):
        text = f"Rejected {rejected} of {fit.seen.sum()} marker positions as outliers."
        notes.append(Remark("outliers", text))
    if len(jumps := _jumps(fit, nominal_deg, errors_deg)):
        text = (
            f"The angle of {name_views(jumps)} is out of step with the neighbours' by far more "
            "than its standard error. Unless the stage slipped there, check the markers or leave "
            "those views out."
        )
        is_sure = np.count_nonzero(fit.weights[jumps], axis=1).min() >= MIN_MARKERS
        (notes if is_sure else doubts).append(Remark("out-of-step", text))
    if fit.model == "cone" != solution.supported:
        text = "The tracks show no clear perspective, so the source distance means little."
        notes.append(Remark("faint-cone", text))
    if fit.model == "leaning":
        text = "The axis is not perpendicular to the beam; see detector_angles_deg."
        notes.append(Remark("leaning-axis", text))

    angles = np.degrees(fit.bundle.angles[placed])
    gap = 0.0 if nominal_deg is None else tilt_gap_deg(angles, nominal_deg[placed])
    text = f"The angles differ from the nominal ones by {gap:.1f}° rms."
    if MAX_STAGE_GAP_DEG < gap < MAX_SLIP * angles.std() and error < SURE_DEG and not doubts:
        text += f" The markers fix them to {error:.2g}°, so it is the stage that slipped."
        notes.append(Remark("stage-slipped", text))
    elif gap > MAX_STAGE_GAP_DEG:
        text += (
            " Check that those are in degrees and in the order of the views, and check the tracks. "
            "If the stage slipped, use angles='ignore'."
        )
        doubts.append(Remark("stage-disagrees", text))
    return doubts, notes


def _jumps(fit: Adjustment, nominal_deg: Array | None, errors_deg: Array) -> Array:
    """Return the views whose angle alone leaves the stage's, or an otherwise even sequence."""
    views = np.flatnonzero(fit.placed)
    angles = np.degrees(fit.bundle.angles[views])
    even = views * np.median(np.diff(angles) / np.diff(views))
    gaps = angles - (even if nominal_deg is None else nominal_deg[views])
    scatter = robust_sigma(np.diff(gaps)) / np.sqrt(2)
    # Without the stage's angles, a long first or last step is as likely as a jump of an end view.
    around = median_filter(gaps, 3, mode="nearest" if nominal_deg is None else "mirror")
    limits = np.maximum(JUMP * np.hypot(scatter, errors_deg[views]), MIN_JUMP_DEG)
    return views[abs(gaps - around) > limits]


def _misfit(solution: Solution) -> list[Remark]:
    """Return a doubt unless the model explains the tracks."""
    fit = solution.fit
    wrong = fit.seen & (fit.weights == 0) & ~(fit.harmless & fit.placed[:, None])
    narrowly = wrong & (fit.misses < NEAR_MISS * fit.noise)
    if solution.supported == "cone" != fit.model and solution.noise_ratio > WRONG_BEAM:
        text = f"A parallel beam leaves residuals {solution.noise_ratio:.1f} times those of a cone"
        return [Remark("wrong-beam", f"{text} beam. Use beam='auto' or 'cone'.")]
    if fit.noise > MAX_NOISE * fit.extent or fit.bundle.views[:, ZOOM].std() > MAX_ZOOM:
        text = (
            "The tracks do not fit a rigid object turning about one axis: they miss by "
            f"{fit.misses[fit.seen].mean():.2g} px among markers only {2 * fit.extent:.3g} px "
            "across. Check the tracks, or use markers that are fixed and further apart."
        )
    elif (share := wrong[fit.seen].mean()) > MAX_OUTLIERS:
        text = (
            f"{share:.0%} of the marker positions do not fit the rest. Check the tracks for "
            "swapped, false or moving markers."
        )
    elif (share := narrowly[fit.seen & fit.placed[:, None]].mean()) > MAX_NEAR_MISSES:
        text = (
            f"{share:.0%} of the marker positions were rejected for narrowly missing, so the "
            "object deforms or the instrument does something that is not modelled. Look at the "
            "residuals, and leave out the markers or views that drift."
        )
    else:
        return []
    return [Remark("misfit", text)]


def _fixed_angles(fit: Adjustment, error_deg: float) -> list[Remark]:
    """Return a doubt unless the tracks bear out the stage's angles and determine the rest."""
    if fit.redundancy < MIN_REDUNDANCY:
        return [_too_few(fit)]
    if fit.steady and np.degrees(scanned_arc(fit.bundle.angles[fit.placed])) < MIN_COLUMN_ARC_DEG:
        text = (
            f"The markers are collinear, and such a column needs {MIN_COLUMN_ARC_DEG:g}° or more."
        )
        return [Remark("collinear", f"{text} Scan a full turn, or add markers off their line.")]
    if fit.steady and error_deg > MAX_ANGLE_ERROR_DEG:
        text = (
            f"The markers are collinear, and bear out the stage's angles only to {error_deg:.2g}°. "
            "The stage is unsteady or the column is too near the axis. Add markers off their line."
        )
        return [Remark("collinear", text)]
    text = f"The markers put the stage's angles off by about {error_deg:.1f}° rms."
    doubt = Remark("stage-disagrees", f"{text} Use angles='refine' to have them measured.")
    return [doubt] if error_deg > MAX_STAGE_GAP_DEG else []


def _too_few(fit: Adjustment) -> Remark:
    return Remark(
        "few-markers",
        f"Too few markers: {fit.fitted.sum()} in {fit.placed.sum()} views leave too little to "
        f"check the answer by. Use {MIN_MARKERS} at the very least, and better 6 or more.",
    )


def _degeneracy(solution: Solution, error_deg: float) -> Iterator[Remark]:
    """Yield what keeps these markers and views from determining the angles."""
    fit = solution.fit
    markers = fit.bundle.markers[fit.fitted]
    if len(markers) < MIN_MARKERS or fit.redundancy < MIN_REDUNDANCY:
        yield _too_few(fit)
        return
    _, width, thickness = np.linalg.svd(markers - markers.mean(axis=0), compute_uv=False)
    # On a steady stage, perspective tells depth even in a plane.
    flat_will_do = solution.supported == "cone" and fit.view_widths[ACROSS] <= fit.noise
    arc = np.degrees(scanned_arc(fit.bundle.angles[fit.placed]))
    is_short = arc < MIN_ARC_DEG
    if is_collinear(markers):
        text = "The markers are nearly collinear, which leaves the angles ill-determined."
        yield Remark("collinear", f"{text} Add markers off their line, or give the stage's angles.")
    elif thickness < MIN_THICKNESS * width and not flat_will_do:
        yield Remark(
            "coplanar",
            f"The markers are nearly coplanar (their layer is {thickness / width:.1%} as thick as "
            "it is wide), so a turn is hard to tell from a stretch. Add markers at other depths, "
            "or keep the stage's angles with angles='fixed'.",
        )
    elif arc < SHORT_ARC_DEG:  # Even steps spread by the arc over √12.
        is_short |= error_deg > MAX_SCALE_ERROR * arc / np.sqrt(12)
    if is_short:
        text = f"The arc is too short (about {arc:.0f}°) for these markers to separate depth from"
        yield Remark("short-arc", f"{text} angle. Scan a wider range, or add markers.")


def _uncertainty(solution: Solution, error_deg: float, sound: Array) -> list[Remark]:
    """Return a doubt if the angles are loose, or if those of the `sound` views could be others."""
    fit = solution.fit
    if error_deg > MAX_ANGLE_ERROR_DEG:
        text = (
            f"The angles are uncertain by {error_deg:.2g}°, as the markers scatter by "
            f"{fit.noise:.2g} px and span only {2 * fit.extent:.3g} px. Use more markers, further "
            "from the axis and seen in more views."
        )
        return [Remark("loose-angles", text)]
    angles, *others = np.degrees([fit.bundle.angles, *solution.alternatives])[:, sound]
    gap = max((tilt_gap_deg(other, angles) for other in others), default=0)
    if fit.model != solution.supported or gap <= max(OTHER_ERRORS * error_deg, MIN_OTHER_DEG):
        return []
    text = f"Angles that differ by {gap:.1f}° rms fit the tracks as well. Add markers at other"
    return [Remark("alternative", f"{text} depths, seen through more of the scan.")]
