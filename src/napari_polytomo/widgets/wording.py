"""The docks' words and colours for what core has to say."""

import re
from collections.abc import Iterable
from enum import Enum
from html import escape
from typing import Any

from napari.utils.theme import get_theme

from ..io.figures import assumptions_of
from ..io.figures.content import Report, Table
from ..io.figures.numbers import readable
from ..io.report import headline
from .kinds import STAGES
from .settings import SETTINGS

# Core's names that differ from those of the setting or the stage behind them.
_SETTING_OF = {
    "shape": "job",
    "nominal_angles_deg": "angles",
    "tilts_deg": "angles",
    "angles": "angle_use",
}
_STAGE_OF = {
    "find_vertices": "find",
    "pair_vertices": "pair",
    "fit_images": "fit",
    "detect_markers": "detect",
    "link_markers": "link",
    "calibrate()": "calibrate",
    "reconstruct_2d": "sinogram",
}
_PLAIN_WORDS = {"kernel": "blur", "polarity": "contrast", "detector_angles_deg": "Axis"}
_AS_OBJECTS = {
    "reconstruct_particles": "shape='particles'",
    "use calibrate": "use shape='specimen'",
    "use the 2D reconstruction": "use shape='sinogram'",
    "Stack(source_distance=)": "source_distance",
}
_KEYWORD = re.compile(
    r"(?<![\w'\"./\\-])([a-z][a-z0-9_]*)(\(\))?(?:=('\w+'|\"\w+\"|\d+|True)?)?(?![\w/\\]|\.\w)"
)


class Tone(Enum):
    """The colour of text on a dark and on a light theme, each with a contrast of 4.5 or more."""

    PLAIN = ("", "")
    GOOD = ("#22bdb5", "#006b66")
    CAUTION = ("#f0a020", "#8a4b00")
    BAD = ("#ff7468", "#b81d12")
    QUIET = ("#a0a0a0", "#606060")

    @classmethod
    def of(cls, result: Any) -> "Tone":
        """Return the colour of a result's verdict."""
        return cls.GOOD if result.reliable else cls.BAD

    def ink(self, viewer: Any) -> str:
        """Return the colour in the viewer's theme."""
        theme = get_theme(viewer.theme)
        is_light = sum(theme.background.as_rgb_tuple()[:3]) > sum(theme.text.as_rgb_tuple()[:3])
        return str(self.value[is_light] or theme.text.as_hex())

    def html(self, text: str, viewer: Any) -> str:
        """Return plain text as HTML in that colour."""
        if self is Tone.PLAIN:
            return escape(text)
        return f'<span style="color:{self.ink(viewer)}">{escape(text)}</span>'


def in_dock_words(message: str) -> str:
    """Return a message with the controls' labels in place of Python's arguments and functions."""
    for function, choice in _AS_OBJECTS.items():
        message = message.replace(function, choice)
    return _KEYWORD.sub(_reworded, readable(message))


def _reworded(match: re.Match[str]) -> str:
    name, _, value = match.groups()
    if stage := _STAGE_OF.get(match[0]):
        return f"“{STAGES[stage].title}”"
    if match[0] in _PLAIN_WORDS:
        return _PLAIN_WORDS[match[0]]
    setting = SETTINGS.get(_SETTING_OF.get(name, name))
    if setting is None or not ("_" in name or "=" in match[0]):
        return match[0]
    given = ": " + setting.in_words(value.strip("'\"")) if value else ""
    return f"“{setting.label}{given}”"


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
