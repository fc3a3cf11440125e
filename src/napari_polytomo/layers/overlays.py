"""A result drawn over its stack, in (view, row, column) layers."""

import numpy as np
from napari.utils import Colormap

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.data.particles import Particles
from ..core.data.points import Tracks
from ..core.data.reconstruction import Reconstruction
from ..core.tomogram.scan import centre_of
from ..io.figures.display import RELIABLE_COLOUR, UNRELIABLE_COLOUR
from ..io.figures.solids import points_of, solids_of
from .contract import LayerData, Record, tagged
from .naming import layer_name, points_noun
from .placement import Placement
from .points import LABEL_COLOUR, PALETTE, POINTS_ROLE

OVERLAY_ROLE = "overlay"
TRAILS_ROLE = "trails"
NUMBERS_ROLE = "numbers"
ON_THE_STACK = (POINTS_ROLE, OVERLAY_ROLE, TRAILS_ROLE, NUMBERS_ROLE)
LINE_FRACTION = 0.004  # Of the frame: about 1.5 px on screen when the view fills the canvas.
CROSS_FRACTION = 0.012
NUMBER_OFFSET = 0.6  # Of a particle's diameter, up and to the right.
TRAIL_VIEWS = 12
Spatial = Reconstruction | Calibration | Particles


def projected_tracks(result: Reconstruction) -> Tracks:
    """Return where the result puts each vertex in each view that it used."""
    positions = result.geometry.project(result.vertices)
    positions[list(result.excluded_views)] = np.nan
    amplitudes = result.amplitudes
    if amplitudes is not None:
        amplitudes = np.tile(amplitudes, (len(positions), 1))
    return Tracks(positions, result.frame, amplitudes=amplitudes)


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
    ends = np.concatenate(lines).reshape(-1, 2)
    ends = placement.to_layer(np.repeat(at, 2 * counts), ends, result.frame)
    colours = np.where(np.repeat(sound, counts), RELIABLE_COLOUR, UNRELIABLE_COLOUR)
    return tagged(
        "vectors",
        segments(ends.reshape(-1, 2, 3)),
        Record(OVERLAY_ROLE, placement, result, layer_name(result, noun)),
        vector_style="line",
        edge_color=colours.tolist() if len(set(sound)) > 1 else str(colours[0]),
        edge_width=LINE_FRACTION * extent,
        opacity=0.9,
        **placement.transform,
    )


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
    return tagged(
        "points",
        placement.to_layer(views, centres, result.frame),
        Record(NUMBERS_ROLE, placement, result, layer_name(result, points_noun(result))),
        features={"particle": ids},
        text={"string": "{particle}", "color": LABEL_COLOUR, "size": 9},
        size=1,
        face_color="transparent",
        border_color="transparent",
        **placement.transform,
    )


def segments(ends: Array) -> Array:
    """Return (N, 2, D) pairs of end points as napari's (start, step) vectors."""
    return np.stack([ends[:, 0], ends[:, 1] - ends[:, 0]], axis=1)


def trails_layer(tracks: Tracks, placement: Placement) -> LayerData:
    """Return the path of each marker through the last few views, as a Tracks layer."""
    ids, views = np.nonzero(tracks.seen.T)
    data = np.c_[ids, placement.to_layer(views, tracks.positions[views, ids], tracks.frame)]
    record = Record(TRAILS_ROLE, placement, title="marker tracks")
    options = {
        "features": {"colour": (ids % len(PALETTE) + 0.5) / len(PALETTE)},
        "colormaps_dict": {"colour": Colormap(PALETTE, interpolation="zero")},
        "color_by": "colour",
        "tail_length": TRAIL_VIEWS,
        "blending": "translucent",
    }
    return tagged("tracks", data, record, **options, **placement.transform)
