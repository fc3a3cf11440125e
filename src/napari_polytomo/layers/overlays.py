"""A result drawn over its input: lines and labels, the fitted views, or a sinogram's shape."""

from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from napari.layers import Image
from napari.utils.transforms import Affine

from .. import render
from ..core import Array, Calibration, Particles, PlanarReconstruction, Reconstruction, Stack
from ..core.data.rearrange import select_views
from ..core.tomogram.scan import centre_of
from ..io.figures.display import RELIABLE_COLOUR, UNRELIABLE_COLOUR, corrected_view
from ..io.figures.solids import points_of, solids_of
from .contract import Drawing, LayerData, Record, Role
from .placement import Placement, mapped
from .points import LABEL_COLOUR, identity_colours
from .stacks import contrast_limits, stack_from_layer

LINE_FRACTION = 0.004  # Of the frame: about 1.5 px on screen when the view fills the canvas.
CROSS_FRACTION = 0.012
DOT_FRACTION, SMALLEST_DOT = 0.018, 2  # Of the width, and px. Dots keep to their rows if they can.
GAP = 0.06  # Between the input and what lies beside it, as a fraction of its width.
NUMBER_OFFSET = 0.6  # Of a particle's diameter, up and to the right.
RESIDUAL_SIGMAS = 4.0  # Pure noise stays pale, so that structure stands out.
NOISELESS_FRACTION = 0.01  # Of the stack's range: the least that the residual's colours span.
Spatial = Reconstruction | Calibration | Particles


def overlay_layer(result: Spatial, placement: Placement) -> LayerData:
    """Return each solid's edges or outline in each view, a cross on each point, or the axis."""
    views, is_field = result.used_views, isinstance(result, Particles)
    projected = result.geometry.project(points_of(result))
    extent = max(placement.frame or np.ptp(projected[views], axis=(0, 1)))
    if solids := solids_of(result):
        noun = "outlines" if is_field else "outline" if solids[0].body.rounding else "edges"
        drawn = [
            (view, solid.reliable, solid.lines(view, outline=is_field))
            for solid in solids
            for view in solid.body.used_views
        ]
    elif not projected.size:
        axis = result.geometry.project(axis_ends(result))
        noun, drawn = "tilt axis", [(view, result.reliable, axis[view, None]) for view in views]
    else:
        arms = CROSS_FRACTION * extent * np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]])
        crosses = (projected[:, :, None, None] + arms).reshape(len(projected), -1, 2, 2)
        noun, drawn = "positions", [(view, result.reliable, crosses[view]) for view in views]
    at, sound, lines = zip(*drawn, strict=True)
    counts = np.array([len(each) for each in lines])
    flat = np.concatenate(lines).reshape(-1, 2)
    ends = placement.to_layer(np.repeat(at, 2 * counts), flat, result.frame).reshape(-1, 2, 3)
    colours = np.where(np.repeat(sound, counts), RELIABLE_COLOUR, UNRELIABLE_COLOUR).tolist()
    style = {"edge_color": colours if len(set(sound)) > 1 else colours[0], "opacity": 0.9}
    drawing = Drawing(Record(placement, result))
    return drawing.lines(Role.OVERLAY, noun, ends, LINE_FRACTION * extent, **style)


def axis_ends(result: Spatial) -> Array:
    """Return the (2, 3) ends of a scan's axis, which reach about to the edges of its views."""
    along = abs(result.geometry.rotations[:, :2, 1]).mean(axis=0)
    reach = 0.5 / (along / np.array(result.frame)[::-1]).max()
    return np.outer([-reach, reach], [0, 1, 0]) + centre_of(result) * [0, 1, 0]


def numbers_layer(result: Particles, placement: Placement) -> LayerData:
    """Return each particle's number, beside it in each view that it was fitted to."""
    seen = [(view, k) for k, each in enumerate(result.particles) for view in each.used_views]
    views, ids = np.array(seen).T
    centres = result.geometry.project(result.positions)[views, ids]
    diameters = np.array([each.equivalent_diameter for each in result.particles])
    centres += NUMBER_OFFSET * diameters[ids, None] * [1, -1]
    at = placement.to_layer(views, centres, result.frame)
    drawing = Drawing(Record(placement, result))
    return drawing.labels(Role.NUMBERS, "numbers", at, LABEL_COLOUR, features={"particle": ids})


def noise_of(result: Reconstruction | Particles) -> Array | None:
    """Return (J,) each view's noise in grey levels. In a field, a particle out of view has none."""
    parts = result.particles if isinstance(result, Particles) else (result,)
    known = [each.noise for each in parts if each.noise is not None]
    return np.max(known, axis=0) if known else None


def model_layers(
    result: Reconstruction | Particles, image: Image, placement: Placement
) -> list[LayerData]:
    """Return the fitted images and their residuals, hidden and rendered a view at a time."""
    first = result.particles[0] if isinstance(result, Particles) else result
    if first.gains is None or result.frame is None:
        return []
    stack, noises = stack_from_layer(image, region=placement.bounds), noise_of(result)
    low, high = image.contrast_limits
    if stack.flat is not None or stack.dark is not None:
        low, high = contrast_limits(corrected_view(stack, int(result.used_views[0])))
    noise = 0.0 if noises is None else float(np.median(noises))
    reach = max(RESIDUAL_SIGMAS * noise, NOISELESS_FRACTION * (high - low))
    # The stack's transform, for images whose first pixel is the region's.
    place = dict(placement.transform)
    linear = Affine(**{name: place[name] for name in ("scale", "rotate", "shear")}, ndim=3)
    place["translate"] = place["translate"] + linear((0, *placement.origin))
    drawing = Drawing(Record(placement, result), **place)

    def layer(role: str, measured: Stack | None, **style: Any) -> LayerData:
        views = da.map_blocks(
            partial(_model_view, result, measured),
            chunks=((1,) * placement.n_views, *((length,) for length in stack.frame)),
            meta=np.empty((0, 0, 0), np.float32),
            name=f"polytomo-{role}-{uuid4().hex}",
        )
        return drawing.layer("image", role, str(role), views, visible=False, **style)

    return [
        layer(Role.MODEL, None, contrast_limits=(low, high), colormap=image.colormap.name),
        layer(Role.RESIDUAL, stack, contrast_limits=(-reach, reach), colormap="coolwarm"),
    ]


def _model_view(result: Any, measured: Stack | None, block_id: tuple[int, ...]) -> Array:
    view = block_id[0]
    model = render(select_views(result, np.array([view])))
    values = model if measured is None else corrected_view(measured, view) - model
    return values.astype(np.float32)


def planar_layers(
    result: PlanarReconstruction, placement: Placement, image: Image | None
) -> list[LayerData]:
    """Return the polygon or points right of the sinogram, and where they land in each row."""
    points, ids = result.vertices[:, ::-1], np.arange(len(result.vertices))
    step, units, corner = result.pixel_size or 1.0, (result.pixel_unit or "pixel",) * 2, (0, 0)
    if image is not None:
        (low, high), step, units = image.extent.world, abs(image.scale[-1]), image.units
        left = high[1] + GAP * (high - low)[1] - step * points[:, 1].min()
        corner = (low[0] + high[0]) / 2, left
    drawing = Drawing(Record(placement, result), scale=(step, step), translate=corner, units=units)
    colours = identity_colours(ids) if result.reliable else [drawing.colour] * len(ids)
    size, layers = DOT_FRACTION * result.width, []
    dots = partial(drawing.layer, "points", border_width=0.0)
    if image is not None:
        columns = result.project()[result.used_views] + (result.width - 1) / 2 + placement.origin[1]
        pixels = np.c_[np.repeat(result.used_views, len(ids)), columns.ravel()]
        # In the shape's square pixels, since napari would stretch the dots with tall rows.
        landed = (mapped(image.data_to_world, pixels) - corner) / step
        small = min(size, max(SMALLEST_DOT, abs(image.scale[0]) / step))
        tiled = [*colours] * len(columns)
        layers.append(dots(Role.OVERLAY, "positions", landed, face_color=tiled, size=small))
    if result.shape == "polygon":
        style = {"face_color": drawing.colour + "60", "edge_color": drawing.colour, "opacity": 1.0}
        style.update(edge_width=2 * LINE_FRACTION * result.width, shape_type="polygon")
        name = drawing.shape_name("polygon")
        return [*layers, drawing.layer("shapes", Role.PLANAR, name, [points], **style)]
    features, name = {"id": ids, "amplitude": result.amplitudes}, drawing.shape_name("2D sources")
    if result.radii is not None:
        features["radius"] = result.radii
    sizes = size if result.radii is None else 2 * result.radii
    style = {"features": features, "face_color": colours, "size": sizes}
    return [*layers, dots(Role.PLANAR, name, points, **style)]
