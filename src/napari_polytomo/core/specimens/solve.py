"""Calibration without markers: from the stage's angles alone, or from the images."""

import numpy as np

from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.calibration import FIXED_ANGLES, UNKNOWN_ANGLE_ERROR_DEG, Calibration
from ..data.remark import Remark
from .opposites import Axis, find_axis
from .series import Series

MIN_LIKENESS = 0.35  # The correlation of neighbouring views that show one specimen.
MIN_MATCH = 0.8  # That of opposite views, as a share of it.
NOTHING_SHARED = (
    "Neighbouring views have nothing in common: they show only noise, or different specimens. "
    "Check that this is one tilt series, and that its angles are in the views' order."
)


def from_stage(series: Series, progress: Progress) -> Calibration:
    """Trust the stage's angles and its steadiness, and measure only where the axis is."""
    angles = series.stage_deg
    if angles is None:
        raise PolytomoError(
            "There are no markers and no stage angles to go by. Give the angles, or use "
            "using='images'."
        )
    axis, doubts = find_axis(series, progress), []
    if axis is None:
        axis = Axis(series.axis_deg or 0.0, 0.0, 1.0, 1.0)
        text = "No two views are half a turn apart, so the axis was taken to be in the middle."
        doubts.append(Remark("axis-assumed", text))
    if axis.neighbours < MIN_LIKENESS:
        raise PolytomoError(NOTHING_SHARED)
    if axis.match < MIN_MATCH * axis.neighbours:
        text = (
            "Views half a turn apart do not mirror each other about any axis. Check the angles; "
            "if the specimen moved, use using='images'."
        )
        doubts.append(Remark("misfit", text))
    turn = np.radians(axis.angle_deg)
    shifts = np.tile(axis.offset * np.array([np.cos(turn), np.sin(turn)]), (len(angles), 1))
    errors = np.where(np.isin(np.arange(len(angles)), series.views), 0, UNKNOWN_ANGLE_ERROR_DEG)
    steady = Remark(
        "steady-stage",
        f"The stage was taken as steady. Its axis passes {abs(axis.offset):.1f} px from the image "
        f"centre, at {axis.angle_deg:.2f}°.",
    )
    geometry = series.geometry(angles, axis.angle_deg, shifts)
    return series.calibration(
        angles, errors, geometry, series.views, doubts, [], [steady, FIXED_ANGLES]
    )
