"""Find the projected vertices or point sources in every view."""

from dataclasses import replace
from typing import Any

import numpy as np

from .algebraic import moments
from .algebraic.analytic import MAX_ROOTS, fit_rational, measure
from .algebraic.moments import Patch, cut_patch
from .algebraic.resynthesis import Evidence, Roots
from .base.errors import PolytomoError, require_choice
from .base.progress import Progress, ProgressCallback, Tick
from .data.kernel import Kernel
from .data.points import Detections
from .data.polyhedron import MIN_VERTICES
from .data.reconstruction import SHAPES, require_vertex_count
from .data.remark import Remark
from .data.stack import as_stack, spread_views
from .outlines.find import counted, find_outlines
from .prepare.views import Views, prepare_views
from .sources.prepare import find_spots, prepare_sources

METHODS = ("outlines", "spots", "analytic", "moments")
PIXEL_FITS = {"polyhedron": "outlines", "points": "spots"}  # What "auto" means for each shape.
DERIVATIVES = {"polyhedron": 3, "points": 0}  # Of h in Lemma 1 and in Remark 1.
NOUNS = {"polyhedron": "vertices", "points": "point sources"}
COUNTING_VIEWS = 8
MAX_COUNTED = 12  # By the analytic method; more vertices than this leave no trace of their own.
COUNT_GAIN = 6.0  # In χ² per view; a needless vertex gains about 3.


def find_vertices(
    stack: Any,
    *,
    shape: str = "polyhedron",
    n_vertices: int | None = None,
    kernel: str | None = None,
    method: str = "auto",
    progress: ProgressCallback | None = None,
) -> Detections:
    """Locate the projected vertices of a polyhedron, or point sources, in each view alone.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
    shape : "polyhedron" or "points"
    n_vertices
        K. If None it is estimated, and the warnings say so.
    kernel
        "bspline:8" or "gaussian:1.5". If None, "outlines" and "spots" fit a Gaussian, "moments"
        identifies a B-spline, and "analytic" takes the blur to be round, at any width.
    method : "auto", "outlines", "spots", "analytic" or "moments"
        "auto" fits each view's pixels: with a projected polyhedron ("outlines") or with a spot
        for each source ("spots"). "analytic" is the paper's section IV, for mild noise.
        "moments" is its section III, exact but for noiseless data only.
    progress
        Called with the fraction done and a message.

    Returns
    -------
    Detections
        Unordered positions in px from the image centre, with amplitudes for point sources.

    Raises
    ------
    PolytomoError
        If the stack or an option cannot be used, or no object is seen.

    Examples
    --------
    >>> stack = simulate(n_vertices=5, n_views=3, size=96, snr_db=20).stack
    >>> [len(view) for view in find_vertices(stack).positions]
    [5, 5, 5]
    """
    parsed = None if kernel is None else Kernel.parse(kernel)
    require_choice("shape", shape, SHAPES)
    require_choice("method", method, ("auto", *METHODS))
    method = PIXEL_FITS[shape] if method == "auto" else method
    _check(shape, n_vertices, parsed, method)
    report = Progress(progress)
    if method == "spots":
        views = prepare_sources(as_stack(stack), report.part(0, 0.2))
    else:
        views = prepare_views(as_stack(stack), report.part(0, 0.2), shape=shape)
    views.require_all()
    report = report.part(0.2, 1)
    if method == "outlines":
        found = find_outlines(views, n_vertices, parsed, report)
    elif method == "spots":
        found = find_spots(views, n_vertices, parsed, report)
    else:
        found = _find_roots(views, shape, n_vertices, parsed, method, report)
    return replace(found, doubts=(*found.doubts, *views.doubts))


def _find_roots(
    views: Views,
    shape: str,
    n_vertices: int | None,
    kernel: Kernel | None,
    method: str,
    progress: Progress,
) -> Detections:
    derivative, warnings = DERIVATIVES[shape], list(views.notes)
    if kernel is None and method == "moments":
        kernel = moments.identify_kernel(cut_patch(views, 0), derivative)
        text = f"No kernel was given. It was taken to be {kernel or 'round'}."
        warnings.append(Remark("blur-estimated", text))
    if n_vertices is None:
        some = [cut_patch(views, j) for j in spread_views(len(views.images), COUNTING_VIEWS)]
        if method == "moments":
            n_vertices = _count_by_rank(some, kernel, derivative)
        else:
            n_vertices = _count_by_fit(some, kernel, derivative, progress.tick(0, "Counting"))
        warnings.append(counted(n_vertices, NOUNS[shape]))
    _check(shape, n_vertices, kernel, method)  # Again, with what was estimated.

    positions, amplitudes, evidence = [], [], []
    for view in range(len(views.images)):
        progress(view / len(views.images), f"Finding the {NOUNS[shape]}")
        patch = cut_patch(views, view)
        if method == "moments":
            roots, weights = moments.locate(patch, kernel, n_vertices, derivative)
        else:
            fit = fit_rational(measure(patch, kernel, derivative), n_vertices)
            roots, weights = fit.roots, fit.weights
            if shape == "polyhedron":
                evidence.append(Evidence.of_view(patch, kernel, fit))
        # Noise can throw a root anywhere; on the rim of the object it stays visible and editable.
        places = patch.centre + patch.radius * roots / np.maximum(abs(roots), 1)
        positions.append(np.c_[places.real, places.imag])
        amplitudes.append(weights.real * abs(views.scale))
    if evidence:
        joined = Evidence.join(evidence)
        return Roots(tuple(positions), views.frame, warnings=tuple(warnings), evidence=joined)
    weighed = tuple(amplitudes) if shape == "points" else None
    return Detections(tuple(positions), views.frame, weighed, warnings=tuple(warnings))


def _check(shape: str, n_vertices: int | None, kernel: Kernel | None, method: str) -> None:
    for other, fit in PIXEL_FITS.items():
        if method == fit and shape != other:
            text = f"The {fit} method finds {NOUNS[other]}. Use it with shape={other!r}."
            raise PolytomoError(text)
    require_vertex_count(n_vertices, shape)
    if n_vertices is None:
        return
    if method == "moments" and kernel is not None:
        moments.require_degree(kernel, n_vertices, DERIVATIVES[shape], NOUNS[shape])
    if method != "spots" and n_vertices > MAX_ROOTS:
        raise PolytomoError(
            f"The {method} method finds up to {MAX_ROOTS} {NOUNS[shape]}, not {n_vertices}. "
            "Fit the images instead."
        )


def _count_by_rank(patches: list[Patch], kernel: Kernel | None, derivative: int) -> int:
    ranks = [moments.count_by_rank(each, kernel, derivative) for each in patches]
    # Vertices can hide one another, but none can be added.
    if max(ranks) < MIN_VERTICES:
        raise PolytomoError(
            f"The moments show no rank of {MIN_VERTICES} or more to count by: that takes exact, "
            "noiseless samples. Give n_vertices, or use another method."
        )
    return max(ranks)


def _count_by_fit(patches: list[Patch], kernel: Kernel | None, derivative: int, tick: Tick) -> int:
    """Return the least K past which one more root explains no more than noise."""
    measured = [measure(patch, kernel, derivative) for patch in patches]
    previous = np.full(len(measured), np.inf)
    for count in range(MIN_VERTICES, MAX_COUNTED + 2):
        tick()
        fits = [fit_rational(each, count) for each in measured]
        cost = np.array([fit.chi_squared for fit in fits])
        # Errors of the model, as in noiseless data, count as noise.
        noise = np.maximum(cost / [max(fit.spare, 1) for fit in fits], 1)
        if np.mean((previous - cost) / noise) < COUNT_GAIN:
            return count - 1
        previous = cost
    raise PolytomoError(
        f"The views show more than {MAX_COUNTED} vertices or sources, too many for the analytic "
        "method to count. Give n_vertices, or fit the images instead."
    )
