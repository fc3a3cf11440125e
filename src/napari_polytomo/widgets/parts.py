"""Layouts, labels, buttons, folds and questions, which know nothing of the session."""

from html import escape
from typing import Any, cast

from magicgui.widgets import PushButton
from napari.qt import QtViewer
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import QApplication, QLabel, QMessageBox, QSizePolicy, QVBoxLayout, QWidget
from superqt import QCollapsible


def column(parent: QWidget, *children: Any, margin: int = 0) -> QVBoxLayout:
    """Lay widgets of Qt or magicgui out from top to bottom, skipping any None."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for child in (each for each in children if each is not None):
        layout.addWidget(getattr(child, "native", child))
    return layout


def row(*children: Any, stretch: int | None = 0) -> QWidget:
    """Return `children` in a line. The one at `stretch`, or all, take the spare width."""
    layout = column(widget := QWidget(), *children)
    layout.setDirection(QVBoxLayout.Direction.LeftToRight)
    for index in range(len(children)):
        layout.setStretch(index, stretch in (index, None))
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
    widget.native.clicked.connect(lambda: action())  # Without Qt's argument.
    return widget


class Fold(QCollapsible):
    """A heading that shows or hides `parts`, with other widgets `beside` it."""

    def __init__(self, title: str, tooltip: str, *parts: Any, beside: Any = ()) -> None:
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
        for part in (each for each in parts if each is not None):
            self.addWidget(part)
        # Merely squeezed to no height, the controls would still take the keyboard's focus.
        self.content().hide()
        self.toggled.connect(self.content().setVisible)


def agrees(title: str, *paragraphs: str) -> bool:
    """Return the user's answer to a question before a loss. The default answer is No."""
    # The box would take a name with tags in it for HTML, so it is given HTML throughout.
    text = "".join(f"<p>{escape(each, quote=False)}</p>" for each in paragraphs)
    yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
    return QMessageBox.question(QApplication.activeWindow(), title, text, yes | no, no) == yes


def make_canvas_current(viewer: Any) -> None:
    """Make the OpenGL context of the viewer's canvas current. Call it before a layer is removed.

    napari 0.9 then flushes the canvas's queued commands into whichever context is current. If a
    dock was painted last they reach another one, and the next draw segfaults.
    """
    for widget in QApplication.allWidgets():
        if isinstance(widget, QtViewer) and getattr(widget, "viewer", None) is viewer:
            widget.canvas.native.makeCurrent()
