"""Numbers and units as a reader wants them."""

import re
from typing import Any

import numpy as np

from ...core import Array, Calibration, Particles
from ...core.data.calibration import voxel_scale
from ..metadata import converted

MOST_DIGITS = 6
SYMBOLS = {"angstrom": "Å", "nanometer": "nm", "micrometer": "µm", "millimeter": "mm", "meter": "m"}
READABLE = 0.1, 300.0  # An object's size in its unit; beyond, its volume is a row of zeros.
_FITTED_BLUR = re.compile(r"(?:(?<=as )|(?=\S+\.\d{3}))gaussian:(\d+\.?\d*)( \(sigma in pixels\))?")


def voxel_size(result: Any) -> tuple[float, str | None]:
    """Return the length of one 3D pixel and its unit, which is None if nobody has named it."""
    return voxel_scale(result) or (1.0, "pixel")


def unit_symbol(unit: str | None) -> str:
    """Return the short form of a unit, such as nm. A length of unknown unit is in "units"."""
    if unit is None:
        return "units"
    if symbol := {"pixel": "px", **SYMBOLS}.get(unit):
        return symbol
    import pint  # Slow to start, so only for the rarer units.

    return f"{pint.Unit(unit):~}"


def length_unit(result: Any) -> tuple[float, str]:
    """Return the length of a 3D pixel and its unit's symbol: the stack's, if that reads well."""
    size, unit = voxel_size(result)
    width = _width(result)
    if not READABLE[0] <= width * size < READABLE[1]:
        for other in SYMBOLS:
            if width * (in_other := converted(size, unit or "", other)) < READABLE[1]:
                return in_other, SYMBOLS[other]
    return size, unit_symbol(unit)


def _width(result: Any) -> float:
    """Return the typical size of what the result measures, px."""
    if isinstance(result, Particles):
        return float(np.median([_width(each) for each in result.particles]))
    points = result.markers if isinstance(result, Calibration) else result.vertices
    return float(np.ptp(points, axis=0).mean() if len(points) else max(result.frame))


def readable(text: str) -> str:
    """Return a remark with a fitted blur in words. A blur that the user may type stays as it is."""
    return _FITTED_BLUR.sub(lambda blur: f"a Gaussian of sigma {float(blur[1]):.2g} px", text)


def cells(values: Any, spec: str) -> list[str]:
    """Return each value in one format."""
    return [format(value, spec) for value in values]


def figure(value: float, digits: int = 4) -> str:
    """Round to significant digits, without an exponent for everyday sizes."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def measure(value: float, error: float | None, factor: float = 1.0) -> str:
    """Return a value times `factor`, and any standard error, up to the error's second digit."""
    if error is None or not 0 < error * abs(value) < np.inf:
        return figure(value * factor)
    size, spread = np.floor(np.log10([abs(value * factor), error * factor])).astype(int)
    digits = int(np.clip(size - spread + 2, 1, MOST_DIGITS))
    return f"{_padded(value * factor, digits)} ± {_padded(error * factor, 2)}"


def _padded(value: float, digits: int) -> str:
    """Round as `figure` does, but keep the zeros at the end."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(0, digits - 1 - int(np.floor(np.log10(abs(rounded)))))}f}"


def with_errors(values: Array, errors: Array | None) -> list[str]:
    """Return a column with enough decimals to show its typical error, within reason."""
    finest = 1e-6 * np.nanmax(np.abs(values)) or 1.0
    step = 100 * finest
    errors = errors if errors is not None and np.isfinite(errors).any() else None
    if errors is not None:
        step = max(np.median(errors[np.isfinite(errors)]) / 3, finest)
    spec = f"z.{max(0, -int(np.floor(np.log10(step))))}f"
    bars = np.full(len(values), np.nan) if errors is None else errors
    return [
        "" if np.isnan(value) else f"{value:{spec}}" + f" ± {bar:{spec}}" * (not np.isnan(bar))
        for value, bar in zip(values, bars, strict=True)
    ]
