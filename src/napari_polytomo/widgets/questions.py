"""What the docks ask before a run costs the user something. The default answer is No."""

from html import escape
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication, QMessageBox

from .wording import in_dock_words


def may_replace(points: Any) -> bool:
    """Return whether this edited Points layer, if there is one, may be overwritten."""
    return points is None or _agrees(
        "Replace your edits?",
        f"You have edited {points.name!r}. Replace its points with new ones?",
    )


def may_worsen(earlier: Any, result: Any) -> bool:
    """Return whether `result` may replace `earlier`, asking only if reliability would be lost."""
    if earlier is None or not earlier.reliable or result.reliable:
        return True
    return _agrees(
        "Replace a reliable result?",
        f"The new result is unreliable. {in_dock_words(result.doubts[0])}",
        "Replace the reliable result with it?",
    )


def may_overwrite(path: Path) -> bool:
    """Return whether this file may be replaced."""
    return _agrees("Replace the file?", f"{path.name} already exists. Replace it?")


def _agrees(title: str, *paragraphs: str) -> bool:
    # The box would take a name with tags in it for HTML, so it is given HTML throughout.
    text = "".join(f"<p>{escape(paragraph, quote=False)}</p>" for paragraph in paragraphs)
    buttons = QMessageBox.StandardButton
    window = QApplication.activeWindow()
    return (
        QMessageBox.question(window, title, text, buttons.Yes | buttons.No, buttons.No)
        == buttons.Yes
    )
