"""A result as text, from the same figures as the Result dock and the HTML report."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.base.errors import name_views
from ..core.data.calibration import Calibration
from ..core.data.remark import without_code
from ..core.data.result import MIRROR_NOTE
from ..io.figures import assumptions_of, report_of
from ..io.report import LINE_WIDTH, bullets, coded_doubts, headline, mirror_note, verdict

LISTED_ROWS, PARTICLE_COLUMNS = 20, 6  # The files have the rest.


def summarise(result: Any) -> str:
    """Return the result with its verdict, reasons, assumptions and mirror note."""
    report = report_of(result)
    figures = report.figures | (_scan_figures(result) if isinstance(result, Calibration) else {})
    if result.excluded_views:
        figures["Left out"] = name_views(result.excluded_views)
    lines = [headline(result), *(f"  {name}: {value}" for name, value in figures.items())]
    title, table = next(iter(report.tables.items()))
    if title == "Particles":
        lines += _listed(dict(list(table.columns.items())[:PARTICLE_COLUMNS]))
    elif not isinstance(result, Calibration) and not getattr(result, "rounding", 0):
        lines += _listed(table.columns)  # A rounded solid's vertices lie outside it.
    lines += ["", f"Verdict: {verdict(result)}", *bullets(coded_doubts(result))]
    assumptions = without_code(assumptions_of(result)[1:], MIRROR_NOTE.code)  # That comes last.
    for title, items in (("Notes", result.notes), ("Assumptions", assumptions)):
        lines += [f"{title}:", *bullets(items)] if items else []
    return "\n".join([*lines, textwrap.fill(mirror_note(result), LINE_WIDTH)])


def in_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a line for each row, with the cells under each other."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _listed(columns: Mapping[str, list[str]]) -> list[str]:
    rows = list(zip(*columns.values(), strict=True))
    lines, hidden = in_columns([tuple(columns), *rows[:LISTED_ROWS]]), len(rows) - LISTED_ROWS
    return [f"  {line}" for line in lines + [f"and {hidden} more"] * (hidden > 0)]


def _scan_figures(result: Calibration) -> dict[str, str]:
    figures = {}
    if result.nominal_angles_deg is not None:
        gaps = (result.angles_deg - result.nominal_angles_deg)[result.used_views]
        rms, most = np.sqrt(np.mean(gaps**2)), abs(gaps).max()
        figures["Against the nominal angles"] = f"{rms:.3g}° rms, {most:.3g}° at most"
    if result.voxel_size is not None:
        unit = result.voxel_unit or "in the distances' unit"
        figures["One pixel at the axis"] = f"{result.voxel_size:.5g} {unit}"
    return figures
