"""A result in 3D, in (z, y, x) layers, and the camera that sees it as a view did."""

from contextlib import suppress
from typing import Any

import numpy as np
import pint

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration, voxel_scale
from ..core.data.reconstruction import Reconstruction
from .contract import LayerData, Record, tagged
from .naming import POINT_NAMES, layer_name, verdict_colour
from .overlays import points_of, segments, used_views
from .placement import Placement
from .points import LABEL_COLOUR, identity_colours

POINTS_3D_ROLE = "points 3D"  # Every 3D result has this layer.
TOMOGRAM_ROLE, SECTION_ROLE = VOXEL_ROLES = ("tomogram", "section")
SCENE_ROLES = ("surface", "edges 3D", POINTS_3D_ROLE, "views", "axis", *VOXEL_ROLES)
BODY_ROLES = ("surface", POINTS_3D_ROLE)
# Listing the axes backwards is a reflection: napari would show (z, y, x) as the mirror image.
# A negative scale along z undoes it. Flipping the camera would too, but spoils napari's lighting.
UNMIRROR = np.array([-1.0, 1.0, 1.0])
# In units of the object's radius.
ARROW_START, ARROW_LENGTH, ARROW_WIDTH, EDGE_WIDTH = 1.6, 0.45, 0.05, 0.02
VERTEX_SIZE, SOURCE_SIZE = 0.09, 0.16
FULL_WIDTH_ARROWS = 20  # More are drawn thinner, to keep the object in sight.
ARROW_COLOUR = "#d99a1e"
SIZE_STEPS = 4  # To a doubling. Sizes go in steps, so that a rerun leaves restyled ones alone.
# In 3D napari centres a label on its point; the spaces move it clear.
LABELS = {
    "string": "     {label}",
    "color": LABEL_COLOUR,
    "size": 9,
    "blending": "translucent_no_depth",
}


def scene_layers(result: Reconstruction | Calibration, placement: Placement) -> list[LayerData]:
    """The surface with its edges, the 3D points, and the view directions or a scan's axis."""
    points = points_of(result)[:, ::-1]
    centre, radius = bounding_sphere(result)
    radius = 2 ** (round(SIZE_STEPS * np.log2(radius)) / SIZE_STEPS)
    place = placed_in_space(result, placement)
    shape = "markers" if isinstance(result, Calibration) else result.shape

    def layer(kind: str, data: Any, role: str, noun: str, **options: Any) -> LayerData:
        is_body = role == ("surface" if shape == "polyhedron" else POINTS_3D_ROLE)
        record = Record(role, placement, result, layer_name(result, noun, shows_shape=is_body))
        return tagged(kind, data, record, **place, **options)

    layers, ids = [], np.arange(len(points))
    names = result.tracks.names if isinstance(result, Calibration) else None
    features = {"id": ids, "label": np.array(names or ids).astype(str)}
    sizes = np.full(len(points), (VERTEX_SIZE if shape == "polyhedron" else SOURCE_SIZE) * radius)
    if isinstance(result, Reconstruction) and shape == "polyhedron":
        lines = {"vector_style": "line", "edge_color": "white", "edge_width": EDGE_WIDTH * radius}
        layers += [
            layer(
                "surface", _mesh(result.vertices, result.faces), "surface", shape, **_paint(result)
            ),
            layer("vectors", segments(points[result.edges]), "edges 3D", "3D edges", **lines),
        ]
    elif isinstance(result, Reconstruction) and result.radii is not None:
        sizes, features["radius"] = 2 * result.radii, result.radii
    elif isinstance(result, Reconstruction) and result.amplitudes is not None:
        sizes *= np.cbrt(np.abs(result.amplitudes) / np.abs(result.amplitudes).max())

    dots = {
        "features": features,
        "text": LABELS,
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


def placed_in_space(result: Any, placement: Placement) -> dict[str, Any]:
    """The scale and units of 3D layers. napari wants the units of the stack, if one is open."""
    size, unit = voxel_size(result)
    units = placement.transform.get("units", (unit or "pixel",) * 3)
    with suppress(pint.DimensionalityError):
        size = pint.Quantity(size, unit or "pixel").m_as(units[-1])
    return {"scale": size * UNMIRROR, "units": units}


def surfaces_of(result: Any) -> list[tuple[Array, Array]]:
    """The (x, y, z) vertices and the outward triangles of each solid in a result."""
    is_solid = getattr(result, "shape", None) == "polyhedron"
    return [(result.vertices, result.faces)] if is_solid else []


def _mesh(vertices: Array, faces: Array) -> tuple[Array, Array, Array]:
    """A Surface's data, with z for the value that a colormap shows."""
    # Reversing the axes is a reflection, so the triangles are reversed to stay outward.
    return vertices[:, ::-1], faces[:, ::-1], vertices[:, 2].copy()


def _paint(result: Any) -> dict[str, Any]:
    """The verdict's colour as a colormap, so that choosing another one takes effect."""
    name = "plain teal" if result.reliable else "plain red"
    return {"colormap": {"name": name, "colors": [verdict_colour(result)] * 2}, "shading": "flat"}


def has_scene(result: Any) -> bool:
    """Whether there is a result, and it is in three dimensions."""
    return hasattr(result, "geometry")


def bounding_sphere(result: Reconstruction | Calibration) -> tuple[Array, float]:
    """The (z, y, x) centre of the result's points, and the distance to the furthest, in px."""
    points = points_of(result)[:, ::-1]
    centre = points.mean(axis=0)
    return centre, float(np.linalg.norm(points - centre, axis=1).max()) or 1.0


def voxel_size(result: Any) -> tuple[float, str | None]:
    """The length of one 3D pixel and its unit, which is None if nobody has named it."""
    return voxel_scale(result) or (1.0, "pixel")


def look_along(viewer: Any, result: Reconstruction | Calibration, view: int) -> None:
    """Turn a 3D viewer's camera so that the result looks as it does in `view`."""
    _, down, direction = result.geometry.rotations[view, :, ::-1] * UNMIRROR
    viewer.scene.camera.set_view_direction(tuple(direction), tuple(-down))
