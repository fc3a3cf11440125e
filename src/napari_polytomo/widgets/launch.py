"""A viewer that opens with its docks, as ``polytomo demo`` shows it."""

from typing import Any

import napari
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QApplication

from ..core.data.reconstruction import Reconstruction
from ..core.data.stack import Stack
from ..layers.naming import POINT_NAMES
from ..layers.overlays import projected_tracks
from ..layers.placement import Placement
from ..layers.points import points_layer
from ..layers.stacks import stack_layer
from ..layers.viewer import add_result, show_layers
from .result_dock import open_result_dock

ROOMY = QSize(1366, 740)  # napari's first window is too narrow for three columns of docks.


def open_viewer(stack: Stack, result: Reconstruction, *, name: str = "stack") -> Any:
    """Open a window on a stack and its result. Call ``napari.run()`` to keep it open."""
    viewer = napari.Viewer(title="Polytomo")
    if screen := QApplication.primaryScreen():
        size = QSize(*viewer.window.geometry()[2:]).expandedTo(ROOMY)
        size = size.boundedTo(screen.availableSize())
        viewer.window.resize(size.width(), size.height())
    data, options, _ = stack_layer(stack, name)
    image = viewer.add_image(data, **options)
    _, workflow = viewer.window.add_plugin_dock_widget("napari-polytomo", "Workflow")
    session = workflow.session
    session.inputs.set("job", result.shape)
    add_result(viewer, result, image=image)
    tracks = projected_tracks(result)
    show_layers(
        viewer,
        [
            points_layer(
                Placement.of(image), POINT_NAMES[result.shape], tracks=tracks, projected=True
            )
        ],
    )
    for stage in ("find", "pair", "reconstruct", "fit"):
        session.ledger.enter(session.inputs.owner, stage, session.ledger.stamp(stage))
    session.say("Move the slider under the image to step through the views.")
    open_result_dock(viewer)
    return viewer
