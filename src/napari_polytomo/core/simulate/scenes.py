"""Simulated projections of a polyhedron or of point sources, in the paper's setting."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice
from ..base.limits import MAX_POINT_SOURCES
from ..data.geometry import tilt_rotations
from ..data.kernel import Kernel
from ..data.reconstruction import SHAPES, Reconstruction
from ..render import render
from .options import add_noise, as_angles, as_radii, as_vertices
from .solids import make_solid

WINDOW_RADII = 2.5  # Section V-B: the frame's side and the largest shift, in object radii.
SHIFT_RADII = 0.1
MIN_SIZE = 16
MAX_PIXELS = 2**29  # 4 GB of samples.


@dataclass(frozen=True, eq=False)
class Scene:
    """A simulated (J, H, W) stack and the answer behind it."""

    stack: Array
    truth: Reconstruction


def simulate(
    solid: str | ArrayLike = "random",
    *,
    n_vertices: int = 6,
    n_views: int = 6,
    size: int = 256,
    snr_db: float | None = None,
    kernel: str = "bspline:8",
    tilts_deg: ArrayLike | None = None,
    shape: str = "polyhedron",
    radii: ArrayLike | None = None,
    exact: bool = False,
    rng: int | np.random.Generator = 0,
) -> Scene:
    """Project a solid, or point sources at its vertices, in random directions with random shifts.

    Parameters
    ----------
    solid
        "random", a name such as "cube", or (K, 3) vertices in pixels.
    n_vertices
        Of a random solid.
    n_views, size
        The stack has shape (n_views, size, size).
    snr_db
        Each view's mean square over the variance of its white noise; None for no noise.
    kernel
        "bspline:DEGREE" or "gaussian:SIGMA".
    tilts_deg
        Views about the y axis at these angles, in place of `n_views` random ones.
    shape
        "polyhedron", or "points" with amplitudes between 1 and 2.
    radii
        Of point sources, px: one for all or one each. They are then balls of one density.
    exact
        Integrate to rounding error, as ``method="moments"`` needs. See `render`.
    rng
        A seed or a generator.

    Returns
    -------
    Scene
        With the (J, H, W) ``stack``, and the reconstruction behind it as ``truth``.

    Raises
    ------
    PolytomoError
        If the options describe no such scene.

    Examples
    --------
    >>> simulate("cube", n_views=4, size=64, snr_db=10).stack.shape
    (4, 64, 64)
    """
    require_choice("shape", shape, SHAPES)
    n_views = n_views if tilts_deg is None else np.size(tilts_deg)
    if (
        n_views < 1
        or size < MIN_SIZE
        or n_views * size**2 > MAX_PIXELS
        or n_vertices > MAX_POINT_SOURCES
    ):
        raise PolytomoError(
            f"Cannot simulate {n_views} views of {size} px with {n_vertices} vertices. Ask for at "
            f"least one view of {MIN_SIZE} px, and at most {MAX_PIXELS:,} pixels in all and "
            f"{MAX_POINT_SOURCES} vertices."
        )
    generator = np.random.default_rng(rng)
    radius = size / WINDOW_RADII
    if isinstance(solid, str):
        vertices = radius * make_solid(solid, n_vertices, generator)
    else:
        vertices = as_vertices(solid, 3)
    if tilts_deg is None:
        rotations = Rotation.random(n_views, generator).as_matrix()
    else:
        rotations = tilt_rotations(as_angles(tilts_deg))
    truth = Reconstruction(
        shape=shape,
        method="simulation",
        vertices=vertices - vertices.mean(axis=0),
        rotations=rotations,
        shifts=SHIFT_RADII * radius * generator.uniform(-1, 1, (n_views, 2)),
        frame=(size, size),
        kernel=str(Kernel.parse(kernel)),
        amplitudes=generator.uniform(1, 2, len(vertices)) if shape == "points" else None,
        handedness_known=True,
    )
    if radii is not None:
        sizes = as_radii(radii, shape, len(vertices))
        truth = replace(truth, radii=sizes, amplitudes=4 / 3 * np.pi * sizes**3)
    stack = render(truth, exact=exact)
    if snr_db is not None:
        truth = replace(truth, noise=add_noise(stack, snr_db, generator))
    return Scene(stack, truth)
