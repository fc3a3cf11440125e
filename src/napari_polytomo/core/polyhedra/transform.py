"""The Fourier transform of a polyhedron's projection, and its derivatives, in closed form.

By the divergence theorem, as in the paper's Lemma 1, each triangle contributes a divided
difference of exp(−ip) at its corners' phases p = k·v. Moving a corner sweeps a wedge, which gives
the next divided difference. Nothing is rasterised, so the model is exact at every frequency.
"""

import numpy as np

from ..base.arrays import Array
from ..base.threads import in_threads
from .kernels import BLOCK, GAIN, RESIDUAL, TAIL, TURN, fill_products, fill_spectra

FACES_PER_THREAD = 600  # Times blocks and poses; less is not worth waking a thread.


def in_blocks(values: Array, fill: float = 0.0) -> Array:
    """(..., C, N) rows as (..., blocks, C × BLOCK), padded with `fill`: the kernels' layout."""
    if missing := -values.shape[-1] % BLOCK:
        values = np.concatenate([values, np.full((*values.shape[:-1], missing), fill)], axis=-1)
    blocks = np.ascontiguousarray(
        values.reshape(*values.shape[:-1], -1, BLOCK).swapaxes(-3, -2), float
    )
    return blocks.reshape(*blocks.shape[:-2], -1)


def projection_spectra(camera_vertices: Array, faces: Array, frequencies: Array) -> Array:
    """(J, N) transforms of the chord length along z, at (2, N) non-zero (k_x, k_y) in rad/px.

    `camera_vertices` (J, K, 3) are in each view's own axes; `faces` (F, 3) face outward.
    """
    blocks = in_blocks(frequencies, fill=1.0)
    parts = np.zeros((len(camera_vertices), len(blocks), 2 * BLOCK))
    camera = np.ascontiguousarray(camera_vertices)
    worth = len(camera) * len(blocks) * len(faces) // FACES_PER_THREAD
    in_threads(
        lambda part: fill_spectra(camera[part], faces, blocks, parts[part]), len(camera), worth
    )
    spectra = parts[..., :BLOCK] + 1j * parts[..., BLOCK:]
    return spectra.reshape(len(parts), -1)[:, : frequencies.shape[1]]


def derivative_products(
    vertices: Array,
    faces: Array,
    rotations: Array,
    shifts: Array,
    gains: Array,
    frequencies: Array,
    transfer: Array,
    data: Array,
    views: Array,
    by_vertices: bool = True,
) -> Array:
    """MᵀM of each of J poses of (J, K, 3) `vertices`, or of (1, K, 3) that they share.

    The model of ``data[views[j]]`` is gain × transfer × spectrum. M's columns are its derivatives
    by the vertices (if asked for), the blur's variance, a rotation vector in the view's axes, the
    shift and the log of the gain, and then the residual. `frequencies`, `transfer` and `data` are
    laid out by `in_blocks`.
    """
    width = by_vertices * vertices[0].size + TAIL
    products = np.empty((len(views), width, width))
    # One layout for every call, since each other would be compiled anew.
    given = vertices, faces, rotations, shifts, gains, frequencies, transfer, data, views
    arrays = [np.ascontiguousarray(array) for array in given]
    worth = len(views) * len(transfer) * len(faces) // FACES_PER_THREAD
    in_threads(lambda part: fill_products(*arrays, part.start, products[part]), len(views), worth)
    return products


def pose_products(
    camera_vertices: Array,
    faces: Array,
    frequencies: Array,
    transfer: Array,
    gains: Array,
    data: Array,
    views: Array,
) -> Array:
    """The same for (J, K, 3) vertices in each view's own axes, without the pose's columns."""
    n, unturned = camera_vertices[0].size, np.tile(np.eye(3), (len(views), 1, 1))
    still = np.zeros((len(views), 2))
    products = derivative_products(
        camera_vertices, faces, unturned, still, gains, frequencies, transfer, data, views
    )
    kept = np.r_[: n + TURN, n + GAIN, n + RESIDUAL]
    return products[:, kept[:, None], kept]


def is_compiled() -> bool:
    """Whether this process has compiled the kernels, or loaded them from numba's cache."""
    return bool(fill_products.overloads)
