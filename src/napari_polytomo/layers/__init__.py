"""Between napari layers and the core types. The console uses what the docks use."""

from .contract import result_from_layer
from .points import detections_from_layer, tracks_from_layer
from .stacks import sinogram_from_layer, stack_from_layer
from .viewer import add_result

__all__ = [
    "add_result",
    "detections_from_layer",
    "result_from_layer",
    "sinogram_from_layer",
    "stack_from_layer",
    "tracks_from_layer",
]
