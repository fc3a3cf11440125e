"""A result in 3D, in (z, y, x) layers, and the camera that sees it as a view did."""

from typing import Any

import numpy as np
from napari.utils.colormaps.standardize_color import transform_color

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.data.reconstruction import Reconstruction
from .contract import LayerData, Record, tagged
from .naming import POINT_NAMES, layer_name, verdict_colour
from .overlays import points_of, segments, used_views
from .placement import Placement
from .points import identity_colours

POINTS_3D_ROLE = "points 3D"  # Every 3D result has this layer.
SCENE_ROLES = ("surface", "edges 3D", POINTS_3D_ROLE, "views", "axis")
# Listing the axes backwards is a reflection: napari would show (z, y, x) as the mirror image.
# A negative scale along z undoes it. Flipping the camera would too, but spoils napari's lighting.
UNMIRROR = np.array([-1.0, 1.0, 1.0])
# In units of the object's radius.
ARROW_START, ARROW_LENGTH, ARROW_WIDTH, EDGE_WIDTH = 1.6, 0.45, 0.05, 0.02
VERTEX_SIZE, SOURCE_SIZE = 0.09, 0.16
FULL_WIDTH_ARROWS = 20  # More are drawn thinner, to keep the object in sight.
ARROW_COLOUR = "#f2c14e"


def scene_layers(result: Reconstruction | Calibration, placement: Placement) -> list[LayerData]:
    """The surface with its edges, the 3D points, and the view directions or a scan's axis."""
    points = points_of(result)[:, ::-1]
    centre, radius = bounding_sphere(result)
    size, unit = voxel_size(result)
    units = placement.transform.get("units", (unit or "pixel",) * 3)
    shape = "markers" if isinstance(result, Calibration) else result.shape

    def layer(kind: str, data: Any, role: str, noun: str, **options: Any) -> LayerData:
        is_body = role == ("surface" if shape == "polyhedron" else POINTS_3D_ROLE)
        record = Record(role, placement, result, layer_name(result, noun, shows_shape=is_body))
        return tagged(kind, data, record, scale=size * UNMIRROR, units=units, **options)

    layers, ids = [], np.arange(len(points))
    sizes = np.full(len(points), (VERTEX_SIZE if shape == "polyhedron" else SOURCE_SIZE) * radius)
    if isinstance(result, Reconstruction) and shape == "polyhedron":
        colours = np.tile(transform_color(verdict_colour(result)), (len(points), 1))
        # Reversing the axes is a reflection, so the triangles are reversed to stay outward.
        mesh = (points, result.faces[:, ::-1])
        lines = {"vector_style": "line", "edge_color": "white", "edge_width": EDGE_WIDTH * radius}
        layers += [
            layer("surface", mesh, "surface", shape, vertex_colors=colours, shading="flat"),
            layer("vectors", segments(points[result.edges]), "edges 3D", "3D edges", **lines),
        ]
    elif isinstance(result, Reconstruction) and result.amplitudes is not None:
        sizes *= np.cbrt(np.abs(result.amplitudes) / np.abs(result.amplitudes).max())

    dots = {
        "features": {"id": ids},
        "size": sizes,
        "face_color": identity_colours(ids) if result.reliable else verdict_colour(result),
        "border_width": 0.0,
        "shading": "spherical",
    }
    layers.append(layer("points", points, POINTS_3D_ROLE, f"3D {POINT_NAMES[shape]}", **dots))
    if isinstance(result, Calibration):
        axis = np.array(
            [[[0, centre[1] - ARROW_START * radius, 0], [0, 2 * ARROW_START * radius, 0]]]
        )
        look = {
            "vector_style": "line",
            "edge_color": ARROW_COLOUR,
            "edge_width": EDGE_WIDTH * radius,
        }
        return [*layers, layer("vectors", axis, "axis", "rotation axis", **look)]
    views = used_views(result)
    directions = result.directions[views, ::-1]
    arrows = np.stack([-ARROW_START * directions, ARROW_LENGTH * directions], axis=1) * radius
    look = {
        "features": {"view": views},
        "vector_style": "arrow",
        "edge_color": ARROW_COLOUR,
        "edge_width": ARROW_WIDTH * radius * min(1.0, FULL_WIDTH_ARROWS / len(views)) ** 0.5,
    }
    return [*layers, layer("vectors", arrows, "views", "view directions", **look)]


def bounding_sphere(result: Reconstruction | Calibration) -> tuple[Array, float]:
    """The (z, y, x) centre of the result's points, and the distance to the furthest, in px."""
    points = points_of(result)[:, ::-1]
    centre = points.mean(axis=0)
    return centre, float(np.linalg.norm(points - centre, axis=1).max()) or 1.0


def voxel_size(result: Any) -> tuple[float, str | None]:
    """The length of one 3D pixel and its unit, which is None if nobody has named it."""
    if isinstance(result, Calibration) and result.voxel_size:
        return result.voxel_size, None
    magnified = isinstance(result, Calibration) and result.beam == "cone"
    if magnified or not result.pixel_size:
        return 1.0, "pixel"
    return result.pixel_size, result.pixel_unit


def look_along(viewer: Any, result: Reconstruction | Calibration, view: int) -> None:
    """Turn a 3D viewer's camera so that the result looks as it does in `view`."""
    _, down, direction = result.geometry.rotations[view, :, ::-1] * UNMIRROR
    viewer.scene.camera.set_view_direction(tuple(direction), tuple(-down))
