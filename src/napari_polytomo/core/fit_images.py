"""The image fit as a stage: checks, the fit for the kind of shape, and what was assumed."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from .base.blas import one_blas_thread
from .base.errors import PolytomoError, require_choice
from .base.progress import Progress, ProgressCallback
from .data.kernel import Kernel
from .data.rearrange import among_views, select_views
from .data.reconstruction import SHAPES, Reconstruction, require_vertex_count
from .data.remark import Remark
from .data.stack import MIN_VIEWS, as_stack
from .particles.choose import fit_solid
from .prepare.views import EXCLUDED, Views, prepare_views
from .search.poses import Poses
from .search.verdict import with_stage
from .sources.fit import fit_sources
from .sources.prepare import prepare_sources


def fit_images(
    stack: Any,
    *,
    start: Reconstruction | None = None,
    shape: str = "polyhedron",
    n_vertices: int | None = None,
    kernel: str | None = None,
    exclude_views: Iterable[int] = (),
    angles: str = "refine",
    progress: ProgressCallback | None = None,
) -> Reconstruction:
    """Fit a shape, every view's pose, gain and background to the images, and judge the result.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
    start
        A result for the same stack to start from, such as one from edited vertices. If it leads
        to a poor fit, or is not given, the fit finds starts of its own.
    shape : "polyhedron" or "points"
    n_vertices, kernel
        K, and "bspline:8" or "gaussian:1.5". Either is estimated when None.
    exclude_views
        Views to leave out, counted from 0. The result keeps their places.
    angles : "refine", "fixed" or "ignore"
        A `Stack`'s stage angles start the search and are a prior; are held; or are not used.
    progress
        Called with the fraction done and a message. Raise `Cancelled` in it to stop.

    Returns
    -------
    Reconstruction
        Check ``reliable`` and ``warnings``.

    Raises
    ------
    PolytomoError
        If the stack or an option cannot be used, or `start` is of another stack.

    Examples
    --------
    >>> scene = simulate(n_vertices=4, n_views=4, size=64, snr_db=30)
    >>> fit_images(scene.stack, start=scene.truth, n_vertices=4).reliable
    True
    """
    require_choice("shape", shape, SHAPES)
    require_vertex_count(n_vertices, shape)
    parsed = None if kernel is None else Kernel.parse(kernel)
    stack, report = as_stack(stack), Progress(progress)
    count, poses = stack.data.shape[0], Poses.of(stack, angles)
    if start is not None and (
        not isinstance(start, Reconstruction) or len(start.rotations) != count
    ):
        raise PolytomoError(
            f"start must be a Reconstruction of this stack's {count} views. Make one from the "
            "same stack, or leave it out."
        )
    preparing, fitting = report.part(0, 0.1), report.part(0.1, 1)
    with one_blas_thread() if shape == "polyhedron" else nullcontext():
        if shape == "points":
            views = prepare_sources(stack, preparing, exclude_views)
        else:
            views = prepare_views(stack, preparing, keep_cut=True, exclude=exclude_views)
        usable = start and select_views(start, views.indices)
        usable = usable if usable and len(usable.used_views) >= MIN_VIEWS else None
        options: dict[str, Any] = {"start": usable, "kernel": parsed, "progress": fitting}
        if shape == "points":
            fit = fit_sources(views, poses.select(views.indices), n_points=n_vertices, **options)
        else:
            fit = fit_solid(views, poses.select(views.indices), n_vertices=n_vertices, **options)
    if start is None and fit.tilts_deg is None:
        fit = fit.turned(fit.rotations[fit.used_views[0]])  # The first view looks along z.
    report(1, "Done")
    fit = replace(
        among_views(fit, views.indices, count),
        doubts=(*fit.doubts, *views.doubts),
        notes=(*views.problems, *views.notes, *fit.notes),
        assumptions=(*_assumptions(fit, views, n_vertices, kernel), *fit.assumptions),
        **stack.inherited,
    )
    return with_stage(fit, poses, count - len(views.rejected.get(EXCLUDED, ())))


def _assumptions(
    fit: Reconstruction, views: Views, n_vertices: int | None, kernel: str | None
) -> Iterator[Remark]:
    if n_vertices is None:
        what = f"{len(fit.vertices)} {'vertices' if fit.shape == 'polyhedron' else 'point sources'}"
        what = f"{len(fit.facets)} facets" if fit.exact_facets else what
        text = f"Estimated {what}: no further one stands out from the noise."
        yield Remark("count-estimated", text)
    if kernel is None or fit.kernel != str(Kernel.parse(kernel)):
        yield Remark("blur-estimated", f"Estimated the blur as {fit.kernel} (sigma in pixels).")
    if fit.tilts_deg is not None:
        text = "Took the views to be a tilt series about one axis, which is the 3D y axis."
        yield Remark("tilt-series", text)
    yield Remark(
        "contrast",
        f"Took the object to be {'bright' if views.scale > 0 else 'dark'} on a background of "
        f"{np.median(views.background[:, 0]):.4g}, with noise of "
        f"{np.median(views.noise) * abs(views.scale):.3g} and a gain of its own in each view.",
    )
