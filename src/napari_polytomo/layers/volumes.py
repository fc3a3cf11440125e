"""Voxels as layers: a tomogram in 3D, and slices or aligned views beside the stack."""

from dataclasses import replace

import numpy as np
from napari.layers import Image

from .. import Tomogram
from ..core import Array, Calibration, Stack
from ..io.figures.display import orthogonal_slices, voxel_limits
from ..io.figures.solids import solids_of
from .contract import Drawing, LayerData, Record, Role, record_of
from .overlays import GAP, LINE_FRACTION
from .scene import placed_in_space
from .stacks import contrast_limits

SLICE_GAP = 0.09  # Of the volume's longest side.


def tomogram_layers(tomogram: Tomogram, voxels: Array, record: Record) -> list[LayerData]:
    """Return the voxels among the 3D layers, and any surface's outline in each z slice."""
    result, place = record.result, placed_in_space(record.result, record.placement)
    place["translate"] = (tomogram.axes @ tomogram.origin)[::-1] * place["scale"]
    place["scale"] = tomogram.binning * place["scale"]
    style = {
        "contrast_limits": voxel_limits(voxels, is_scan=isinstance(result, Calibration)),
        "axis_labels": ("z", "y", "x"),
        "rendering": "mip",
        # A section fills its slab, whose brightest voxels would hide everything.
        "depiction": "plane" if voxels.shape[0] < voxels.shape[2] else "volume",
        "plane": {"position": (np.array(voxels.shape) - 1) / 2},
        "blending": "translucent_no_depth",  # So that the layers above show inside it.
    }
    levelled = bool(np.tril(tomogram.axes, -1).any())
    judged = replace(record, binning=tomogram.binning, judged=tomogram.judged, levelled=levelled)
    drawing = Drawing(judged, **place)
    name = drawing.shape_name("tomogram")
    layers = [drawing.layer("image", Role.TOMOGRAM, name, voxels, **style)]
    surfaces = (solid.surface for solid in solids_of(result))
    if cuts := [_sections(tomogram.indices(points)[faces]) for points, faces in surfaces]:
        ends, width = np.concatenate(cuts), LINE_FRACTION * voxels.shape[-1]
        drawing = Drawing(record, **place)
        layers.append(drawing.lines(Role.SECTION, "sections", ends, width, opacity=1.0))
    return layers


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


def side_layers(volume: Image, through: tuple[int, ...]) -> list[LayerData]:
    """Return the zy and xz slices through a voxel, right of the xy one, and marks at their rims."""
    slices, step = orthogonal_slices(volume.data, through), volume.scale[-1]
    place = {"scale": (step, step), "translate": volume.translate[-2:], "units": volume.units[-2:]}
    drawing = Drawing(record_of(volume), **place)
    (z, y, x), height = through, len(slices["xy"])
    gap = SLICE_GAP * max(volume.data.shape)
    layers, marks, left = [], [], 0.0
    for (name, data), (row, column) in zip(slices.items(), ((y, x), (y, z), (z, x)), strict=True):
        top = (height - len(data)) / 2
        if name != "xy":
            role, corner = f"{name} slice", volume.translate[-2:] + step * np.array([top, left])
            layers.append(drawing.layer("image", role, role, data.copy(), translate=corner))
        marks += [(top - gap / 3, left + column), (top + row, left - gap / 3)]
        marks.append((top + len(data) + gap / 2, left + data.shape[1] / 2))
        left += data.shape[1] + gap
    style = {
        "features": {"caption": [text for name in slices for text in ("", "", name)]},
        "symbol": ["triangle_down", "arrow", "disc"] * len(slices),
        "face_color": [drawing.colour, drawing.colour, "transparent"] * len(slices),
        "size": gap / 2,
    }
    return [*layers, drawing.labels(Role.MARKS, "slice marks", marks, drawing.colour, **style)]


def slice_layers(
    measured: Array, nominal: Array | None, binning: int, image: Image, record: Record
) -> list[LayerData]:
    """Return the slices from the measured and from the stage's angles, right of the stack."""
    low, high = image.extent.world[:, -2:]
    step, gap = binning * abs(image.scale[-1]), GAP * (high - low)[1]
    drawing = Drawing(record, units=image.units[-2:])
    style = {"scale": (step, step), "contrast_limits": voxel_limits(measured, is_scan=True)}
    layers, anchors, left = [], [], high[1] + gap
    for role, data in ((Role.SLICE, measured), (Role.STAGE_SLICE, nominal)):
        if data is not None:
            corner = np.array([(low[0] + high[0] - step * (len(data) - 1)) / 2, left])
            layers.append(drawing.layer("image", role, str(role), data, translate=corner, **style))
            anchors.append(corner + np.array([-gap, step * data.shape[1] / 2]))
            left += step * data.shape[1] + gap
    words = [layers[0][1]["name"]] if nominal is None else ["measured angles", "stage's angles"]
    text = {"features": {"caption": words}, "size": step}
    return [
        *layers,
        drawing.labels(Role.CAPTIONS, "slice captions", anchors, drawing.colour, **text),
    ]


def aligned_layer(aligned: Stack, stack: Stack, image: Image, record: Record) -> LayerData:
    """Return the lazy aligned views, left of the stack and on the same slider."""
    (low, high), step = image.extent.world, abs(image.scale[-1])
    height, width = step * (np.array(aligned.frame) - 1)
    corner = (low[0], (low[1] + high[1] - height) / 2, low[2] - GAP * (high - low)[2] - width)
    place = {"scale": (abs(image.scale[0]), step, step), "translate": corner, "units": image.units}
    as_recorded = stack.flat is None and stack.dark is None
    limits = image.contrast_limits if as_recorded else contrast_limits(aligned.data)
    drawing = Drawing(record, contrast_limits=limits, **place)
    return drawing.layer("image", Role.ALIGNED, "aligned views", aligned.data)
