"""`reconstruct`: the stages chained."""

from dataclasses import replace
from typing import Any

from .errors import require_choice
from .factorise.factorisation import factorise
from .find.vertices import find_vertices
from .fit.images import fit_images
from .kernel import Kernel
from .pair.pairing import pair_vertices
from .progress import Progress, ProgressCallback
from .reconstruction import Reconstruction
from .stack import as_stack

METHODS = ("auto", "analytic", "moments")


def reconstruct(
    stack: Any,
    *,
    shape: str = "polyhedron",
    n_vertices: int | None = None,
    kernel: str | None = None,
    method: str = "auto",
    progress: ProgressCallback | None = None,
) -> Reconstruction:
    """Recover a convex polyhedron or point sources, and every view's direction and shift.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        Three or more parallel projections, each showing the whole object.
    shape : "polyhedron" or "points"
    n_vertices
        K; estimated when None.
    kernel
        The blur, as "bspline:8" (a degree) or "gaussian:1.5" (sigma, px); estimated when None.
    method : "auto", "analytic" or "moments"
        "auto" is the best there is: the fit to the images. The others are the paper's sections
        IV and III alone; "moments" is exact, but only on noiseless, exactly integrated samples.
    progress
        Called with the fraction done and a message. Raise `Cancelled` in it to stop.

    Returns
    -------
    Reconstruction
        Up to a rotation and a mirror image. Check ``reliable`` and ``warnings``.

    References
    ----------
    R. Wang, F. G. Bossema, T. Blu and P. L. Dragotti, "Reconstructing classes of 3D FRI signals
    from sampled tomographic projections at unknown angles".

    Examples
    --------
    >>> from napari_polytomo import simulate
    >>> result = reconstruct(simulate("cube", size=96, snr_db=20).stack)
    >>> len(result.vertices), len(result.facets), result.reliable
    (8, 6, True)
    """
    require_choice("method", method, METHODS)
    if method == "auto":
        return fit_images(
            stack, shape=shape, n_vertices=n_vertices, kernel=kernel, progress=progress
        )
    stack, report = as_stack(stack), Progress(progress)
    detections = find_vertices(
        stack,
        shape=shape,
        n_vertices=n_vertices,
        kernel=kernel,
        method=method,
        progress=report.part(0, 0.6),
    )
    result = factorise(pair_vertices(detections, progress=report.part(0.6, 1)), shape=shape)
    return replace(
        result,
        method=method,
        kernel=None if kernel is None else str(Kernel.parse(kernel)),
        pixel_size=stack.pixel_size,
        pixel_unit=stack.pixel_unit,
    )
