"""Other accounts of the same sources, each kept if it fits better: a cone, an axis, a blur."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.residuals import excess_sigmas
from ..data.axis import nearest_series, series_rotations, series_tilts
from ..data.blur import similar_splines
from ..search.verdict import AS_LIKELY_CHI_SQUARED
from .judge import LEAST_VARIANCE, MIN_EXPLAINED, count_outliers, scatter_of
from .model import Fit, SourceImages, Sources
from .poses import with_best_poses
from .psf import NUMBER_PENALTY, RESOLVED_SIGMA, as_balls, as_points
from .starts import CAPTURE
from .view import PointSpread

# An unrecorded cone must leave under this share of the spots' scatter, or it only stands in for
# sources that move or flicker.
EXPLAINS = 0.4
MIN_SERIES = 4  # Views. Three lie near one axis too often by chance.
NEAR_AXIS_DEG = 12.0  # The typical free view of a series is nearer, unless it is of no use.
# Free views may gain this many times what noise gives them: no stage turns about a perfect axis.
WOBBLE = 2.0
CHANCE_SIGMAS = 3.5  # Noise alone frees the views of about one series in 4000.


def in_a_cone(data: SourceImages, fit: Fit) -> Fit:
    """Return the fit in a cone beam if the spots call for one, and otherwise `fit`."""
    known, variance = data.poses.source_distance, fit.cost / data.size
    scatter = scatter_of(data, fit).of_places
    if scatter <= variance and not known:
        return fit
    smooth, wide = data.smoothed(replace(fit.model, free_cone=True), CAPTURE)
    trial = data.refine(replace(smooth.refine(wide, iterations=8).model, psf=fit.model.psf))
    if known:
        cone = float(np.copysign(1 / known, trial.model.cone))
        trial = data.refine(replace(trial.model, cone=cone, free_cone=False))
    gains = trial.cost < fit.cost - AS_LIKELY_CHI_SQUARED * variance
    explains = known or scatter_of(data, trial).of_places < max(EXPLAINS * scatter, variance)
    return trial if gains and explains else fit


def on_one_axis(data: SourceImages, fit: Fit) -> Fit:
    """Return the fit about one axis, if that is as good as this one with free views."""
    if fit.model.series or len(data.images) < MIN_SERIES or data.budget.spent:
        return fit
    if (model := _on_axis(fit.model)) is None:
        return fit
    tied = with_best_poses(data, data.refine(model, iterations=5, poses_only=True))
    explained = count_outliers(data, fit.model)[1] >= MIN_EXPLAINED
    return tied if _holds(data, tied, fit, explained) else fit


def tested_series(data: SourceImages, fit: Fit) -> Fit:
    """Return a series as it is, or with its views set free if they then fit clearly better."""
    if not fit.model.series:
        return fit
    free = data.refine(replace(fit.model, series=False), iterations=2)
    return (
        fit if _holds(data, fit, free, np.ones(len(data.images), bool)) else data.refine(free.model)
    )


def _holds(data: SourceImages, tied: Fit, free: Fit, views: Array) -> bool:
    gain = (tied.equations.costs - free.equations.costs)[views].sum()
    freedom = max(2 * int(views.sum()) - 3, 1)
    if gain <= 0:
        return True
    chi_squared = gain / max(scatter_of(data, free).of_places, LEAST_VARIANCE)
    return bool(
        chi_squared < WOBBLE * freedom or excess_sigmas(chi_squared, freedom) < CHANCE_SIGMAS
    )


def _on_axis(model: Sources) -> Sources | None:
    """Put each view at the nearest tilt about the axis of most; return None if there is none."""
    near = np.arange(len(model.rotations))
    for _ in range(4):
        series = nearest_series(model.rotations[near])
        turned = model.rotations @ series.turn.T
        rotations = series_rotations(series.axis_deg, series_tilts(turned))
        misses = Rotation.from_matrix(turned @ rotations.mT).magnitude()
        near = np.argsort(misses, kind="stable")[: max(len(misses) * 3 // 5, MIN_SERIES)]
    if np.degrees(misses[near].max()) > NEAR_AXIS_DEG:
        return None
    return replace(model, points=model.points @ series.turn.T, rotations=rotations, series=True)


def with_another_psf(data: SourceImages, fit: Fit) -> Fit:
    """Return the fit with balls for points or the reverse, or with a B-spline, if that gains."""
    model, psf, count = fit.model, fit.model.psf, len(fit.model.points)
    if not psf.free_blur or data.budget.spent:
        return fit
    variance = fit.cost / data.size
    sizes = (AS_LIKELY_CHI_SQUARED + NUMBER_PENALTY * count / 4) * variance

    def under(other: PointSpread, iterations: int = 20) -> Fit:
        trial = replace(model, psf=other, radii=np.full(count, other.radius))
        return data.refine(trial, iterations=iterations)

    options = [(fit.cost, fit)]
    if psf.radius:
        options.append(((points := under(as_points(psf))).cost - sizes, points))
    elif psf.sigma > RESOLVED_SIGMA:
        options.append(((balls := under(as_balls(psf))).cost + sizes, balls))
    for spline in [] if psf.radius else similar_splines(psf.kernel):
        tried = under(replace(psf, kernel=spline, free_blur=False), iterations=1)
        options.append((tried.cost + AS_LIKELY_CHI_SQUARED * variance, tried))
    best = min(options, key=lambda option: option[0])[1]
    return fit if best is fit else data.refine(best.model)
