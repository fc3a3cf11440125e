"""The two slices that stand beside a tomogram's own, and the point at which the three meet."""

from typing import Any

import numpy as np

from ..core import Array
from ..layers.contract import Role, record_of
from ..layers.viewer import find_layer, show_layers
from ..layers.volumes import side_layers

SHARED_STYLE = ("contrast_limits", "colormap", "gamma")


class SideSlices:
    """Follows one tomogram layer. z is on napari's slider, and a click sets the others."""

    def __init__(self, viewer: Any, volume: Any) -> None:
        self._viewer, self.volume = viewer, volume
        self.through = np.array(volume.data.shape) // 2
        for name in SHARED_STYLE:
            getattr(volume.events, name).connect(self._match_style)

    def show(self) -> None:
        """Put the layers into the viewer."""
        show_layers(self._viewer, side_layers(self.volume, tuple(self.through)))
        self._match_style()

    def move_to(self, through: Array) -> None:
        """Cut through another (z, y, x) voxel."""
        through = np.clip(np.rint(through), 0, np.array(self.volume.data.shape) - 1).astype(int)
        if (through != self.through).any():
            self.through = through
            made = side_layers(self.volume, tuple(through))
            for layer, (data, _, _) in zip(self._layers(), made, strict=True):
                if layer is not None and layer.data.shape == data.shape:
                    layer.data[...] = data  # New data would reset the slider's range in mid-drag.
                    layer.refresh(extent=False)

    def voxel_at(self, world: Array) -> Array | None:
        """Return the (z, y, x) index under a point of the canvas, if any slice is there."""
        zy, xz, _ = self._layers()
        for layer, axes in ((self.volume, [1, 2]), (zy, [1, 0]), (xz, [0, 2])):
            if layer is not None:
                index = np.rint(layer.world_to_data(world[-layer.ndim :])[-2:])
                if ((index >= 0) & (index < layer.data.shape[-2:])).all():
                    voxel = self.through.copy()
                    voxel[axes] = index
                    return voxel
        return None

    def _layers(self) -> list[Any]:
        owner = record_of(self.volume).owner
        return [find_layer(self._viewer, role, owner) for role in (Role.ZY, Role.XZ, Role.MARKS)]

    def _match_style(self, _event: Any = None) -> None:
        for layer in filter(None, self._layers()[:2]):
            layer.contrast_limits_range = self.volume.contrast_limits_range
            for name in SHARED_STYLE:
                setattr(layer, name, getattr(self.volume, name))
