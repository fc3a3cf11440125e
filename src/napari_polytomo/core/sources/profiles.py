"""Blurred spikes, steps, ramps and round sources along one axis of a detector."""

from functools import cache
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.special import ndtr

from ..base.arrays import Array
from ..data.kernel import Kernel

RIM_REACH = 6.0  # In sigmas of the blur, beyond a source's rim: the rest is under its ripple.


def blurred(kernel: Kernel, offsets: Array, order: int) -> Array:
    """Return the kernel's slope (`order` −1), itself (0), or its integral (1, step; 2, ramp)."""
    values = np.maximum(offsets, 0) if order == 2 else (offsets > 0) * float(order == 1)
    near = abs(offsets) < kernel.reach
    x = offsets[near]
    if kernel.family == "bspline":
        values[near] = _spline_integral(int(kernel.parameter), order)(x)
    elif order < 1:
        values[near] = kernel.profile(x, derivative=order < 0)
    else:
        step = ndtr(x / kernel.parameter)
        values[near] = step if order == 1 else x * step + kernel.variance * kernel.profile(x)
    return values


def spike_profiles(kernel: Kernel, offsets: Array, derivatives: int, order: int = 0) -> Array:
    """Return unit spikes at these offsets, integrated `order` times, stacked on their derivatives.

    Those are by position and, for spikes that are not integrated, by a Gaussian kernel's variance.
    """
    blocks = [values := blurred(kernel, offsets, order)]
    if derivatives and kernel.family == "gaussian" and not order:
        blocks.append(offsets * values / kernel.variance)
    elif derivatives:
        blocks.append(-blurred(kernel, offsets, order - 1))
    if derivatives > 1:
        blocks.append((offsets * blocks[1] - values) / (2 * kernel.variance))
    return np.array(blocks)


def round_profiles(
    kernel: Kernel, offsets: Array, derivatives: int, radii: Array, places: Array, weights: Array
) -> Array:
    """Return the same at (..., K, N) offsets for discs or balls, and a derivative by radius².

    Each source is a row of spikes, at `places` times its radius. If their `weights` have several
    columns, the result has one more axis, for those.
    """
    near = np.nonzero(abs(offsets) < RIM_REACH * kernel.variance**0.5 + radii[:, None])
    sizes = radii[near[-2], None]
    blocks = spike_profiles(kernel, offsets[near][:, None] - sizes * places, derivatives)
    if derivatives > 1:
        blocks = np.r_[blocks, blocks[1:2] * places / (2 * sizes)]
    profiles = np.zeros((len(blocks), *offsets.shape, *weights.shape[1:]))
    for profile, block in zip(profiles, blocks, strict=True):
        profile[near] = block @ weights
    return profiles


@cache
def _spline_integral(degree: int, order: int) -> PPoly:
    knots = np.arange(degree + 2) - (degree + 1) / 2
    spline = BSpline.basis_element(knots)
    taylor = [spline(knots[:-1], nu=n) / float(factorial(n)) for n in range(degree, -1, -1)]
    return PPoly(np.array(taylor), knots).antiderivative(order)
