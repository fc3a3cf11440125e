"""The errors of an alignment without markers, and the reasons to doubt it."""

import numpy as np
from scipy import linalg

from ..base.arrays import Array
from ..data.orient import judge_stage
from ..data.remark import Remark
from ..search.trend import SPAN_SPREAD
from ..search.verdict import LOOSE_DIRECTIONS_DEG, MOST_DROPPED
from .fit import CLOSED, SPAN_BIAS, Alignment
from .opposites import Axis
from .poses import ALONG, ANGLE

STEADY_PX = 0.12  # Rms, in the finest pixels that were compared.
STEADY_STEP, STEADY_DRIFT = np.radians([0.1, 0.5])  # Rms, from the stage's angles.
CLOSED_SPAN_BIAS = np.radians(2)
NARROW = np.radians(70)  # Over less, foreshortening is too slight to show the span well.
LOOSE_SPAN = 0.025  # The angles' mean error over their span, if that is 10% uncertain.
CHANCE = 1.5  # Times the standard errors.
MAX_EXCESS = 5.0  # Real series that align well reach 3.
LOOSE_AXIS_DEG = 1.0
LOOSE_SHIFTS = 0.01  # Of the frame.


def angle_errors(state: Alignment) -> Array:
    """Return (J,) standard errors in degrees, once the common offset is removed."""
    block = state.covariance[ANGLE:-1:3, ANGLE:-1:3]
    variances = block.diagonal() - 2 * block.mean(axis=0) + block.mean()
    if state.guided and not state.held:
        variances += stage_scatter(state) ** 2 * (state.smooth() ** 2).sum(axis=1)
    if not state.guided:
        span = np.ptp(state.poses.angles)
        share = SPAN_BIAS if state.shows_span else SPAN_SPREAD
        share *= max(1, (NARROW / span) ** 2)
        bias = CLOSED_SPAN_BIAS if span > CLOSED else share * span
        if state.stage is not None:
            bias = min(bias, abs(span - np.ptp(state.stage)))
        variances += (bias * (state.poses.angles - state.poses.angles.mean()) / span) ** 2
    return np.degrees(np.sqrt(abs(variances) + (state.wander - np.mean(state.wander)) ** 2))


def stage_scatter(state: Alignment) -> float:
    """Return the rms radians by which the angles leave the stage's, or even steps."""
    angles, numbers = state.poses.angles, state.numbers
    even = np.polyval(np.polyfit(numbers, angles, 1), numbers)
    gaps = angles - (even if state.stage is None else state.stage)
    return float(np.diff(gaps).std() / np.sqrt(2))


def steady_axis(state: Alignment) -> tuple[Axis, bool]:
    """Return the axis of a steady stage, and whether the poses call for no more."""
    offset, scatter, errors = _departures(state)
    is_steady = scatter < max(STEADY_PX * state.views.binning, min(CHANCE * errors, 1))
    drift = np.inf if state.stage is None else np.std(state.poses.angles - state.stage)
    is_steady &= stage_scatter(state) < STEADY_STEP and drift < STEADY_DRIFT
    return Axis(np.degrees(state.poses.axis), offset), bool(is_steady)


def judge_alignment(state: Alignment, offered: int) -> tuple[list[Remark], list[Remark]]:
    """Return the doubts and the notes on an alignment that was `offered` so many views."""
    doubts, errors = list(state.doubts), angle_errors(state)
    notes: list[Remark] = []
    if state.stage is not None:
        gaps = np.degrees(state.poses.angles - state.stage)
        more, notes, _ = judge_stage(gaps - np.median(gaps), errors, state.numbers)
        doubts += more
    if state.excess > MAX_EXCESS:
        text = (
            "No one specimen explains the views at any alignment. Check the angles, give a cone "
            "beam's source distance, and look for a specimen that changed during the scan."
        )
        doubts.append(Remark("misfit", text))
    span = np.inf if state.guided else np.degrees(np.ptp(state.poses.angles))
    if errors.mean() > min(LOOSE_DIRECTIONS_DEG, LOOSE_SPAN * span):
        text = (
            f"The angles are uncertain by {errors.mean():.1f}° on average, because the images "
            "hardly show how far the specimen turned. Give the stage's angles, or check them."
        )
        doubts.append(Remark("loose-angles", text))
    if state.has_other_axis or np.degrees(np.sqrt(state.covariance[-1, -1])) > LOOSE_AXIS_DEG:
        text = "The images do not settle the direction of the tilt axis. Check it against the"
        text += " instrument's record, and give that as axis_deg."
        doubts.append(Remark("loose-axis", text))
    if (spread := _departures(state)[2]) > LOOSE_SHIFTS * max(state.views.frame):
        text = f"The views' shifts are uncertain by {spread:.1f} px. Add markers, or expose longer."
        doubts.append(Remark("loose-shifts", text))
    if (dropped := offered - len(state.numbers)) > MOST_DROPPED * offered:
        text = f"{dropped} of {offered} views did not fit, which is too many to trust the rest."
        doubts.append(Remark("views-dropped", f"{text} If they are bad, leave them out yourself."))
    return doubts, notes


def _departures(state: Alignment) -> tuple[float, float, float]:
    """Return the best steady offset, the rms px of the shifts from it, and their rms error."""
    poses, count = state.poses, len(state.numbers)
    steady: Array = np.zeros((count, 2, 4))
    steady[:, 0, :3] = np.c_[np.ones(count), np.cos(poses.angles), np.sin(poses.angles)]
    steady[:, ALONG, 3] = 1
    steady, shifts = steady.reshape(-1, 4), (poses.shifts @ poses.turn).ravel()
    offset, rest = np.linalg.lstsq(steady, shifts)[0][0], linalg.null_space(steady.T)
    own = np.flatnonzero(np.arange(3 * count) % 3 != ANGLE)
    variance = np.trace(rest.T @ state.covariance[np.ix_(own, own)] @ rest)
    return offset, float(np.linalg.norm(shifts @ rest)) / count**0.5, np.sqrt(abs(variance) / count)
