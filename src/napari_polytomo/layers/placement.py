"""Where a stack, or a rectangle of it, lies in the viewer; and the turn from (x, y) to (y, x)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Image, Layer, Shapes

from ..core import Array, Frame, PolytomoError
from ..core.data.geometry import frame_centre

TRANSFORM = ("scale", "translate", "rotate", "shear", "affine", "units")
MIN_REGION = 8  # Pixels a side; anything smaller is a slip of the mouse.
Region: TypeAlias = Shapes | Sequence[int] | None


@dataclass(frozen=True)
class Placement:
    """The pixels that a stage works on. Two are equal when they mean the same pixels.

    Attributes
    ----------
    owner
        The identity of the Image layer, which survives renaming; None without one.
    n_views
    frame : (H, W) or None
        Of the region; None for tracks that came without images.
    origin
        The (row, column) of the region's first pixel in the whole image.
    transform
        The Image layer's scale, translation and units, which derived layers share.
    """

    owner: str | None
    n_views: int
    frame: Frame | None
    origin: tuple[int, int] = (0, 0)
    transform: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, image: Image, region: Region = None) -> "Placement":
        """Return the placement of an Image layer, or of a region of it."""
        shape = pixels_of(image).shape
        top, left, bottom, right = region_bounds(image, region)
        frame = (bottom - top, right - left)
        return cls(owner_id(image), int(shape[0]), frame, (top, left), transform_of(image))

    @classmethod
    def alone(cls, result: Any) -> "Placement":
        """Return the placement of a result without its images. A sinogram has a row a view."""
        frame = result.frame if hasattr(result, "geometry") else (result.n_views, result.width)
        return cls(None, result.n_views, frame)

    @property
    def bounds(self) -> tuple[int, int, int, int]:
        """(top, left, bottom, right), the last two exclusive."""
        (top, left), (height, width) = self.origin, self.frame or (0, 0)
        return top, left, top + height, left + width

    def to_layer(self, views: Array, positions: Array, frame: Frame | None) -> Array:
        """Turn (N,) views and (N, 2) positions (x, y) in `frame` into (view, row, column)."""
        return np.c_[views, (positions + frame_centre(frame))[:, ::-1] + self.origin]

    def from_layer(self, coordinates: Array) -> Array:
        """Turn (N, 3) (view, row, column) into (N, 2) positions (x, y) from the region's centre."""
        return (coordinates[:, 1:] - self.origin)[:, ::-1] - frame_centre(self.frame)


def owner_id(image: Layer | None) -> str | None:
    """Return the name by which derived layers know their stack."""
    return None if image is None else str(image.unique_id)


def pixels_of(image: Image) -> Any:
    """Return the layer's array at full resolution, still lazy if it was."""
    return image.data[0] if image.multiscale else image.data


def transform_of(layer: Layer) -> dict[str, Any]:
    """Return keyword arguments that put a new layer where this one is."""
    transform = {name: np.array(getattr(layer, name)) for name in TRANSFORM[:4]}
    units = tuple(str(unit) for unit in layer.units)
    return {**transform, "affine": layer.affine.affine_matrix.copy(), "units": units}


def mapped(to_world_or_data: Any, coordinates: Array) -> Array:
    """Return (N, ndim) points through a layer's `data_to_world` or `world_to_data`."""
    # napari maps one point a call; the images of the origin and the unit steps serve for all.
    ndim = coordinates.shape[1]
    origin, *ends = (np.array(to_world_or_data(point)) for point in np.eye(ndim + 1, ndim, -1))
    return coordinates @ (np.array(ends) - origin) + origin


def region_bounds(image: Image, region: Region) -> tuple[int, int, int, int]:
    """Return (top, left, bottom, right) of the last shape, or of four numbers, in the image."""
    height, width = (int(size) for size in pixels_of(image).shape[-2:])
    if region is None:
        return 0, 0, height, width
    if isinstance(region, Shapes):
        if not len(region.data):
            raise PolytomoError(
                f"The layer {region.name!r} is empty. Draw a rectangle round the object in it, "
                "or set the region to the whole image."
            )
        world = [region.data_to_world(corner)[-2:] for corner in region.data[-1]]
        corners = np.array([image.world_to_data([0] * (image.ndim - 2) + [*p]) for p in world])
        low, high = np.ceil(corners.min(axis=0)), np.floor(corners.max(axis=0)) + 1
        region = [*low[-2:], *high[-2:]]
    if len(region) != 4:
        raise PolytomoError(f"Give the region as (top, left, bottom, right); got {region!r}.")
    top, left, bottom, right = np.clip(region, 0, [height, width] * 2).astype(int).tolist()
    if image.ndim == 2:  # A sinogram's rows are its views, which keep their numbers.
        top, bottom = 0, height
    if bottom - top < min(MIN_REGION, height) or right - left < MIN_REGION:
        raise PolytomoError(
            f"The region covers less than {MIN_REGION} pixels of {image.name!r} a side. "
            "Draw it round the whole object, with some background."
        )
    return top, left, bottom, right
