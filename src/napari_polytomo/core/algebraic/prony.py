"""Prony's method: the annihilating filter of a sum of exponentials."""

import numpy as np
from scipy.linalg import hankel

from ..base.arrays import Array

RANK_GAP = 1e3  # A drop between singular values that a weak root alone rarely makes.
ROUNDING = 1e-11  # Relative; singular values below this are the arithmetic's, not the signal's.


def prony(power_sums: Array, n_roots: int) -> tuple[Array, Array]:
    """The complex (K,) roots z and weights w behind ``power_sums[r] = Σ w z**r``.

    Takes 2K or more sums, real or complex. They are best conditioned when the roots are centred
    and scaled to about the unit circle.
    """
    matrix = hankel(power_sums[:-n_roots], power_sums[-n_roots - 1 :])
    taps = np.linalg.svd(matrix)[2][-1].conj()
    roots = polynomial_roots(taps)
    # Scaled columns keep a stray far root from swamping the others.
    reach = np.maximum(abs(roots), 1)
    orders = np.arange(len(power_sums))[:, None]
    powers = (roots / reach) ** orders * reach ** (orders - orders[-1])
    return roots, np.linalg.lstsq(powers, power_sums)[0] * reach ** -orders[-1].astype(float)


def polynomial_roots(coefficients: Array) -> Array:
    """All K roots from K + 1 rising coefficients; a vanishing last one gives a far root."""
    least = np.finfo(float).eps * abs(coefficients).max()
    leading = coefficients[-1] if abs(coefficients[-1]) > least else least
    return np.roots(np.r_[leading, coefficients[-2::-1]]).astype(complex)


def hankel_spectrum(power_sums: Array) -> Array:
    """The singular values of the sums' Hankel matrix, relative to the largest."""
    half = len(power_sums) // 2
    values = np.linalg.svd(hankel(power_sums[: half + 1], power_sums[half:]), compute_uv=False)
    return np.maximum(values / (values[0] or 1), np.finfo(float).eps)


def count_roots(power_sums: Array) -> int | None:
    """The rank of the sums' Hankel matrix, or None if it is full or noise blurs it."""
    values = hankel_spectrum(power_sums)
    drops = np.where(values[1:] < ROUNDING, values[:-1] / values[1:], 0)
    return int(drops.argmax()) + 1 if drops.max(initial=0) > RANK_GAP else None
