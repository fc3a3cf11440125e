"""`reconstruct`: the stages chained."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .algebraic.vote import pair_and_factorise
from .base.arrays import Array
from .base.errors import PolytomoError, require_choice
from .base.progress import Progress, ProgressCallback
from .data.kernel import Kernel
from .data.points import Detections
from .data.reconstruction import Reconstruction
from .data.stack import as_stack
from .find_vertices import find_vertices
from .fit_images import fit_images
from .prepare.views import excluded_mask
from .search.poses import Poses
from .search.verdict import shortfall_doubts, with_stage

METHODS = ("auto", "analytic", "moments")


def reconstruct(
    stack: Any,
    *,
    shape: str = "polyhedron",
    n_vertices: int | None = None,
    kernel: str | None = None,
    method: str = "auto",
    exclude_views: Iterable[int] = (),
    angles: str = "refine",
    progress: ProgressCallback | None = None,
) -> Reconstruction:
    """Recover a convex polyhedron or point sources, and every view's direction and shift.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        Three or more parallel projections, each showing the whole object. A `Stack`'s stage
        angles orient the result, as `orient` does, and are a doubt if the images disagree.
    shape : "polyhedron" or "points"
    n_vertices
        K; estimated when None.
    kernel
        The blur, as "bspline:8" (a degree) or "gaussian:1.5" (sigma, px); estimated when None.
    method : "auto", "analytic" or "moments"
        "auto" is the best there is: the fit to the images. The others are the paper's sections
        IV and III alone; "moments" is exact, but only on noiseless, exactly integrated samples.
    exclude_views
        Views to leave out, counted from 0. The result keeps their places.
    angles : "refine", "fixed" or "ignore"
        A `Stack`'s stage angles start the search and are a prior; are held; or are not used.
    progress
        Called with the fraction done and a message. Raise `Cancelled` in it to stop.

    Returns
    -------
    Reconstruction
        Up to a rotation and a mirror image. Check ``reliable`` and ``warnings``.

    Raises
    ------
    PolytomoError
        If the stack or an option cannot be used, or no object is seen.

    References
    ----------
    R. Wang, F. G. Bossema, T. Blu and P. L. Dragotti, "Reconstructing classes of 3D FRI signals
    from sampled tomographic projections at unknown angles".

    Examples
    --------
    >>> result = reconstruct(simulate("cube", size=96, snr_db=20).stack)
    >>> len(result.vertices), len(result.facets), result.reliable
    (8, 6, True)
    """
    require_choice("method", method, METHODS)
    stack = as_stack(stack)
    options: dict[str, Any] = {"shape": shape, "n_vertices": n_vertices, "kernel": kernel}
    if method == "auto":
        return fit_images(
            stack, **options, exclude_views=exclude_views, angles=angles, progress=progress
        )
    report, poses = Progress(progress), Poses.of(stack, angles)
    if poses.held:
        raise PolytomoError(
            f"The method {method!r} measures every angle. Hold them with method='auto'."
        )
    excluded = excluded_mask(exclude_views, stack.data.shape[0])
    wanted = stack
    if excluded.any():
        kept = np.array([stack.data[j] for j in np.flatnonzero(~excluded)])
        wanted = replace(stack, data=kept, angles_deg=None)
    detections = find_vertices(wanted, **options, method=method, progress=report.part(0, 0.6))
    detections = _with_empty_views(detections, excluded)
    result = pair_and_factorise(detections, shape, report.part(0.6, 1))
    result = replace(
        result,
        doubts=(*result.doubts, *shortfall_doubts(len(result.vertices), n_vertices, "vertices")),
        method=method,
        kernel=None if kernel is None else str(Kernel.parse(kernel)),
        **stack.inherited,
    )
    return with_stage(result, poses, int((~excluded).sum()))


def _with_empty_views(detections: Detections, empty: Array) -> Detections:
    def spread(values: tuple[Array, ...]) -> tuple[Array, ...]:
        found = iter(values)
        return tuple(values[0][:0] if skip else next(found) for skip in empty)

    amplitudes = detections.amplitudes and spread(detections.amplitudes)
    return replace(detections, positions=spread(detections.positions), amplitudes=amplitudes)
