"""The image fit as a stage: checks, the fit for the kind of shape, and what was assumed."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .base.arrays import Array
from .base.errors import PolytomoError, require_choice
from .base.progress import Progress, ProgressCallback
from .data.kernel import Kernel
from .data.reconstruction import PER_VIEW, SHAPES, Reconstruction, require_vertex_count
from .data.stack import MIN_VIEWS, as_stack
from .polyhedra.fit import fit_polyhedron
from .prepare.views import Views, prepare_views
from .sources.fit import fit_sources


def fit_images(
    stack: Any,
    *,
    start: Reconstruction | None = None,
    shape: str = "polyhedron",
    n_vertices: int | None = None,
    kernel: str | None = None,
    exclude_views: Iterable[int] = (),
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
    progress
        Called with the fraction done and a message. Raise `Cancelled` in it to stop.
    """
    require_choice("shape", shape, SHAPES)
    require_vertex_count(n_vertices, shape)
    parsed = None if kernel is None else Kernel.parse(kernel)
    stack, report = as_stack(stack), Progress(progress)
    count = stack.data.shape[0]
    if start is not None and (
        not isinstance(start, Reconstruction) or len(start.rotations) != count
    ):
        raise PolytomoError(
            f"start must be a Reconstruction of this stack's {count} views. Make one from the "
            "same stack, or leave it out."
        )
    views = prepare_views(
        stack, report.part(0, 0.1), shape=shape, keep_cut=shape == "points", exclude=exclude_views
    )
    usable, fitting = _on_usable_views(start, views), report.part(0.1, 1)
    if shape == "points":
        fit = fit_sources(views, start=usable, n_points=n_vertices, kernel=parsed, progress=fitting)
    else:
        # The matrices are small: threads inside BLAS would only wait for each other.
        with threadpool_limits(1, "blas"):
            fit = fit_polyhedron(
                views, start=usable, n_vertices=n_vertices, kernel=parsed, progress=fitting
            )
    report(1, "Done")
    return replace(
        _on_all_views(fit if start is not None else _facing_first_view(fit), views, count),
        notes=(*views.problems, *views.notes, *fit.notes),
        assumptions=(*_assumptions(fit, views, n_vertices, kernel), *fit.assumptions),
        pixel_size=stack.pixel_size,
        pixel_unit=stack.pixel_unit,
        rows_inverted=stack.rows_inverted,
    )


def _assumptions(
    fit: Reconstruction, views: Views, n_vertices: int | None, kernel: str | None
) -> list[str]:
    found = []
    if n_vertices is None:
        what = "vertices" if fit.shape == "polyhedron" else "point sources"
        found.append(
            f"Estimated {len(fit.vertices)} {what}: no further one stands out from the noise."
        )
    if kernel is None:
        found.append(f"Estimated the blur as {fit.kernel} (sigma in pixels).")
    found.append(
        f"Took the object to be {'bright' if views.scale > 0 else 'dark'} on a background of "
        f"{np.median(views.background[:, 0]):.4g}, with noise of "
        f"{np.median(views.noise) * abs(views.scale):.3g} and a gain of its own in each view."
    )
    return found


def _facing_first_view(fit: Reconstruction) -> Reconstruction:
    """The overall rotation is free: spend it on making the first view look along z."""
    return fit.turned(np.delete(fit.rotations, fit.excluded_views, axis=0)[0])


def _on_usable_views(start: Reconstruction | None, views: Views) -> Reconstruction | None:
    if start is None:
        return None
    excluded = np.flatnonzero(np.isin(views.indices, start.excluded_views))
    if len(views.indices) - len(excluded) < MIN_VIEWS:
        return None
    fields: dict[str, Any] = {
        name: values[views.indices]
        for name in PER_VIEW
        if (values := getattr(start, name)) is not None
    }
    return replace(start, **fields, excluded_views=tuple(excluded.tolist()))


def _on_all_views(fit: Reconstruction, views: Views, count: int) -> Reconstruction:
    def spread(name: str) -> Array:
        values = getattr(fit, name)
        blank = {"rotations": np.eye(3), "direction_errors_deg": 180.0}.get(name, 0.0)
        full = np.full((count, *values.shape[1:]), blank)
        full[views.indices] = values
        return full

    used = np.delete(views.indices, fit.excluded_views)
    fields: dict[str, Any] = {
        name: spread(name) for name in PER_VIEW if getattr(fit, name) is not None
    }
    return replace(
        fit, **fields, excluded_views=tuple(np.setdiff1d(np.arange(count), used).tolist())
    )
