"""A viewer that opens with its docks, as ``polytomo demo`` shows it."""

from typing import Any

import napari
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QApplication

from ..core import Reconstruction, Stack
from ..layers.edits import projected_tracks
from ..layers.placement import Placement
from ..layers.points import POINT_NAMES, points_layer
from ..layers.stacks import stack_layer
from ..layers.viewer import add_result, show_layers
from .canvas import Sight
from .kinds.shapes import fit
from .result_dock import open_result_dock

ROOMY = QSize(1366, 740)  # napari's first window is too narrow for three columns of docks.
GREETING = "Drag to turn the surface. Projections shows the views that it was fitted to."


def open_viewer(stack: Stack, result: Reconstruction, *, name: str = "stack") -> Any:
    """Open a window on a stack's result in 3D. Call ``napari.run()`` to keep it open."""
    viewer = napari.Viewer(title="Polytomo")
    if screen := QApplication.primaryScreen():
        size = QSize(*viewer.window.geometry()[2:]).expandedTo(ROOMY)
        size = size.boundedTo(screen.availableSize())
        viewer.window.resize(size.width(), size.height())
    data, options, _ = stack_layer(stack, name)
    image = viewer.add_image(data, **options)
    _, workflow = viewer.window.add_plugin_dock_widget("napari-polytomo", "Workflow")
    session, ledger = workflow.session, workflow.session.ledger
    add_result(viewer, result, image=image)
    noun, tracks = POINT_NAMES[result.shape], projected_tracks(result)
    show_layers(viewer, [points_layer(Placement.of(image), noun, tracks, projected=True)])
    ledger.enter(fit, ledger.stamp(fit), result)
    session.canvas.show(Sight.SPACE)
    session.say(GREETING, speaker=workflow.speaker)
    open_result_dock(viewer)
    return viewer
