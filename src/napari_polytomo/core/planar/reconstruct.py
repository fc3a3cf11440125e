"""The 2D case from end to end."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import name_views, require_choice
from ..base.progress import Progress, ProgressCallback
from ..data.kernel import Kernel
from ..data.remark import Remark
from ..data.result import MIRROR_NOTE
from ..data.stack import Stack
from ..prepare.views import EXCLUDED, excluded_mask
from ..search.verdict import AS_LIKELY_CHI_SQUARED, GAVE_UP, Verdict, shortfall_doubts
from ..sources.psf import describe_psf
from .fit import fit_figure
from .judge import is_rough, judge_figure
from .metrics import with_stage_angles
from .model import Figure
from .moments import solve_by_moments
from .reconstruction import PLANAR_SHAPES, PlanarReconstruction
from .search import Solution, solve_by_fit
from .sinogram import Sinogram, as_samples, check_vertex_count, prepare_sinogram

PLANAR_METHODS = ("auto", "moments")
# Tolerances of the last fit. An ideal figure is exact to rounding; a rough one creeps for ever.
EXACTLY, ROUGHLY = 1e-9, 1e-6
TIE = 1e-3  # In χ²: figures this close differ by rounding alone.


def reconstruct_2d(
    sinogram: Any,
    *,
    shape: str = "polygon",
    n_vertices: int | None = None,
    kernel: str | None = None,
    method: str = "auto",
    exclude_views: Iterable[int] = (),
    progress: ProgressCallback | None = None,
) -> PlanarReconstruction:
    """Recover a convex polygon or point sources from 1D projections at unknown angles (Remark 2).

    Parameters
    ----------
    sinogram : (J, N) array-like, or a Stack of one
        One view a row, three or more, in any order. The object may be bright or dark. A `Stack`
        gives the result its pixel size, and its stage angles turn the result, or are a doubt
        if they disagree.
    shape : "polygon" or "points"
        Points may have a size, as discs, and lie on an uneven background.
    n_vertices
        From 3 to 16; estimated if None.
    kernel
        ``"bspline:12"`` (a degree) or ``"gaussian:1.5"`` (sigma, px); estimated if None.
    method : "auto" or "moments"
        A fit to the samples, or the paper's method, which needs the kernel and no noise.
    exclude_views
        Rows to leave out, counted from 0. The result keeps their places.
    progress
        Called with the fraction done and a message; raise `Cancelled` in it to stop.

    Returns
    -------
    PlanarReconstruction
        Without nominal angles, the first view used is at 0° and the second within 180°.

    Raises
    ------
    PolytomoError
        If the sinogram or an option cannot be used, or no object is seen.

    Examples
    --------
    >>> scene = simulate_2d("points", n_vertices=4, snr_db=20)
    >>> reconstruct_2d(scene.sinogram, shape="points").vertices.shape
    (4, 2)
    """
    require_choice("shape", shape, PLANAR_SHAPES)
    require_choice("method", method, PLANAR_METHODS)
    if n_vertices is not None:
        check_vertex_count(n_vertices)
    blur = None if kernel is None else Kernel.parse(kernel)
    report = Progress(progress)
    stack = sinogram if isinstance(sinogram, Stack) else Stack(sinogram)
    samples = as_samples(stack.data)
    excluded = excluded_mask(exclude_views, len(samples))
    views = prepare_sinogram(samples, np.flatnonzero(~excluded), report)
    if method == "moments":
        solutions, gave_up = solve_by_moments(views, shape, n_vertices, blur), False
    else:
        views, solutions, gave_up = solve_by_fit(views, shape, n_vertices, blur)

    figure, others = _best_and_others(solutions, views)
    if method == "auto":
        figure = fit_figure(figure, views, 100, ROUGHLY if is_rough(figure, views) else EXACTLY)[0]
    first, poses = figure.turned[0], figure.views - [figure.views[0, 0], 0, 0, 0]
    figure = replace(figure, vertices=np.c_[first.real, first.imag], views=poses)
    verdict, count = judge_figure(figure, others, views), len(figure.vertices)
    verdict.doubts += shortfall_doubts(count, n_vertices, "vertices")
    if verdict.doubts and gave_up:
        verdict.doubts.append(GAVE_UP)
    if excluded.any():
        text = EXCLUDED.format(name_views(np.flatnonzero(excluded)))
        verdict.notes.insert(0, Remark("views-left-out", text))
    if len(views.numbers) < (~excluded).sum():
        text = (
            f"Only the {len(views.numbers)} views that were searched have angles, since nothing "
            "fitted them. Check that each row is one view of the same object."
        )
        verdict.doubts.append(Remark("views-dropped", text))

    assumed = [MIRROR_NOTE]
    if n_vertices is None:
        assumed.append(
            Remark("count-estimated", f"The number of vertices was estimated as {count}.")
        )
    if blur is None:
        assumed.append(Remark("blur-estimated", f"The kernel was estimated as {figure.kernel}."))
    assumed += describe_psf("discs", figure.radii, views.knot_spacing)
    result = _as_result(figure, views, verdict, "fit" if method == "auto" else method)
    result = replace(result, assumptions=tuple(assumed), **stack.inherited)
    if result.angles_deg[views.numbers[1]] > 180:
        result = result.mirrored()
    report(1, "Done")
    return with_stage_angles(result, stack.angles_deg)


def _best_and_others(solutions: list[Solution], views: Sinogram) -> tuple[Figure, list[Figure]]:
    """Return the figure to report, and all that fit about as well."""
    lowest = min(solution.score for solution in solutions)
    tied = [figure for score, figure in solutions if score <= lowest + TIE]
    if tied[0].shape == "polygon":
        # Triangles that fit equally differ in area, and the paper's are of unit density.
        tied.sort(key=lambda figure: round(abs(abs(views.scale * figure.views[0, 2]) - 1), 4))
    return tied[0], [
        figure for score, figure in solutions if score < lowest + AS_LIKELY_CHI_SQUARED
    ]


def _as_result(
    figure: Figure, views: Sinogram, verdict: Verdict, method: str
) -> PlanarReconstruction:
    """Return the judged figure in the caller's grey levels and rows."""
    n_rows = len(views.background)

    def in_rows(values: Array, blank: float = 0.0) -> Array:
        rows = np.full(n_rows, blank)
        rows[views.numbers] = values
        return rows

    angles, shifts, gains, background = figure.views.T
    gains, amplitudes = gains * views.scale, figure.amplitudes
    if amplitudes is not None:
        mean = gains.mean() or 1.0
        gains, amplitudes = gains / mean, amplitudes * mean
    return PlanarReconstruction(
        shape=figure.shape,
        method=method,
        vertices=figure.vertices,
        amplitudes=amplitudes,
        radii=figure.radii,
        angles_deg=in_rows(np.degrees(angles) % 360),
        shifts=in_rows(shifts),
        width=len(views.grid),
        kernel=str(figure.kernel),
        gains=in_rows(gains),
        background=in_rows(views.background[views.numbers] + background * views.scale),
        noise=in_rows(abs(views.scale) * views.residual(figure).std(axis=1)),
        vertex_errors=np.sqrt(abs(np.einsum("kaa->ka", verdict.vertex_covariances))),
        angle_errors_deg=in_rows(verdict.direction_errors_deg, 180.0),
        excluded_views=tuple(np.delete(np.arange(n_rows), views.numbers).tolist()),
        doubts=tuple(verdict.doubts),
        notes=tuple(verdict.notes),
    )
