"""Whether a calibration can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ...base.arrays import Array
from ...base.errors import name_views
from ...base.progress import Tick
from ...data.calibration import UNKNOWN_ANGLE_ERROR_DEG, scanned_arc
from ...data.remark import Remark
from ...prepare.noise import MAD_TO_SIGMA
from .adjust import Adjustment
from .errors import standard_errors
from .model import ACROSS, ZOOM
from .solve import MIN_THICKNESS, Solution, angle_gap_deg, is_collinear

MIN_MARKERS = 4  # Three always lie in a plane, and a wrong one among them cannot be noticed.
MIN_REDUNDANCY = 8  # Fewer spare measurements say too little about the noise.
MIN_ARC_DEG = 20.0  # Depth and angle trade off, and only the arc's curvature separates them.
SHORT_ARC_DEG = 90.0  # Over more, the common scale of the angles is never the weak point.
MAX_SCALE_ERROR = 0.03  # Of the angles' spread; past it the linearised errors are not valid.
MAX_ANGLE_ERROR_DEG = 0.5  # Root mean square, so that a reliable angle is within about a degree.
WEAK_VIEW_DEG = 2.0  # A view known no better than this would be as well off at the stage's angle.
MAX_LOST_VIEWS = 0.1  # Fraction that may be excluded or weak.
MAX_OUTLIERS = 0.2  # Fraction; past it the fit may have picked the wrong majority.
# A false or swapped marker misses by far. Many that only just miss mean that the model is wrong.
NEAR_MISS, MAX_NEAR_MISSES = 20.0, 0.05  # Times the noise; fraction.
STRAY_VIEW = 6.0  # Times its error and the stage's scatter together.
MIN_STRAY_DEG = 0.5  # A smaller slip blurs nothing, however sure it is.
RIVAL_ERRORS, MIN_RIVAL_DEG = 5.0, 1.0  # Another start must differ by both to be another answer.
MIN_COLUMN_ARC_DEG = 120.0  # Less does not show where a column's circle has its centre.
MAX_NOISE = 0.05  # Of the markers' extent.
MAX_ZOOM = 0.1  # Spread of the views' magnifications; more is hiding a misfit.
WRONG_BEAM = 1.2  # Factor on the noise.
MAX_STAGE_GAP_DEG = 2.0  # Stages err by less; root mean square.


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
    angle_errors, marker_errors = standard_errors(fit, tick)
    angle_errors = np.hypot(angle_errors, np.degrees(solution.leeway))
    angle_errors = np.minimum(angle_errors, UNKNOWN_ANGLE_ERROR_DEG)
    weak = fit.placed & (angle_errors > WEAK_VIEW_DEG)
    if fit.pinned and not fit.held:  # A misfit is then likelier the angles' fault than the tracks'.
        doubts = _held_angles(solution, angle_errors) + _misfit(solution)
    else:
        doubts = _misfit(solution) or (_column if fit.held else _degeneracy)(solution, angle_errors)
    notes: list[str] = []
    if fit.held:
        notes.append(
            Remark(
                "marker-column",
                "The markers form a single column, which measures no angles. The angles are the "
                "stage's, the stage is taken as steady, and only the rest of the geometry is "
                "measured.",
            )
        )
    lost: list[str] = []
    if (unplaced := wanted & ~fit.placed).any():
        lost.append(
            Remark(
                "views-dropped",
                f"Too few markers fit in {name_views(np.flatnonzero(unplaced))}, so the geometry "
                "there is filled in from the neighbours. Add markers there or leave those views "
                "out.",
            )
        )
    if weak.any() and not doubts and not fit.pinned:
        lost.append(
            Remark(
                "loose-angles",
                f"The markers fix the angle of {name_views(np.flatnonzero(weak))} only to worse "
                f"than {WEAK_VIEW_DEG:g}°. Add markers there or leave those views out.",
            )
        )
    (doubts if np.mean((weak | unplaced)[wanted]) > MAX_LOST_VIEWS else notes).extend(lost)
    if rejected := np.count_nonzero(fit.seen & (fit.weights == 0)):
        notes.append(
            Remark(
                "outliers", f"Rejected {rejected} of {fit.seen.sum()} marker positions as outliers."
            )
        )
    if len(strays := _stray_views(fit, nominal, angle_errors)):
        counts = np.count_nonzero(fit.weights[strays], axis=1)
        (doubts if (counts < MIN_MARKERS).any() else notes).append(
            Remark(
                "out-of-step",
                f"The angle of {name_views(strays)} is out of step with the neighbours' by far "
                "more than its standard error. Unless the stage slipped there, check the markers "
                "or leave those views out.",
            )
        )
    if solution.model == "cone" != solution.supported:
        notes.append(
            Remark(
                "faint-cone",
                "The tracks show no clear perspective, so the source distance means little.",
            )
        )
    if solution.model == "leaning":
        notes.append(
            Remark(
                "leaning-axis",
                "The axis is not perpendicular to the beam; see detector_angles_deg.",
            )
        )
    if nominal is not None:
        gap = angle_gap_deg(fit.bundle.angles[fit.placed], nominal[fit.placed])
        if gap > MAX_STAGE_GAP_DEG:
            doubts.append(
                Remark(
                    "stage-disagrees",
                    f"The angles differ from the nominal ones by {gap:.1f}° rms. Check that those "
                    "are in degrees and in the order of the views, and check the tracks. If the "
                    "stage slipped, use angles='ignore'.",
                )
            )
    return Verdict(angle_errors, marker_errors, tuple(doubts), tuple(notes))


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


def _misfit(solution: Solution) -> list[str]:
    """Whether the model explains the tracks at all."""
    fit = solution.fit
    if solution.supported == "cone" != solution.model and solution.noise_ratio > WRONG_BEAM:
        return [
            Remark(
                "wrong-beam",
                f"A parallel beam leaves residuals {solution.noise_ratio:.1f} times those of a "
                "cone beam. Use beam='auto' or 'cone'.",
            )
        ]
    wrong = fit.seen & (fit.weights == 0) & ~(fit.harmless & fit.placed[:, None])
    outliers = wrong.sum() / fit.seen.sum()
    if fit.noise > MAX_NOISE * fit.extent or fit.bundle.views[:, ZOOM].std() > MAX_ZOOM:
        return [
            Remark(
                "misfit",
                f"The tracks do not fit a rigid object turning about one axis: they miss by "
                f"{fit.misses[fit.seen].mean():.2g} px among markers only {2 * fit.extent:.3g} px "
                "across. Check the tracks, or use markers that are fixed and further apart.",
            )
        ]
    if outliers > MAX_OUTLIERS:
        return [
            Remark(
                "misfit",
                f"{outliers:.0%} of the marker positions do not fit the rest. Check the tracks for "
                "swapped, false or moving markers.",
            )
        ]
    narrowly = wrong & (fit.misses < NEAR_MISS * fit.noise)
    near = narrowly[fit.seen & fit.placed[:, None]].mean()
    if near > MAX_NEAR_MISSES:
        return [
            Remark(
                "misfit",
                f"{near:.0%} of the marker positions were rejected for narrowly missing, so the "
                "object deforms or the instrument does something that is not modelled. Look at "
                "the residuals, and leave out the markers or views that drift.",
            )
        ]
    return []


def _column(solution: Solution, errors_deg: Array) -> list[str]:
    """Whether a single column, at the stage's angles, determines the rest."""
    fit = solution.fit
    arc = np.degrees(scanned_arc(fit.bundle.angles[fit.placed]))
    if fit.redundancy < MIN_REDUNDANCY or arc < MIN_COLUMN_ARC_DEG:
        return [
            Remark(
                "collinear",
                "The markers are collinear, and such a column needs many views over "
                f"{MIN_COLUMN_ARC_DEG:g}° or more. Scan a full turn, or add markers off their "
                "line.",
            )
        ]
    if (error := errors_deg[fit.placed].max()) > MAX_ANGLE_ERROR_DEG:
        return [
            Remark(
                "collinear",
                "The markers are collinear, and bear out the stage's angles only to "
                f"{error:.2g}°. The stage is unsteady or the column is too near the axis. Add "
                "markers off their line.",
            )
        ]
    return []


def _held_angles(solution: Solution, errors_deg: Array) -> list[str]:
    """Whether the tracks bear out the angles that they were held to."""
    fit = solution.fit
    if fit.redundancy < MIN_REDUNDANCY:
        return _too_few(fit)
    if (error := errors_deg[fit.placed].max()) > MAX_STAGE_GAP_DEG:
        return [
            Remark(
                "stage-disagrees",
                f"The markers put the stage's angles off by about {error:.1f}° rms. Use "
                "angles='refine' to have them measured.",
            )
        ]
    return []


def _too_few(fit: Adjustment) -> list[str]:
    return [
        Remark(
            "few-markers",
            f"Too few markers: {fit.fitted.sum()} in {fit.placed.sum()} views leave too little to "
            f"check the answer by. Use {MIN_MARKERS} at the very least, and better 6 or more.",
        )
    ]


def _degeneracy(solution: Solution, errors_deg: Array) -> list[str]:
    """Whether tracks that the model explains also determine it."""
    fit = solution.fit
    markers = fit.bundle.markers[fit.fitted]
    if len(markers) < MIN_MARKERS or fit.redundancy < MIN_REDUNDANCY:
        return _too_few(fit)
    doubts: list[str] = []
    _, width, thickness = np.linalg.svd(markers - markers.mean(axis=0), compute_uv=False)
    # On a steady stage, perspective tells depth even in a plane.
    flat_will_do = solution.supported == "cone" and fit.view_widths[ACROSS] <= fit.noise
    if is_collinear(markers):
        doubts.append(
            Remark(
                "collinear",
                "The markers are nearly collinear, which leaves the angles ill-determined. "
                "Add markers away from their line, or give the stage's angles.",
            )
        )
    elif thickness < MIN_THICKNESS * width and not flat_will_do:
        doubts.append(
            Remark(
                "coplanar",
                f"The markers are nearly coplanar (their layer is {thickness / width:.1%} as "
                "thick as it is wide), so a turn is hard to tell from a stretch. Add markers at "
                "other depths, or keep the stage's angles with angles='fixed'.",
            )
        )
    angles, errors_deg = fit.bundle.angles[fit.placed], errors_deg[fit.placed]
    error = np.sqrt(np.mean(np.sort(errors_deg)[: _sound_views(errors_deg)] ** 2))
    arc = np.degrees(scanned_arc(angles))
    spread = arc / np.sqrt(12)  # Of even steps.
    is_loose = arc < SHORT_ARC_DEG and error > MAX_SCALE_ERROR * spread
    if arc < MIN_ARC_DEG or (is_loose and not doubts):
        doubts.append(
            Remark(
                "short-arc",
                f"The arc is too short (about {arc:.0f}°) for these markers to separate depth from "
                "angle. Scan a wider range, or add markers.",
            )
        )
    if not doubts and error > MAX_ANGLE_ERROR_DEG:
        doubts.append(
            Remark(
                "loose-angles",
                f"The angles are uncertain by {error:.2g}°, as the markers scatter by "
                f"{fit.noise:.2g} px and span only {2 * fit.extent:.3g} px. Use more markers, "
                "further from the axis and seen in more views.",
            )
        )
    sound = errors_deg <= WEAK_VIEW_DEG
    if not doubts:
        gaps = [angle_gap_deg(rival[fit.placed][sound], angles[sound]) for rival in solution.rivals]
        limit = max(RIVAL_ERRORS * error, MIN_RIVAL_DEG)
        if solution.model == solution.supported and max(gaps, default=0) > limit:
            doubts.append(
                Remark(
                    "alternative",
                    f"Angles that differ by {max(gaps):.1f}° rms fit the tracks as well. Add "
                    "markers at other depths, seen through more of the scan.",
                )
            )
    return doubts


def _sound_views(errors_deg: Array) -> int:
    """How many views count towards the overall error: all but a few weak ones, which are named."""
    weak = np.count_nonzero(errors_deg > WEAK_VIEW_DEG)
    return len(errors_deg) - min(int(weak), int(MAX_LOST_VIEWS * len(errors_deg)))
