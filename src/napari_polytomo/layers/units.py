"""Giving a stack's layers, and its result, another pixel size."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from ..core.data.calibration import Calibration
from ..core.data.particles import Particles, with_every_particle
from ..core.data.stack import Stack
from ..core.markers.bundle.scale import described_by


def set_pixel_size(image: Image, others: Iterable[Layer], size: float, unit: str) -> None:
    """Scale the stack, and the layers that lie on it so that they stay on the same pixels."""
    ratios = size / abs(image.scale[-2:] if image.ndim == 3 else image.scale[-1:])
    for layer in (*others, image):
        factors = np.r_[np.ones(layer.ndim - 2), np.broadcast_to(ratios, 2)]
        layer.scale, layer.translate = layer.scale * factors, layer.translate * factors
        layer.units = (unit,) * layer.ndim


def in_units_of(result: Any, stack: Stack) -> Any:
    """Return the result with the stack's pixel size. Its own lengths are in pixels, and stay."""
    units: dict[str, Any] = {"pixel_size": stack.pixel_size, "pixel_unit": stack.pixel_unit}
    if isinstance(result, Calibration):
        if result.voxel_size == result.pixel_size:  # Not measured from known distances.
            result = replace(result, voxel_size=None, voxel_unit=None)
        return replace(described_by(result, stack), notes=result.notes)
    if isinstance(result, Particles):
        return with_every_particle(result, **units)
    return replace(result, **units)
