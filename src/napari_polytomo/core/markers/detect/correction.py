"""Grey levels in which markers are bright, whatever the detector wrote."""

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array
from ...base.pixels import binned
from ...prepare.radiographs import holds_counts

SOFTENING = 0.01  # Of the bright level; see `Correction`.


@dataclass(frozen=True, eq=False)
class Correction:
    """From a cleaned view to a binned image in which markers are bright.

    Attributes
    ----------
    polarity : "dark" or "bright"
    binning
    softening : float or None
        Added to the intensities before −log, so that the few counts behind a dense ball do not
        turn into huge noise; None for no logarithm.
    zero
        The grey level of no intensity, for the logarithm.
    level, unit
        Subtracted and divided by at the end.
    """

    polarity: str
    binning: int = 1
    softening: float | None = None
    zero: float = 0.0
    level: float = 0.0
    unit: float = 1.0

    def __call__(self, image: Array) -> Array:
        values = binned(image, self.binning) if self.binning > 1 else image.copy()
        if self.softening is not None:
            np.maximum(np.subtract(values, self.zero, out=values), 0, out=values)
            np.log(np.add(values, self.softening, out=values), out=values)
        values -= self.level
        values /= -self.unit if self.polarity == "dark" else self.unit
        # The clip keeps the squares of absurd pixels within single precision.
        np.clip(values, -1e6, 1e6, out=values)
        return np.ascontiguousarray(values, np.float32)


def first_corrections(
    image: Array, polarities: tuple[str, ...], logarithm: bool | None
) -> dict[str, Correction]:
    """For each polarity, one that brings grey levels to about unit range; none if it is blank."""
    values = image.astype(float)
    low, middle, high = levels = grey_levels(values)
    spread = float(high - low or np.ptp(values))
    if not spread:
        return {}
    corrections = {}
    for polarity in polarities:
        linear = Correction(polarity, level=middle, unit=spread)
        wanted = polarity == "dark" and holds_counts(values) if logarithm is None else logarithm
        corrections[polarity] = (
            logarithmic(linear, levels, spread, 0.0) if wanted and high > 0 else linear
        )
    return corrections


def grey_levels(values: Array) -> list[float]:
    """The darkest, typical and brightest grey level, but for stray pixels."""
    return np.quantile(values.ravel()[:: values.size // 10**5 + 1], [0.001, 0.5, 0.999]).tolist()


def logarithmic(
    correction: Correction, levels: list[float], spread: float, zero: float
) -> Correction:
    """`correction` with −log about `zero`, for views of these `grey_levels` and this range."""
    middle, high = levels[1] - zero, levels[2] - zero
    softening = SOFTENING * high
    level, unit = np.log(max(middle, 0) + softening), np.log1p(spread / high)
    return replace(correction, softening=softening, zero=zero, level=float(level), unit=float(unit))
