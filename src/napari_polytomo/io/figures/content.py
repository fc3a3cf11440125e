"""The parts of a report: figures, tables and plots."""

from dataclasses import dataclass, field
from typing import Any

from ...core import Array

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
