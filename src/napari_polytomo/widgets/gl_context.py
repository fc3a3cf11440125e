"""A guard against a crash in napari 0.9 when a layer is removed.

napari then flushes the canvas's queued OpenGL commands without making the canvas's context the
current one. If a dock was painted last, they reach another context, and the next draw segfaults.
"""

from typing import Any

from napari.qt import QtViewer
from qtpy.QtWidgets import QApplication


def make_canvas_current(viewer: Any) -> None:
    """Make the context of the viewer's canvas current. Call it before a layer is removed."""
    for widget in QApplication.allWidgets():
        if isinstance(widget, QtViewer) and getattr(widget, "viewer", None) is viewer:
            widget.canvas.native.makeCurrent()
