"""Layouts, labels, buttons and folds, which know nothing of the session."""

from typing import Any, cast

from magicgui.widgets import PushButton
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget
from superqt import QCollapsible


def column(parent: QWidget, *children: QWidget, margin: int = 0) -> QVBoxLayout:
    """Lay `children` out from top to bottom."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for child in children:
        layout.addWidget(child)
    return layout


def row(*children: QWidget, stretch: int | None = 0) -> QWidget:
    """Return `children` in a line. The one at `stretch`, or all, take the spare width."""
    widget = QWidget()
    layout = QHBoxLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for index, child in enumerate(children):
        layout.addWidget(child, stretch=int(stretch in (index, None)))
    return widget


def paragraph() -> QLabel:
    """Return a label that wraps, can be copied, and never widens its dock."""
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.RichText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)
    return label


def button(text: str, tooltip: str, action: Any) -> PushButton:
    """Return a magicgui button."""
    widget = PushButton(text=text, tooltip=tooltip)
    widget.native.clicked.connect(action)
    return widget


class Fold(QCollapsible):
    """A heading that shows or hides `parts`, with other widgets `beside` it."""

    def __init__(self, title: str, tooltip: str, *parts: QWidget, beside: Any = ()) -> None:
        super().__init__(title)
        heading, layout = self.toggleButton(), cast(QVBoxLayout, self.layout())
        heading.setToolTip(tooltip)
        heading.setStyleSheet("QPushButton { text-align: left; background: none; padding: 2px; }")
        heading.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        palette = QPalette()
        palette.setColor(QPalette.ColorRole.WindowText, QColor("grey"))  # Shows in any theme.
        heading.setPalette(palette)
        self.setCollapsedIcon("▶")
        self.setExpandedIcon("▼")
        self.setDuration(0)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.insertWidget(0, row(heading, *beside))
        for part in parts:
            self.addWidget(part)
        # Merely squeezed to no height, the controls would still take the keyboard's focus.
        self.content().hide()
        self.toggled.connect(self.content().setVisible)
