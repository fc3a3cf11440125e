"""Standard errors and the verdict for fitted point sources."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..algebraic.judge import LEAST_NOISE
from ..base.arrays import Array
from ..base.errors import name_views
from ..data.ball import overlaps
from ..data.remark import Remark
from ..data.rigid import rigid_gauge
from ..search.verdict import RIVAL_CHI_SQUARED, Verdict, judge_geometry
from .leftover import detection_sigmas, spot_boxes
from .model import Fit, SourceImages, Sources
from .scatter import scatter_of
from .view import frame_of

STRAY_SHARE = 0.25  # Of the median source: anything fainter left over is not worth a word.
FLICKER = 0.5  # Of its own height: diffraction and focus change a real spot by this much.
MIN_EXPLAINED = 0.7  # Of a view's spots, by energy. A view of another object reaches about 0.4.
REFIT_SLACK = 0.05  # What the last refit may take from a view that was kept.
MAX_STRAYS = 0.1  # Unexplained or missing spots, over all the spots.
MAX_SHIFT = 0.5  # In sigmas of the kernel: how far spots may lie from the model, beyond noise.
PARALLAX_SIGMAS = 8.0  # Beyond what noise gives two views from one direction.
MAX_BLUR = 0.2  # Sigma over the object's size; wider blobs can add up to any object...
APART_SIGMAS = 3.5  # ...unless they lie this far apart. Balls that touch are at 4.5.
STRAY_VIEWS = 2 / 3  # Of the views: what is left over in more of them is a source, not dirt.
SYMMETRIC = (
    "the sources are symmetric, or lie nearly in one plane. Add a source that breaks the pattern."
)


def count_strays(data: SourceImages, model: Sources) -> tuple[Array, Array]:
    """Per view, how many spots are unexplained or missing, and the share that is explained."""
    counts, shares = [], []
    for view, image in enumerate(data.images):
        rest = data.leftover(spots := model.spots(view), view)
        amplitudes = spots.heights
        least = np.full(image.shape, STRAY_SHARE * np.median(amplitudes))
        for box, height in zip(spot_boxes(frame_of(image), spots, 1), amplitudes, strict=True):
            np.maximum(least[box], FLICKER * height, out=least[box])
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
    data: SourceImages, fit: Fit, others: Sources, excess: Array, numbers: Array
) -> Verdict:
    """Judge a fit to the views that the user knows as `numbers`.

    `excess` is the χ² by which each view's second-best pose, in `others`, is worse.
    """
    model, equations = fit
    count, views = len(model.points), len(numbers)
    variance, _, information = scatter_of(data, fit)
    unexplained = np.sqrt((variance - equations.cost / data.size) / information)

    # By the images, since a wrong model can be far deeper than the object.
    size = np.sqrt(3 * model.geometry.project(model.points).var(axis=1).mean())
    blur = model.look.sigma
    apart = np.median(KDTree(model.points).query(model.points, 2)[0][:, 1]) > APART_SIGMAS * blur
    judged = max(variance, (LEAST_NOISE * size) ** 2 * information)
    flat = _parallax(model) < (PARALLAX_SIGMAS + np.sqrt(count)) * np.sqrt(judged / information)
    strays, explained = count_strays(data, model)
    gauge = np.r_[rigid_gauge(model.points, 4 * count), [np.arange(4 * count) >= 3 * count]]
    shared, turns = data.poses_of(model).errors(equations, model.rotations, gauge, judged)
    covariances = np.einsum(
        "kakb->kab", shared[: 3 * count, : 3 * count].reshape(count, 3, count, 3)
    )
    verdict = Verdict(covariances * variance / judged, turns * np.sqrt(variance / judged))
    doubts, notes = verdict.doubts, verdict.notes
    if (blur > MAX_BLUR * size and not apart) or overlaps(model.points, model.radii).any():
        doubts.append(
            Remark(
                "not-points",
                "The spots are nearly as wide as the object, so they are not point sources. Use "
                "shape='polyhedron' for a solid.",
            )
        )
    elif (
        strays.sum() > max(MAX_STRAYS * count * views, 1)
        or (strays > 0).mean() > STRAY_VIEWS
        or explained.min() < MIN_EXPLAINED - REFIT_SLACK
    ):
        doubts.append(
            Remark(
                "misfit",
                f"{strays.sum()} spots are unexplained or missing, in "
                f"{name_views(numbers[(strays > 0) | (explained < MIN_EXPLAINED)])}. Check the "
                "number of sources, and that all views show one rigid set of steady points that do "
                "not lie in one plane.",
            )
        )
    elif unexplained > MAX_SHIFT * blur:
        doubts.append(
            Remark(
                "misfit",
                f"The spots lie {unexplained:.2g} px further from the model than noise explains. "
                "Check that the object is rigid, and give a cone beam's source distance.",
            )
        )
    elif flat:
        doubts.append(
            Remark(
                "loose-depth",
                "The views do not fix the depth of the sources: the views are too few or too "
                "alike, or the sources lie in one plane. Add views from other directions.",
            )
        )
    else:
        doubts[:], notes[:] = judge_geometry(
            model.points, model.rotations, covariances, turns, numbers
        )
        cosines = np.einsum("ji,ji->j", model.rotations[:, 2], others.rotations[:, 2]).clip(-1, 1)
        turns = np.degrees(np.arccos(cosines))
        verdict.allow_for_rivals(excess < RIVAL_CHI_SQUARED, turns, numbers, SYMMETRIC)
    if strays.any() and not doubts:
        notes.append(
            Remark(
                "points-left-out",
                f"Ignored {strays.sum()} stray or missing spots, in "
                f"{name_views(numbers[strays > 0])}.",
            )
        )
    if unexplained > LEAST_NOISE * size and not doubts:
        notes.append(
            Remark(
                "extra-scatter",
                f"The spots scatter by {unexplained:.2g} px more than even noise explains, as with "
                "photon noise, a wrong kernel or sources that move. The standard errors allow for "
                "it.",
            )
        )
    return verdict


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
