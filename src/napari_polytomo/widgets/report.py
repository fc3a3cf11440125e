"""A result as numbers, tables and plots, with lengths in physical units where they are known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.base.arrays import Array
from ..layers.naming import unit_symbol
from ..layers.scene import voxel_size

VIEWS, DETAILS = "Views", "Details"
MOST_DIGITS = 6


@dataclass(frozen=True)
class Table:
    """Columns of text by their headings.

    Attributes
    ----------
    leaves_out
        The setting that lists, by the first column, the rows whose tick has been cleared.
    """

    tooltip: str
    columns: dict[str, list[str]]
    leaves_out: str | None = None


@dataclass(frozen=True, eq=False)
class Plot:
    """A dot for each of `views`, with bars if there are `errors`, and a line at y = `level`."""

    tooltip: str
    labels: tuple[str, str]
    views: Array
    x: Array
    y: Array
    errors: Array | None = None
    level: float | None = None
    from_zero: bool = False


@dataclass(frozen=True)
class Parts:
    """Results in their own right, each a `noun`, of which a row in `table` picks one."""

    table: str
    noun: str
    results: tuple[Any, ...]


@dataclass(frozen=True)
class Report:
    """The Summary's numbers by name, and the other tabs by title."""

    figures: dict[str, str]
    tables: dict[str, Table]
    plots: dict[str, Plot] = field(default_factory=dict)
    histograms: dict[str, Array] = field(default_factory=dict)
    parts: Parts | None = None


def points_table(
    result: Any, points: Array, errors: Array | None, extra: dict[str, list[str]]
) -> dict[str, list[str]]:
    """Columns for (K, 2 or 3) positions in px with their errors, then the `extra` ones."""
    size, unit = length_unit(result)
    columns = {"": cells(range(len(points)), "d")}
    for axis in range(points.shape[1]):
        spread = None if errors is None else errors[:, axis] * size
        columns[f"{'xyz'[axis]} ({unit})"] = with_errors(points[:, axis] * size, spread)
    return {**columns, **extra}


def views_table(result: Any, shifts: Array, columns: dict[str, list[str]]) -> Table:
    """A row for each view, with its number, the given columns and its shift."""
    columns = {**columns, "shift (px)": [" ".join(cells(np.ravel(s), "+z.1f")) for s in shifts]}
    numbers = {"view": cells(range(len(shifts)), "d")}
    for view in result.excluded_views:
        for index, column in enumerate(columns.values()):
            column[view] = "" if index else "left out"
    tooltip = "Click a row to go to that view, a tick to leave it out, or a heading to sort."
    return Table(tooltip, {**numbers, **columns}, "exclude_views")


def angle_plot(views: Array, angles: Array, errors: Array | None, nominal: Array | None) -> Plot:
    """Measured minus nominal angle, since on a diagonal the errors would be too small to see.

    Without nominal angles, the measured angle of each view.
    """
    tooltip = "Angles in degrees. The bars are one standard error. Click a dot to go to its view."
    bars = None if errors is None else errors[views]
    if nominal is None:
        return Plot(tooltip, ("view", "angle (°)"), views, views, angles[views], bars)
    labels = ("stage angle (°)", "measured − stage (°)")
    return Plot(tooltip, labels, views, nominal[views], (angles - nominal)[views], bars, 0.0)


def length_unit(result: Any) -> tuple[float, str]:
    """The length of a 3D pixel, and the symbol of its unit."""
    size, unit = voxel_size(result)
    return size, unit_symbol(unit)


def cells(values: Any, spec: str) -> list[str]:
    """Each value in one format."""
    return [format(value, spec) for value in values]


def figure(value: float, digits: int = 4) -> str:
    """Rounded to significant digits, without an exponent for everyday sizes."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def measure(value: float, error: float | None, factor: float = 1.0) -> str:
    """A value times `factor`. With a standard error, both end at the error's second digit."""
    if error is None or not 0 < error * abs(value) < np.inf:
        return figure(value * factor)
    size, spread = np.floor(np.log10([abs(value * factor), error * factor])).astype(int)
    digits = int(np.clip(size - spread + 2, 1, MOST_DIGITS))
    return f"{_padded(value * factor, digits)} ± {_padded(error * factor, 2)}"


def _padded(value: float, digits: int) -> str:
    """As `figure`, but keeping the zeros at the end."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(0, digits - 1 - int(np.floor(np.log10(abs(rounded)))))}f}"


def with_errors(values: Array, errors: Array | None) -> list[str]:
    """One number of decimals for a column: enough to show its typical error, within reason."""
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
