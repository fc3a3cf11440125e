"""What the simulators of the paper's setting share, in 3D and in the plane."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import PolytomoError


def as_vertices(given: ArrayLike, dimensions: int) -> Array:
    """Return a caller's (K, D) vertices."""
    vertices = np.asarray(given, float)
    if vertices.shape[1:] != (dimensions,) or not (vertices.size and np.isfinite(vertices).all()):
        raise PolytomoError(
            f"Expected finite vertices of shape (K, {dimensions}), got {vertices.shape}."
        )
    return vertices


def as_angles(given: ArrayLike) -> Array:
    """Return a caller's (J,) angles."""
    angles = np.ravel(given).astype(float)
    if not np.isfinite(angles).all():
        raise PolytomoError("Expected a finite angle for each view, got NaN or infinity.")
    return angles


def as_radii(given: ArrayLike, shape: str, count: int) -> Array:
    """Return the (K,) radii of point sources, from one for all or one each."""
    radii = np.ravel(given).astype(float)
    if (
        shape != "points"
        or len(radii) not in (1, count)
        or not (np.isfinite(radii) & (radii > 0)).all()
    ):
        raise PolytomoError(
            f"radii needs shape='points', and one positive radius or {count} of them."
        )
    return np.resize(radii, count)


def add_noise(views: Array, snr_db: float, rng: np.random.Generator) -> Array:
    """Add white noise to each view in place, and return its (J,) standard deviations."""
    if not snr_db > -np.inf:
        raise PolytomoError(f"snr_db must be a number, or None for no noise; got {snr_db}.")
    rows = views.reshape(len(views), -1)
    noise = np.sqrt(np.einsum("jn,jn->j", rows, rows) / rows.shape[1]) * 10 ** (-snr_db / 20)
    for view, sigma in zip(views, noise, strict=True):
        view += rng.normal(0, sigma, view.shape)
    return noise
