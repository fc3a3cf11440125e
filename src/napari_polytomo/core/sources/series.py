"""Whether the views of point sources form a tilt series, and the fit about one axis if so."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.residuals import excess_sigmas
from ..data.axis import nearest_series, series_rotations
from .judge import MIN_EXPLAINED, count_strays
from .model import Fit, SourceImages, Sources
from .poses import other_poses, with_poses
from .scatter import LEAST_VARIANCE, scatter_of

MIN_SERIES = 4  # Views. Three lie near one axis too often by chance.
NEAR_AXIS_DEG = 12.0  # The typical free view of a series is nearer, unless it is of no use.
# Free views may gain this many times what noise gives them: no stage turns about a perfect axis.
WOBBLE = 2.0
CHANCE_SIGMAS = 3.5  # Noise alone frees the views of about one series in 4000.


def on_one_axis(data: SourceImages, fit: Fit) -> Fit:
    """The fit about one axis, if that is as good as this one with free views."""
    if fit[0].series or len(data.images) < MIN_SERIES or data.budget.spent:
        return fit
    if (model := _on_axis(fit[0])) is None:
        return fit
    tied = data.refine(model, iterations=5, poses_only=True)
    others, excess = other_poses(data, tied)
    tied = data.refine(with_poses(tied[0], others, excess < 0))
    if not _holds(data, tied, fit, count_strays(data, fit[0])[1] >= MIN_EXPLAINED):
        return fit
    return tied


def tested_series(data: SourceImages, fit: Fit) -> Fit:
    """A series as it is, or with its views set free if they then fit clearly better."""
    if not fit[0].series:
        return fit
    free = data.refine(replace(fit[0], series=False), iterations=2)
    return fit if _holds(data, fit, free, np.ones(len(data.images), bool)) else data.refine(free[0])


def _holds(data: SourceImages, tied: Fit, free: Fit, views: Array) -> bool:
    gain = (tied[1].costs - free[1].costs)[views].sum()
    freedom = max(2 * int(views.sum()) - 3, 1)
    if gain <= 0:
        return True
    chi_squared = gain / max(scatter_of(data, free).of_places, LEAST_VARIANCE)
    return bool(
        chi_squared < WOBBLE * freedom or excess_sigmas(chi_squared, freedom) < CHANCE_SIGMAS
    )


def _on_axis(model: Sources) -> Sources | None:
    """With each view at the nearest tilt about the axis of most; None if they have no such axis."""
    near = np.arange(len(model.rotations))
    for _ in range(4):
        series = nearest_series(model.rotations[near])
        upright = (
            series_rotations(series.roll_deg, np.zeros(1)).mT @ model.rotations @ series.turn.T
        )
        sines, cosines = upright[:, 0, 2] - upright[:, 2, 0], upright[:, 0, 0] + upright[:, 2, 2]
        rotations = series_rotations(series.roll_deg, np.degrees(np.arctan2(sines, cosines)))
        misses = Rotation.from_matrix(model.rotations @ series.turn.T @ rotations.mT).magnitude()
        near = np.argsort(misses, kind="stable")[: max(len(misses) * 3 // 5, MIN_SERIES)]
    if np.degrees(misses[near].max()) > NEAR_AXIS_DEG:
        return None
    return replace(model, points=model.points @ series.turn.T, rotations=rotations, series=True)
