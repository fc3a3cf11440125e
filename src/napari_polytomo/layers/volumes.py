"""A tomogram among a result's 3D layers, and the aligned stack beside the raw one."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.data.stack import Stack
from ..core.tomogram.tomogram import Tomogram
from ..io.figures.display import orthogonal_slices, voxel_limits
from ..io.figures.solids import solids_of
from .contract import LayerData, Record, record_of, tagged
from .naming import layer_name, verdict_colour
from .overlays import segments
from .placement import Placement
from .planes import GAP
from .scene import SECTION_ROLE, SIDE_ROLES, TOMOGRAM_ROLE, placed_in_space

ALIGNED_ROLE = "aligned"
SLICE_GAP = 0.09  # Of the volume's longest side.
SECTION_FRACTION = 0.004  # Of the slice's width.


def tomogram_layers(
    result: Any, tomogram: Tomogram, voxels: Array, placement: Placement
) -> list[LayerData]:
    """Return the voxels among the 3D layers, and any surface's outline in each z slice."""
    place = placed_in_space(result, placement)
    place["translate"] = (tomogram.axes @ tomogram.origin)[::-1] * place["scale"]
    place["scale"] = tomogram.binning * place["scale"]
    style: dict[str, Any] = {
        "contrast_limits": voxel_limits(voxels, is_scan=isinstance(result, Calibration)),
        "axis_labels": ("z", "y", "x"),
        "rendering": "mip",
        # A section fills its slab, whose brightest voxels would hide everything.
        "depiction": "plane" if voxels.shape[0] < voxels.shape[2] else "volume",
        "plane": {"position": (np.array(voxels.shape) - 1) / 2},
        "blending": "translucent_no_depth",  # So that the layers above show inside it.
    }
    name = layer_name(tomogram.judged, "tomogram", shows_shape=True)
    record = Record(TOMOGRAM_ROLE, placement, result, name, binning=tomogram.binning)
    record = replace(
        record, judged=tomogram.judged, levelled=bool(np.tril(tomogram.axes, -1).any())
    )
    layers = [tagged("image", voxels, record, rgb=False, **style, **place)]
    surfaces = (solid.surface for solid in solids_of(result))
    cuts = [_sections(tomogram.indices(points)[faces]) for points, faces in surfaces]
    if cuts:
        record = Record(SECTION_ROLE, placement, result, layer_name(result, "sections"))
        style = {"vector_style": "line", "edge_color": verdict_colour(result), "opacity": 1.0}
        style["edge_width"] = SECTION_FRACTION * voxels.shape[-1]
        layers.append(tagged("vectors", segments(np.concatenate(cuts)), record, **style, **place))
    return layers


def side_layers(volume: Image, through: tuple[int, ...]) -> list[LayerData]:
    """Return the zy and xz slices through a voxel, right of the xy one, and marks at their rims."""
    record: Any = record_of(volume)
    slices, step = orthogonal_slices(volume.data, through), volume.scale[-1]
    place = {"scale": (step, step), "units": volume.units[-2:]}
    (z, y, x), height = through, len(slices["xy"])
    gap = SLICE_GAP * max(volume.data.shape)
    layers, marks, left = [], [], 0.0
    for (name, data), (row, column) in zip(slices.items(), ((y, x), (y, z), (z, x)), strict=True):
        top = (height - len(data)) / 2
        if name != "xy":
            title, corner = f"{name} slice", volume.translate[-2:] + step * np.array([top, left])
            side = replace(record, role=title, title=layer_name(record.judged, title))
            layers.append(tagged("image", data.copy(), side, rgb=False, translate=corner, **place))
        marks += [(top - gap / 3, left + column), (top + row, left - gap / 3)]
        marks.append((top + len(data) + gap / 2, left + data.shape[1] / 2))
        left += data.shape[1] + gap
    colour = verdict_colour(record.judged)
    style = {
        "features": {"caption": [text for name in slices for text in ("", "", name)]},
        "text": {"string": "{caption}", "color": colour, "size": 9},
        "symbol": ["triangle_down", "arrow", "disc"] * len(slices),
        "face_color": [colour, colour, "transparent"] * len(slices),
        "border_width": 0.0,
        "size": gap / 2,
        "translate": volume.translate[-2:],
    }
    record = replace(record, role=SIDE_ROLES[-1], title=SIDE_ROLES[-1])
    return [*layers, tagged("points", np.array(marks), record, **style, **place)]


def _sections(triangles: Array) -> Array:
    """Return the (N, 2, 3) lines in which whole-numbered first coordinates cut (F, 3, 3)."""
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
    """Return the lazy aligned views, left of the stack and on the same slider."""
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
