"""A tomogram among a result's 3D layers, and the aligned stack beside the raw one."""

from typing import Any

import numpy as np
from napari.layers import Image

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.data.stack import Stack
from ..core.tomogram.tomogram import Tomogram
from ..io.figures.display import voxel_limits
from ..io.figures.solids import solids_of
from .contract import LayerData, Record, tagged
from .naming import layer_name, verdict_colour
from .overlays import segments
from .placement import Placement
from .planes import GAP
from .scene import SECTION_ROLE, TOMOGRAM_ROLE, placed_in_space

ALIGNED_ROLE = "aligned"
SECTION_FRACTION = 0.004  # Of the slice's width.


def tomogram_layers(
    result: Any, tomogram: Tomogram, voxels: Array, placement: Placement
) -> list[LayerData]:
    """The voxels in the frame of the 3D layers, and the outline of any surface in each z slice."""
    place = placed_in_space(result, placement)
    place["translate"] = tomogram.origin[::-1] * place["scale"]
    place["scale"] = tomogram.binning * place["scale"]
    noun = "tomogram" + f" (binned by {tomogram.binning})" * (tomogram.binning > 1)
    look: dict[str, Any] = {
        "contrast_limits": voxel_limits(voxels, is_scan=isinstance(result, Calibration)),
        "axis_labels": ("z", "y", "x"),
        "rendering": "mip",
        "blending": "translucent_no_depth",  # So that the layers above show inside it.
    }
    record = Record(TOMOGRAM_ROLE, placement, result, layer_name(result, noun, shows_shape=True))
    layers = [tagged("image", voxels, record, rgb=False, **look, **place)]
    surfaces = (solid.surface for solid in solids_of(result))
    cuts = [_sections(tomogram.indices(points)[faces]) for points, faces in surfaces]
    if cuts:
        record = Record(SECTION_ROLE, placement, result, layer_name(result, "surface outline"))
        look = {"vector_style": "line", "edge_color": verdict_colour(result), "opacity": 1.0}
        look["edge_width"] = SECTION_FRACTION * voxels.shape[-1]
        layers.append(tagged("vectors", segments(np.concatenate(cuts)), record, **look, **place))
    return layers


def _sections(triangles: Array) -> Array:
    """(N, 2, 3) ends of the lines in which whole-numbered first coordinates cut (F, 3, 3)."""
    order = np.argsort(triangles[..., :1], axis=1)
    low, middle, high = np.take_along_axis(triangles, order, axis=1).swapaxes(0, 1)
    first, counts = np.ceil(low[:, 0]), (np.ceil(high[:, 0]) - np.ceil(low[:, 0])).astype(int)
    low, middle, high = (np.repeat(corner, counts, axis=0) for corner in (low, middle, high))
    levels = (np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(len(low)))[:, None]

    def crossing(start: Array, end: Array) -> Array:
        return start + (end - start) * (levels - start[:, :1]) / (end - start)[:, :1]

    below = levels < middle[:, :1]
    short_side = crossing(np.where(below, low, middle), np.where(below, middle, high))
    return np.stack([crossing(low, high), short_side], axis=1)


def aligned_layer(
    result: Any, aligned: Stack, image: Image, placement: Placement, limits: tuple[float, float]
) -> LayerData:
    """The lazy aligned views, left of the stack and on the same slider."""
    (low, high), step = image.extent.world, abs(image.scale[-1])
    height, width = step * (np.array(aligned.frame) - 1)
    corner = (low[0], (low[1] + high[1] - height) / 2, low[2] - GAP * (high - low)[2] - width)
    return tagged(
        "image",
        aligned.data,
        Record(ALIGNED_ROLE, placement, result, layer_name(result, "aligned views")),
        rgb=False,
        contrast_limits=limits,
        scale=(abs(image.scale[0]), step, step),
        translate=corner,
        units=placement.transform["units"],
    )
