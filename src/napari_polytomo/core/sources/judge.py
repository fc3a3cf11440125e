"""Standard errors and the verdict for fitted point sources."""

from dataclasses import replace

import numpy as np

from ..algebraic.judge import LEAST_NOISE
from ..base.arrays import Array
from ..base.errors import name_views
from ..base.least_squares import NormalEquations, damped
from ..base.residuals import excess_sigmas
from ..data.precision import judge_geometry
from ..data.rigid import POSE, standard_errors
from ..data.verdict import Verdict
from .model import SourceImages, Sources
from .poses import RIVAL_CHI_SQUARED
from .spots import detection_sigmas

STRAY_SHARE = 0.25  # Of the median source: anything fainter left over is not worth a word.
MIN_EXPLAINED = 0.7  # Of a view's spots, by energy. A view of another object reaches about 0.4.
MAX_STRAYS = 0.1  # Unexplained or missing spots, over all the spots.
SCATTER_SIGMAS = 3.0  # Spots that scatter this much more than the noise explains widen the errors.
MAX_SHIFT = 0.5  # In sigmas of the kernel: how far spots may lie from the model, beyond noise.
PARALLAX_SIGMAS = 8.0  # Beyond what noise gives two views from one direction.
MAX_BLUR = 0.2  # Sigma over the object's size; wider blobs can add up to any object.


def count_strays(data: SourceImages, model: Sources) -> tuple[Array, Array]:
    """Per view, how many spots are unexplained or missing, and the share that is explained."""
    counts, shares = [], []
    for view, image in enumerate(data.images):
        rest, amplitudes = data.leftover(model, view), model.gains[view] * model.amplitudes
        least = np.full(image.shape, STRAY_SHARE * np.median(amplitudes))
        rest = replace(rest, misfit=least)
        sigmas = detection_sigmas(data.size)
        strays = np.r_[rest.peaks(sigmas)[1], rest.peaks(sigmas, -1)[1]]
        strays = np.minimum(strays, amplitudes.max())  # One speck of dirt spoils no view.
        energy = amplitudes @ amplitudes
        # A view in which the model is lost in the noise explains nothing.
        visible = energy > (sigmas + 2) ** 2 * rest.noise**2
        counts.append(len(strays))
        shares.append(visible * energy / (energy + strays @ strays + 1e-300))
    return np.array(counts), np.array(shares)


def judge_sources(
    data: SourceImages, model: Sources, equations: NormalEquations, excess: Array, numbers: Array
) -> Verdict:
    """Judge a fit to the views that the user knows as `numbers`.

    `excess` is the χ² by which each view's second-best pose is worse.
    """
    count, views = len(model.points), len(numbers)
    gauge = np.zeros((1, len(equations.shared)))
    gauge[0, 3 * count : -1] = 1
    covariances, direction_errors = standard_errors(equations, model.points, gauge)
    variance = equations.cost / data.size
    scatter, information = _scatter(data, model)
    spare = 2 * count * views - (3 * count + POSE * views - 6)
    unexplained = 0.0
    if excess_sigmas(scatter / (variance + 1e-300), spare) > SCATTER_SIGMAS:
        unexplained = np.sqrt((scatter / spare - variance) / information)
        variance = scatter / spare

    # By the images, since a wrong model can be far deeper than the object.
    size = np.sqrt(3 * model.geometry.project(model.points).var(axis=1).mean())
    blur = np.sqrt(model.kernel.variance)
    judged = max(variance, (LEAST_NOISE * size) ** 2 * information)
    flat = _parallax(model) < (PARALLAX_SIGMAS + np.sqrt(count)) * np.sqrt(judged / information)
    strays, explained = count_strays(data, model)
    rivalled = excess < RIVAL_CHI_SQUARED * judged
    doubts: list[str] = []
    notes: list[str] = []
    if blur > MAX_BLUR * size:
        doubts.append(
            "The spots are nearly as wide as the object, so they are not point sources. Use "
            "shape='polyhedron' for a solid."
        )
    elif (
        strays.sum() > max(MAX_STRAYS * count * views, 1)
        or (strays > 0).mean() > 2 / 3
        or explained.min() < MIN_EXPLAINED
    ):
        doubts.append(
            f"{strays.sum()} spots are unexplained or missing, in "
            f"{name_views(numbers[(strays > 0) | (explained < MIN_EXPLAINED)])}. Check the number "
            "of sources, and that all views show one rigid set of steady points that do not lie "
            "in one plane."
        )
    elif unexplained > MAX_SHIFT * blur:
        doubts.append(
            f"The spots lie {unexplained:.2g} px further from the model than noise explains. "
            "Check that the object is rigid and that the beam is parallel."
        )
    elif flat:
        doubts.append(
            "The views do not fix the depth of the sources: the views are too few or too alike, or "
            "the sources lie in one plane. Add views from other directions."
        )
    elif rivalled.any():
        doubts.append(
            f"Another direction fits as well in {name_views(numbers[rivalled])}: the sources are "
            "symmetric, or lie nearly in one plane. Add a source that breaks the pattern."
        )
    else:
        errors = judged * covariances, np.sqrt(judged) * direction_errors
        doubts, notes = judge_geometry(model.points, model.rotations, *errors, numbers)
    if strays.any() and not doubts:
        notes.append(
            f"Ignored {strays.sum()} stray or missing spots, in {name_views(numbers[strays > 0])}."
        )
    if unexplained > LEAST_NOISE * size and not doubts:
        notes.append(
            f"The spots scatter by {unexplained:.2g} px more than even noise explains, as with "
            "photon noise or a wrong kernel. The standard errors allow for it."
        )
    return Verdict(variance * covariances, np.sqrt(variance) * direction_errors, doubts, notes)


def _parallax(model: Sources) -> float:
    """How much depth (px) every two of the three most different views show between them.

    Standard errors can miss its absence, since the fit turns noise into small tilts.
    """
    flat = (model.points - model.points.mean(axis=0)) @ model.rotations[:, :2].mT

    def against(view: int | np.integer) -> Array:
        pairs = np.concatenate(np.broadcast_arrays(flat[view], flat), axis=-1)
        return np.linalg.svd(pairs, compute_uv=False)[:, 2]

    first = against(against(0).argmax())
    return float(np.minimum(first, against(first.argmax())).max())


def _scatter(data: SourceImages, model: Sources) -> tuple[float, float]:
    """The χ² gained by letting every spot move on its own, and a coordinate's mean information."""
    scatter, information, count = 0.0, 0.0, len(model.points)
    for view in range(len(data.images)):
        products = data.products(model, view)
        for block, sign in ((slice(0, 3 * count), 1), (slice(2 * count, 3 * count), -1)):
            pull = products[block, -1]
            scatter += sign * pull @ np.linalg.solve(damped(products[block, block], 1e-9), pull)
        information += np.diag(products)[: 2 * count].mean() / len(data.images)
    return max(scatter, 0.0), information
