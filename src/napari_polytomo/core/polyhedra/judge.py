"""The verdict on a polyhedron fitted to its images."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import name_views
from ..base.residuals import excess_sigmas
from ..data.remark import Remark
from ..data.rigid import rigid_gauge
from ..search.verdict import GAVE_UP, Verdict, judge_geometry, judge_held
from .descent import MOST_ESTIMATED_VERTICES, Descent
from .model import Fit
from .starts import SAME_POSE_DEG, pose_gap_deg
from .symmetry import is_crystal, same_shape

# A false minimum shows in the coarsest coefficients, where χ² over all would drown it; a wrong
# kernel or a missing sliver shows in the finest.
SCALES = (64, 256, 1024)
OVERALL_SIGMAS, VIEW_SIGMAS = 4.5, 5.5
# In χ². Noise puts a wrong answer this far ahead in at most 2.3% and 0.1% of the closest calls.
AS_GOOD, NEARLY_AS_GOOD = 4.0, 10.0

ANOTHER_SHAPE = Remark(
    "alternative",
    "A different shape, seen from other directions, fits the images as well. Add views, or expose "
    "longer.",
)
EQUIVALENT = Remark(
    "symmetric",
    "The shape is symmetric within its errors, so each view has equivalent poses that give the "
    "same image. The shape is determined; each direction is one of its equivalents.",
)


def judge_polyhedron(
    descent: Descent, fit: Fit, others: list[Fit], indices: Array, found: bool
) -> tuple[Verdict, Array]:
    """Check the residual, the precision, and whether `others` or other poses fit as well.

    `indices` are the views' places in the stack, and `found` is whether the search ended on a
    clean fit. The vertices' (3K, 3K) covariance comes with the verdict.
    """
    model, misfit = fit.model, max(1.0, descent.misfit(fit))
    motions = rigid_gauge(model.vertices, model.vertices.size)
    covariance, errors = descent.poses.errors(fit.equations, model.rotations, motions, misfit)
    # How the object lies to a tilt axis is uncertain too, but that is no error of its shape.
    shape = np.eye(model.vertices.size) - np.linalg.pinv(motions) @ motions
    covariance = shape @ covariance[:-1, :-1] @ shape.T
    verdict = Verdict(np.einsum("kakb->kab", covariance.reshape(model.vertices.shape * 2)), errors)
    verdict.doubts += _judge_residual(descent, fit, indices)
    if descent.effort.cut_short or (verdict.doubts and not found):
        verdict.doubts.append(GAVE_UP)
    if descent.most_vertices is None and len(model.vertices) >= MOST_ESTIMATED_VERTICES:
        text = (
            f"The fit reached its limit of {MOST_ESTIMATED_VERTICES} vertices, so the object is "
            "rounded or has more. If it has more, give their number."
        )
        verdict.doubts.append(Remark("at-bound", text))
    if not verdict.doubts:
        verdict.doubts, verdict.notes = judge_geometry(
            model.vertices, model.rotations, verdict.vertex_covariances, errors, indices
        )
    if not verdict.doubts and not descent.one_axis:
        _judge_alternatives(verdict, descent, fit, others, indices)
    verdict.doubts += judge_held(descent.poses, fit.equations, model.rotations, errors, indices)
    return verdict, covariance


def _judge_residual(descent: Descent, fit: Fit, indices: Array) -> list[Remark]:
    for level in [*map(descent.at, SCALES), descent]:
        at_level = fit if level is descent else level.refine(fit.model, 0)
        costs = at_level.equations.costs
        # Parameters were fitted to all coefficients, so they take little from the coarse ones.
        freedom = (level.freedom(fit) + level.spectra.size) / 2
        wrong = excess_sigmas(costs, freedom) > VIEW_SIGMAS
        if wrong.any() or excess_sigmas(costs.sum(), freedom * len(costs)) > OVERALL_SIGMAS:
            where = name_views(indices[wrong]) if 0 < wrong.mean() < 1 else "all views"
            given = ["the number of vertices"] * (descent.most_vertices is not None)
            given += ["the kernel"] * descent.spectra.blur_known
            text = (
                f"The residual has structure in {where}, with up to {costs.max() / freedom:.1f} "
                "times the power of the noise. Check that each view shows the same single, convex, "
                "uniform object on a flat background, with grey levels in proportion to thickness "
                "(take −log of transmitted counts)"
            )
            ending = f", or leave {' and '.join(given)} to be estimated." if given else "."
            return [Remark("misfit", text + ending)]
    return []


def _judge_alternatives(
    verdict: Verdict, descent: Descent, fit: Fit, others: list[Fit], indices: Array
) -> None:
    for other in others:
        if (
            descent.advantage(fit, other) < NEARLY_AS_GOOD
            and pose_gap_deg(fit.model.rotations, other.model.rotations) > SAME_POSE_DEG
            and not same_shape(fit, other)
        ):
            verdict.doubts.append(ANOTHER_SHAPE)
            return
    if is_crystal(fit):
        verdict.notes.append(EQUIVALENT)
        return
    poses = descent.alternatives(fit)
    close = poses.penalties < AS_GOOD
    ambiguous = close.sum(axis=1) > 0
    cause = "the shape is too nearly symmetric for this noise. Expose longer to tell them apart."
    verdict.allow_for_alternatives(ambiguous, (poses.turns_deg * close).max(axis=1), indices, cause)
    second_best = (poses.penalties < NEARLY_AS_GOOD).any(axis=1) & ~ambiguous
    if second_best.any():
        text = (
            f"Another pose fits nearly as well in {name_views(indices[second_best])}, at odds of "
            "under 1 in 7. The shape hardly depends on the choice."
        )
        verdict.notes.append(Remark("alternative", text))
