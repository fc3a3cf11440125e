"""The sampling kernel: the blur between a projection and its pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ..base.arrays import Array
from ..base.errors import PolytomoError

MAX_DEGREE = 64
GAUSSIAN_REACH = 8.0  # In sigmas; the tail beyond is below rounding error.


@dataclass(frozen=True)
class Kernel:
    """A separable kernel of unit area: a centred B-spline's degree or a Gaussian's sigma (px)."""

    family: str
    parameter: float

    @classmethod
    def parse(cls, text: str) -> "Kernel":
        """Read ``"bspline:8"`` or ``"gaussian:1.5"``."""
        family, _, number = str(text).lower().replace(" ", "").partition(":")
        try:
            parameter = float(number)
        except ValueError:
            parameter = np.nan
        if family == "bspline" and parameter in range(MAX_DEGREE + 1):
            return cls(family, parameter)
        if family == "gaussian" and 0 < parameter < np.inf:
            return cls(family, parameter)
        raise PolytomoError(
            f"Cannot read the kernel {text!r}. Write 'bspline:8' (a degree from 0 to "
            f"{MAX_DEGREE}) or 'gaussian:1.5' (sigma in pixels), or leave it out."
        )

    def __str__(self) -> str:
        return f"{self.family}:{self.parameter:.6g}"

    @property
    def variance(self) -> float:
        """Second moment along one axis, px²."""
        return (self.parameter + 1) / 12 if self.family == "bspline" else self.parameter**2

    @property
    def reach(self) -> float:
        """Half-width of the support, px."""
        if self.family == "bspline":
            return (self.parameter + 1) / 2
        return GAUSSIAN_REACH * self.parameter

    def profile(self, offsets: Array, derivative: bool = False) -> Array:
        """Return the kernel, or its slope, along one axis at `offsets` (px)."""
        if self.family == "gaussian":
            values = np.exp(-(offsets**2) / (2 * self.variance))
            values /= np.sqrt(2 * np.pi * self.variance)
            return -offsets / self.variance * values if derivative else values
        knots = np.arange(self.parameter + 2) - self.reach
        spline = BSpline.basis_element(knots, extrapolate=False)
        return np.nan_to_num(spline(offsets, nu=int(derivative)))

    def transfer(self, frequencies: Array) -> Array:
        """Return the Fourier transform along one axis at `frequencies` (radians per pixel)."""
        if self.family == "gaussian":
            return np.exp(-self.variance * frequencies**2 / 2)
        return np.sinc(frequencies / (2 * np.pi)) ** int(self.parameter + 1)
