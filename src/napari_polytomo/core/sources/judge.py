"""Standard errors and the verdict for fitted point sources."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..algebraic.factorisation import LEAST_NOISE, LOOSE_DEPTH
from ..base.arrays import Array
from ..base.errors import name_views
from ..base.least_squares import damped
from ..base.residuals import excess_sigmas
from ..data.ball import overlaps
from ..data.remark import Remark
from ..data.rigid import POSE, rigid_gauge
from ..search.verdict import AS_LIKELY_CHI_SQUARED, Verdict, judge_geometry
from .model import Fit, SourceImages, Sources
from .order import angles_between
from .residual import detection_sigmas, spot_boxes
from .view import frame_of

SCATTER_SIGMAS = 3.0  # Spots that scatter this much more than the noise explains widen the errors.
LEAST_VARIANCE = 1e-6  # Of the weights: what rounding leaves in noiseless views decides nothing.
OUTLIER_SHARE = 0.25  # Of the median source: anything fainter left over is not worth a word.
FLICKER = 0.5  # Of its own height: diffraction and focus change a real spot by this much.
MIN_EXPLAINED = 0.7  # Of a view's spots, by energy. A view of another object reaches about 0.4.
REFIT_SLACK = 0.05  # What the last refit may take from a view that was kept.
MAX_OUTLIERS = 0.1  # Unexplained or missing spots, over all the spots.
MAX_SHIFT = 0.5  # In sigmas of the kernel: how far spots may lie from the model, beyond noise.
PARALLAX_SIGMAS = 8.0  # Beyond what noise gives two views from one direction.
MAX_BLUR = 0.2  # Sigma over the object's size; wider blobs can add up to any object...
APART_SIGMAS = 3.5  # ...unless they lie this far apart. Balls that touch are at 4.5.
OUTLIER_VIEWS = 2 / 3  # Of the views: what is left over in more of them is a source, not dirt.
NOT_POINTS = Remark(
    "not-points",
    "The spots are nearly as wide as the object, so they are not point sources. Use "
    "shape='polyhedron' for a solid.",
)
SYMMETRIC = (
    "the sources are symmetric, or lie nearly in one plane. Add a source that breaks the pattern."
)


class Scatter(NamedTuple):
    """The χ² that one free number gains by chance, which is 1 for white noise of known size.

    Attributes
    ----------
    of_places
        For a spot's coordinate.
    of_poses
        For a choice between poses, which the spots' changing brightness sways too.
    information
        The mean χ² of moving a spot by a pixel.
    """

    of_places: float
    of_poses: float
    information: float


def scatter_of(data: SourceImages, fit: Fit) -> Scatter:
    """Measure the scatter by what is gained if every spot moves, and shines, on its own."""
    model, count, views = fit.model, len(fit.model.points), len(data.images)
    gains, information = np.zeros(2), 0.0
    for view in range(views):
        products = data.products(model, view)
        gains += free_gains(products, 2 * count, count)
        information += np.diag(products)[: 2 * count].mean() / views
    variance = fit.cost / data.size
    poses = 3 * views - 3 if model.series else POSE * views - 6
    places = chance_gain(gains[0], max((2 * views - 3) * count - poses, 1), variance)
    lights = chance_gain(gains[1], max((count - 1) * (views - 1), 1), variance)
    return Scatter(places, max(places, lights, LEAST_VARIANCE), information)


def free_gains(products: Array, coordinates: int, count: int) -> tuple[float, float]:
    """Return the χ² that a view gains by freeing its spots' places, and first their amplitudes.

    The columns of `products` start with those two groups and end with the residual.
    """

    def gain(block: slice) -> float:
        pull = products[block, -1]
        return float(pull @ np.linalg.solve(damped(products[block, block], 1e-9), pull))

    lights = gain(slice(coordinates, coordinates + count))
    return gain(slice(coordinates + count)) - lights, lights


def chance_gain(gain: float, numbers: int, variance: float) -> float:
    """Return the gain for each of so many free numbers, or `variance` if that explains it."""
    beyond = excess_sigmas(max(gain, 0) / (variance + 1e-300), numbers) > SCATTER_SIGMAS
    return gain / numbers if beyond else variance


def count_outliers(data: SourceImages, model: Sources) -> tuple[Array, Array]:
    """Return each view's number of unexplained or missing spots, and its explained share."""
    counts, shares = [], []
    for view, image in enumerate(data.images):
        rest = data.residual(spots := model.spots(view), view)
        amplitudes = spots.heights
        least = np.full(image.shape, OUTLIER_SHARE * np.median(amplitudes))
        for box, height in zip(spot_boxes(frame_of(image), spots, 1), amplitudes, strict=True):
            np.maximum(least[box], FLICKER * height, out=least[box])
        rest = replace(rest, misfit=least)
        sigmas = detection_sigmas(data.size)
        outliers = np.r_[rest.peaks(sigmas)[1], rest.peaks(sigmas, -1)[1]]
        outliers = np.minimum(outliers, amplitudes.max())  # One speck of dirt spoils no view.
        energy = amplitudes @ amplitudes
        # A view in which the model is lost in the noise explains nothing.
        visible = energy > (sigmas + 2) ** 2 * rest.noise**2
        counts.append(len(outliers))
        shares.append(visible * energy / (energy + outliers @ outliers + 1e-300))
    return np.array(counts), np.array(shares)


def judge_sources(
    data: SourceImages, fit: Fit, others: Sources, excess: Array, numbers: Array
) -> Verdict:
    """Judge a fit to the views that the user knows as `numbers`.

    `excess` is the χ² by which each view's second-best pose, in `others`, is worse.
    """
    model, equations = fit.model, fit.equations
    count, views = len(model.points), len(numbers)
    variance, _, information = scatter_of(data, fit)
    unexplained = np.sqrt((variance - fit.cost / data.size) / information)

    # By the images, since a wrong model can be far deeper than the object.
    size = np.sqrt(3 * model.geometry.project(model.points).var(axis=1).mean())
    blur = model.psf.sigma
    apart = np.median(KDTree(model.points).query(model.points, 2)[0][:, 1]) > APART_SIGMAS * blur
    judged = max(variance, (LEAST_NOISE * size) ** 2 * information)
    flat = _parallax(model) < (PARALLAX_SIGMAS + np.sqrt(count)) * np.sqrt(judged / information)
    outliers, explained = count_outliers(data, model)
    gauge = np.r_[rigid_gauge(model.points, 4 * count), [np.arange(4 * count) >= 3 * count]]
    shared, errors = data.poses_of(model).errors(equations, model.rotations, gauge, judged)
    covariances = np.einsum("kakb->kab", shared[: 3 * count, : 3 * count].reshape((count, 3) * 2))
    verdict = Verdict(covariances * variance / judged, errors * np.sqrt(variance / judged))
    doubts, notes = verdict.doubts, verdict.notes
    if (blur > MAX_BLUR * size and not apart) or overlaps(model.points, model.radii).any():
        doubts.append(NOT_POINTS)
    elif (
        outliers.sum() > max(MAX_OUTLIERS * count * views, 1)
        or (outliers > 0).mean() > OUTLIER_VIEWS
        or explained.min() < MIN_EXPLAINED - REFIT_SLACK
    ):
        where = name_views(numbers[(outliers > 0) | (explained < MIN_EXPLAINED)])
        text = (
            f"{outliers.sum()} spots are unexplained or missing, in {where}. Check the number of "
            "sources, and that all views show one rigid set of steady points that do not lie in "
            "one plane."
        )
        doubts.append(Remark("misfit", text))
    elif unexplained > MAX_SHIFT * blur:
        text = (
            f"The spots lie {unexplained:.2g} px further from the model than noise explains. Check "
            "that the object is rigid, and give a cone beam's source distance."
        )
        doubts.append(Remark("misfit", text))
    elif flat:
        doubts.append(LOOSE_DEPTH)
    else:
        doubts[:], notes[:] = judge_geometry(
            model.points, model.rotations, covariances, errors, numbers
        )
        turns = np.degrees(angles_between(model.rotations[:, 2], others.rotations[:, 2]))
        verdict.allow_for_alternatives(excess < AS_LIKELY_CHI_SQUARED, turns, numbers, SYMMETRIC)
    if outliers.any() and not doubts:
        where = name_views(numbers[outliers > 0])
        text = f"Ignored {outliers.sum()} extra or missing spots, in {where}."
        notes.append(Remark("points-left-out", text))
    if unexplained > LEAST_NOISE * size and not doubts:
        text = (
            f"The spots scatter by {unexplained:.2g} px more than even noise explains, as with "
            "photon noise, a wrong kernel or sources that move. The standard errors allow for it."
        )
        notes.append(Remark("extra-scatter", text))
    return verdict


def _parallax(model: Sources) -> float:
    """Return how much depth (px) every two of the three most different views show between them.

    Standard errors can miss its absence, since the fit turns noise into small tilts.
    """
    flat = (model.points - model.points.mean(axis=0)) @ model.rotations[:, :2].mT

    def against(view: int | np.integer) -> Array:
        pairs = np.concatenate(np.broadcast_arrays(flat[view], flat), axis=-1)
        return np.linalg.svd(pairs, compute_uv=False)[:, 2]

    first = against(against(0).argmax())
    return float(np.minimum(first, against(first.argmax())).max())
