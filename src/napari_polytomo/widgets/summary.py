"""A result's verdict, reasons and numbers as HTML."""

from collections.abc import Iterable
from html import escape
from typing import Any

from ..io.figures import assumptions_of
from ..io.figures.content import Report, Table
from ..io.report import headline
from .wording import Tone, in_dock_words


def verdict_html(result: Any, viewer: Any) -> str:
    """Return the verdict and what was found, in a line."""
    word = Tone.of(result).html("✓ Reliable" if result.reliable else "✗ UNRELIABLE", viewer)
    return f"<b>{word}</b> &nbsp;{escape(headline(result))}"


def summary_html(result: Any, report: Report, viewer: Any, likeliest: str = "") -> str:
    """Return the doubts after their `likeliest` cause, then numbers, notes and assumptions."""
    numbers = _rows((escape(k), f"<b>{escape(v)}</b>") for k, v in report.figures.items())
    doubts = filter(None, [likeliest, *result.doubts] if result.doubts else [])
    parts = [Tone.BAD.html(in_dock_words(doubt), viewer) for doubt in doubts]
    parts += [numbers, *(Tone.CAUTION.html(in_dock_words(note), viewer) for note in result.notes)]
    parts += [escape(in_dock_words(caveat)) for caveat in assumptions_of(result)]
    return "".join(f'<div style="margin:4px 0">{part}</div>' for part in parts)


def table_html(table: Table) -> str:
    """Return the table with its headings in bold."""
    body = (map(escape, line) for line in zip(*table.columns.values(), strict=True))
    return _rows([[f"<b>{escape(heading)}</b>" for heading in table.columns], *body])


def _rows(lines: Iterable[Iterable[str]]) -> str:
    rows = ("".join(f"<td>{cell}&nbsp;&nbsp;</td>" for cell in line) for line in lines)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
