"""Between napari layers and the core types. The console uses what the docks use."""

from .contract import result_from_layer
from .points import detections_from_layer, tracks_from_layer
from .preview import sized_volume
from .stacks import in_units_of, sinogram_from_layer, stack_from_layer
from .viewer import add_result

__all__ = [
    "add_result",
    "detections_from_layer",
    "in_units_of",
    "result_from_layer",
    "sinogram_from_layer",
    "sized_volume",
    "stack_from_layer",
    "tracks_from_layer",
]
