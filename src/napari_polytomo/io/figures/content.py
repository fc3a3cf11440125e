"""The parts of a report: figures, tables and plots."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.data.remark import has_code
from .numbers import cells, length_unit, with_errors

VIEWS, DETAILS = "Views", "Details"
HELD = ("fixed-angles", "angles-held")  # The codes that say the angles are the stage's.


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
    """A dot for each of `views`, with bars if there are `errors`, and a line at y = `level`.

    With several `series`, each array holds an equal part for one after the other.
    """

    tooltip: str
    labels: tuple[str, str]
    views: Array
    x: Array
    y: Array
    errors: Array | None = None
    level: float | None = None
    from_zero: bool = False
    series: tuple[str, ...] = ("",)


@dataclass(frozen=True)
class Parts:
    """Results in their own right, each a `noun`, of which a row in `table` picks one."""

    table: str
    noun: str
    results: tuple[Any, ...]


@dataclass(frozen=True)
class Report:
    """The main numbers by name, tables and plots by title, and a caution beside the verdict."""

    figures: dict[str, str]
    tables: dict[str, Table]
    plots: dict[str, Plot] = field(default_factory=dict)
    histograms: dict[str, Array] = field(default_factory=dict)
    parts: Parts | None = None
    caution: str = ""


def points_table(
    result: Any, points: Array, errors: Array | None, extra: dict[str, list[str]]
) -> dict[str, list[str]]:
    """Return columns for (K, 2 or 3) positions in px with their errors, then the `extra` ones."""
    size, unit = length_unit(result)
    columns = {"": cells(range(len(points)), "d")}
    for axis in range(points.shape[1]):
        spread = None if errors is None else errors[:, axis] * size
        columns[f"{'xyz'[axis]} ({unit})"] = with_errors(points[:, axis] * size, spread)
    return {**columns, **extra}


def views_table(result: Any, shifts: Array, columns: dict[str, list[str]]) -> Table:
    """Return a row for each view, with its number, the given columns and its shift."""
    columns = {**columns, "shift (px)": [" ".join(cells(np.ravel(s), "+z.1f")) for s in shifts]}
    numbers = {"view": cells(range(len(shifts)), "d")}
    for view in result.excluded_views:
        for index, column in enumerate(columns.values()):
            column[view] = "" if index else "left out"
    tooltip = "Click a row to go to that view, a tick to leave it out, or a heading to sort."
    return Table(tooltip, {**numbers, **columns}, "exclude_views")


def angle_error(result: Any, errors: Array | None) -> str:
    """Return the words that follow the range of a result's angles."""
    if has_code(result.assumptions, *HELD):
        return ", as given"
    return "" if errors is None else f", ± {np.median(errors[result.used_views]):.2g}° (median)"


def angle_plot(views: Array, angles: Array, errors: Array | None, nominal: Array | None) -> Plot:
    """Plot measured minus nominal angle, since on a diagonal the errors would not show.

    Without nominal angles, the measured angle of each view.
    """
    tooltip = "Angles in degrees. The bars are one standard error. Click a dot to go to its view."
    bars = None if errors is None else errors[views]
    if nominal is None:
        return Plot(tooltip, ("view", "angle (°)"), views, views, angles[views], bars)
    labels = ("stage angle (°)", "measured − stage (°)")
    return Plot(tooltip, labels, views, nominal[views], (angles - nominal)[views], bars, 0.0)


def shift_plot(views: Array, shifts: Array) -> Plot:
    """Return the (J, 2) shifts of these views against their numbers."""
    tooltip = "Where the origin lands in each view, from its centre. Click a dot to go to its view."
    twice, values = np.tile(views, 2), shifts[views].T.ravel()
    return Plot(tooltip, ("view", "shift (px)"), twice, twice, values, series=("x", "y"))
