"""Cramér–Rao bounds: the least errors that an unbiased method can have in white noise.

The model is the paper's: a polyhedron of known density on a known background, under a known
kernel. The information is summed over the frame's Fourier coefficients, without their aliases,
which carry little of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import null_space
from scipy.special import elliprg

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations
from ..data.kernel import Kernel
from ..data.polyhedron import volume_gradient
from ..data.reconstruction import Reconstruction
from ..data.rigid import standard_errors
from .kernels import GAIN, RESIDUAL, TURN
from .model import Model, view_products
from .spectra import Spectra
from .transform import in_blocks


@dataclass(frozen=True, eq=False)
class Bound:
    """The least errors of shape and views estimated together.

    Attributes
    ----------
    vertex_covariances : (K, 3, 3) array
        In px², once the free overall rotation is removed.
    direction_errors_deg : (J,) array
        Root-mean-square error of each viewing direction.
    vertex
        The mean E_vertex of a method that attains the bound.
    """

    vertex_covariances: Array
    direction_errors_deg: Array
    vertex: float


def projected_vertex_bound(truth: Reconstruction) -> Array:
    """Return the Cramér–Rao bound on vertices located in each view alone (section V-C).

    Parameters
    ----------
    truth
        A polyhedron with its frame, kernel and noise, such as a noisy simulation's.

    Returns
    -------
    (J, K, 2) array
        The least standard deviations, px, with the vertices' depths unknown too.

    Raises
    ------
    PolytomoError
        If `truth` is no such polyhedron.

    Examples
    --------
    >>> truth = simulate(n_vertices=4, n_views=3, size=48, snr_db=10).truth
    >>> projected_vertex_bound(truth).shape
    (3, 4, 2)
    """
    bounds, size = [], truth.vertices.size
    for rotation, information in zip(truth.rotations, _information(truth), strict=True):
        # Adding a plane to all depths leaves every chord as long as it was.
        planes = np.c_[np.ones(size // 3), truth.vertices @ rotation[:2].T]
        free = null_space(np.kron(planes.T, rotation[2]))
        landed = np.kron(np.eye(size // 3), rotation[:2]) @ free
        covariance = landed @ np.linalg.inv(free.T @ information[:size, :size] @ free) @ landed.T
        bounds.append(np.sqrt(abs(covariance.diagonal())).reshape(-1, 2))
    return np.array(bounds)


def joint_bound(truth: Reconstruction) -> Bound:
    """Return the Cramér–Rao bound on vertices and directions estimated from all pixels.

    Parameters
    ----------
    truth
        A polyhedron with its frame, kernel and noise, such as a noisy simulation's.

    Returns
    -------
    Bound
        With ``vertex_covariances`` (px²), ``direction_errors_deg``, and the mean E_vertex as
        ``vertex``.

    Raises
    ------
    PolytomoError
        If `truth` is no such polyhedron.

    Examples
    --------
    >>> truth = simulate(n_vertices=4, n_views=3, size=48, snr_db=10).truth
    >>> joint_bound(truth).vertex_covariances.shape
    (4, 3, 3)
    """
    equations = NormalEquations.from_products(_information(truth), truth.vertices.size)
    covariances, directions = standard_errors(equations, truth.vertices)
    # The mean length of a Gaussian vector is Carlson's integral of its principal variances.
    misses = np.sqrt(8 / np.pi) * elliprg(*abs(np.linalg.eigvalsh(covariances)).T)
    vertex = np.mean(misses / np.linalg.norm(truth.vertices, axis=1))
    return Bound(covariances, directions, float(vertex))


def _information(truth: Reconstruction) -> Array:
    """Return each view's Fisher information on the vertices, its pose and an unused residual."""
    frame, kernel, noise = truth.frame, truth.kernel, truth.noise
    if truth.shape != "polyhedron" or frame is None or kernel is None or noise is None:
        raise PolytomoError(
            "A bound needs a polyhedron with its frame, kernel and noise level. Pass the truth of "
            "a noisy simulation, or the result of an image fit."
        )
    if not (noise > 0).all():
        raise PolytomoError("Without noise there is no bound. Give every view a noise level.")
    kx, ky = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in frame[::-1]))
    k = np.array([kx, ky])[:, (kx > 0) | ((kx == 0) & (ky > 0))]
    frequencies = in_blocks(k, fill=1.0)
    transfer = in_blocks(Kernel.parse(kernel).transfer(k).prod(axis=0)[None])
    ones, size = np.ones(len(noise)), truth.vertices.size
    nothing = Spectra(frequencies, transfer, np.zeros((1, *frequencies.shape)), ones, ones, True)
    model = Model(truth.vertices, truth.rotations, truth.shifts, ones)
    products = view_products(model, nothing, np.zeros(len(noise), np.int64))
    # The constant term is the volume; every other coefficient stands for its conjugate too.
    kept = np.r_[:size, size + TURN : size + GAIN, size + RESIDUAL]
    information = 2 * products[:, kept[:, None], kept]
    growth = volume_gradient(truth.vertices, truth.faces).ravel()
    information[:, :size, :size] += np.outer(growth, growth)
    gains = 1.0 if truth.gains is None else truth.gains
    return information * ((gains / noise) ** 2 / np.prod(frame))[:, None, None]
