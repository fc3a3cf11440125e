"""Layouts, labels, buttons and folds, which know nothing of the session."""

from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QHBoxLayout,
    QLabel,
    QToolButton,
    QVBoxLayout,
    QWidget,
)


def column(parent: QWidget, *children: QWidget, margin: int = 0) -> QVBoxLayout:
    """Lay `children` out from top to bottom."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for child in children:
        layout.addWidget(child)
    return layout


def row(*children: QWidget, stretch: int | None = 0) -> QWidget:
    """`children` in a line, with the one at `stretch`, or all, taking the spare width."""
    widget = QWidget()
    layout = QHBoxLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for index, child in enumerate(children):
        layout.addWidget(child, stretch=int(stretch in (index, None)))
    return widget


def paragraph() -> QLabel:
    """A label that wraps, can be copied, and never widens its dock."""
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.RichText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)
    return label


def button(text: str, tooltip: str, action: Any) -> PushButton:
    """A magicgui button."""
    widget = PushButton(text=text, tooltip=tooltip)
    widget.native.clicked.connect(action)
    return widget


class Fold(QToolButton):
    """A heading that shows or hides `body`, which starts hidden."""

    def __init__(self, title: str, tooltip: str, body: QWidget) -> None:
        super().__init__()
        self._title, self.body = title, body
        self.setToolTip(tooltip)
        self.setCheckable(True)
        self.setStyleSheet("QToolButton { background: transparent; border: none; padding: 2px; }")
        self.toggled.connect(self._show)
        self._show(False)

    def set_title(self, title: str) -> None:
        """Change the heading."""
        self._title = title
        self._show(self.isChecked())

    def _show(self, opened: bool) -> None:
        self.setText(f"{'▾' if opened else '▸'} {self._title}")
        self.body.setVisible(opened)
