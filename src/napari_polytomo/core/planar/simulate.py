"""Simulated sinograms with a known answer, integrated exactly."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice
from ..data.kernel import Kernel
from ..simulate.options import add_noise, as_angles, as_radii, as_vertices
from ..simulate.scenes import SHIFT_RADII, WINDOW_RADII
from ..simulate.solids import MIN_THICKNESS
from .model import convex_rim, render_2d
from .reconstruction import PLANAR_SHAPES, PlanarReconstruction
from .sinogram import check_size, check_vertex_count


@dataclass(frozen=True, eq=False)
class PlanarScene:
    """A simulated (J, N) `sinogram` and the `truth` behind it."""

    sinogram: Array
    truth: PlanarReconstruction


def simulate_2d(
    shape: str = "polygon",
    *,
    n_vertices: int = 5,
    n_views: int = 8,
    size: int = 256,
    snr_db: float | None = None,
    kernel: str = "bspline:12",
    vertices: ArrayLike | None = None,
    angles_deg: ArrayLike | None = None,
    radii: ArrayLike | None = None,
    rng: int | np.random.Generator = 0,
) -> PlanarScene:
    """Project a convex polygon of unit density, or point sources, onto lines.

    Parameters
    ----------
    shape : "polygon" or "points"
        Point sources get amplitudes from 1 to 2.
    n_vertices, n_views, size
        K, J and the number of samples in a view.
    snr_db
        A view's mean square over the variance of its white noise; None for no noise.
    kernel
        The default's degree lets ``method="moments"`` find up to six vertices.
    vertices : (K, 2) array, optional
        In px, in place of random ones. A polygon is their convex hull.
    angles_deg : (J,) array, optional
        In place of random ones.
    radii
        In px, one for all or one each. The point sources are then discs of unit density.
    rng
        A seed or generator.

    Returns
    -------
    PlanarScene
        With the (J, N) ``sinogram``, and the reconstruction behind it as ``truth``.

    Raises
    ------
    PolytomoError
        If the options describe no such scene.

    Examples
    --------
    >>> simulate_2d(n_views=5, size=64).sinogram.shape
    (5, 64)
    """
    require_choice("shape", shape, PLANAR_SHAPES)
    generator = np.random.default_rng(rng)
    check_size(n_views if angles_deg is None else np.size(angles_deg), size)
    radius = size / WINDOW_RADII
    if vertices is None:
        check_vertex_count(n_vertices)
        points = radius * _random_vertices(shape, n_vertices, generator)
    else:
        points = as_vertices(vertices, 2)
        points = convex_rim(points) if shape == "polygon" else points
        check_vertex_count(len(points))
    if angles_deg is None:
        angles_deg = generator.uniform(0, 360, n_views)
    angles = as_angles(angles_deg)
    truth = PlanarReconstruction(
        shape=shape,
        method="simulation",
        vertices=points - points.mean(axis=0),
        amplitudes=generator.uniform(1, 2, len(points)) if shape == "points" else None,
        angles_deg=angles,
        shifts=SHIFT_RADII * radius * generator.uniform(-1, 1, len(angles)),
        width=size,
        kernel=str(Kernel.parse(kernel)),
        gains=np.ones(len(angles)),
        background=np.zeros(len(angles)),
    )
    if radii is not None:
        sizes = as_radii(radii, shape, len(points))
        if sizes.max() > size:
            raise PolytomoError(f"radii may be up to the size, {size} px; got {sizes.max():g}.")
        truth = replace(truth, radii=sizes, amplitudes=np.pi * sizes**2)
    sinogram = render_2d(truth)
    if snr_db is not None:
        truth = replace(truth, noise=add_noise(sinogram, snr_db, generator))
    return PlanarScene(sinogram, truth)


def _random_vertices(shape: str, count: int, generator: np.random.Generator) -> Array:
    """Return points in the unit circle, of mean zero, with no near twins and not in line."""
    while True:
        if shape == "polygon":
            gaps = generator.uniform(1, 3, count)
            around = 2 * np.pi * np.cumsum(gaps) / gaps.sum()
            points = np.c_[np.cos(around), generator.uniform(0.6, 1) * np.sin(around)]
        else:
            points = generator.uniform(-1, 1, (count, 2))
        points -= points.mean(axis=0)
        points /= np.linalg.norm(points, axis=1).max()
        spread = np.linalg.svd(points, compute_uv=False)
        if pdist(points).min() > 1 / count and spread[1] > MIN_THICKNESS * spread[0]:
            return points
