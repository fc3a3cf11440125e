"""A viewer that opens with its docks, as ``polytomo demo`` shows it."""

from typing import Any

import napari
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QApplication

from ..core import Reconstruction, Stack
from ..layers.stacks import stack_layer
from .canvas import Sight
from .kinds.shapes import fit
from .plans import Plan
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
    viewer.add_image(data, **options)
    _, workflow = viewer.window.add_plugin_dock_widget("napari-polytomo", "Workflow")
    session = workflow.session
    session.inputs.set("job", result.shape)
    plan = Plan(session.inputs, points_are_current=False)  # As if the dock had made the result.
    plan.stages[fit], plan.values["result"], plan.made["result"] = "result", result, result
    session.publish(plan, {fit: session.ledger.stamp(fit)})
    session.canvas.show(Sight.SPACE)
    session.say(GREETING, speaker=workflow.speaker)
    open_result_dock(viewer)
    return viewer
