"""A result in 3D, in (z, y, x) layers, and the camera that sees it as a view did."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pint

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.data.particles import Particles
from ..io.figures.display import FAMILY_COLOURS, RELIABLE_COLOUR, SECOND_COLOUR, UNRELIABLE_COLOUR
from ..io.figures.numbers import voxel_size
from ..io.figures.solids import Solid, points_of, solids_of
from .contract import LayerData, Record, tagged
from .naming import layer_name, points_noun, verdict_colour
from .overlays import Spatial, axis_ends, segments
from .placement import Placement
from .points import LABEL_COLOUR, identity_colours

POINTS_3D_ROLE, TOMOGRAM_ROLE, SECTION_ROLE = "points 3D", "tomogram", "section"
SIDE_ROLES = ("zy slice", "xz slice", "slice marks")
VOXEL_ROLES = (TOMOGRAM_ROLE, SECTION_ROLE, *SIDE_ROLES)
ARROWS_ROLE = "views"
BODY_ROLES = ("surface", "doubted surface", POINTS_3D_ROLE)
SCENE_ROLES = (*BODY_ROLES, *FAMILY_COLOURS, "core", "edges 3D", ARROWS_ROLE, "axis", *VOXEL_ROLES)
# Listing the axes backwards is a reflection: napari would show (z, y, x) as the mirror image.
# A negative scale along z undoes it. Flipping the camera would too, but spoils napari's lighting.
UNMIRROR = np.array([-1.0, 1.0, 1.0])
# In units of the object's radius.
ARROW_START, ARROW_LENGTH, ARROW_WIDTH, EDGE_WIDTH = 1.6, 0.45, 0.05, 0.02
AXIS_REACH, AXIS_WIDTH = 1.3, 0.012
VERTEX_SIZE, SOURCE_SIZE = 0.09, 0.16
MOST_LABELS = 12  # More would hide what they label. napari's "display text" brings them back.
FULL_WIDTH_ARROWS = 8  # More are drawn thinner, to keep the object in sight.
SIZE_STEPS = 4  # To a doubling. Sizes go in steps, so that a rerun leaves restyled ones alone.
ARROW_COLOUR, SHELL_OPACITY = SECOND_COLOUR, 0.45
FAMILY_LIFT = 1.002  # So that a family's facets are drawn over the plain surface.
PAINTS = {"teal": RELIABLE_COLOUR, "red": UNRELIABLE_COLOUR, "amber": ARROW_COLOUR}
# In 3D napari centres a label on its point; the spaces move it clear.
LABELS = {
    "string": "     {label}",
    "color": LABEL_COLOUR,
    "size": 9,
    "blending": "translucent_no_depth",
}


@dataclass(frozen=True, eq=False)
class _Scene:
    result: Any
    placement: Placement
    radius: float

    def layer(self, kind: str, data: Any, role: str, name: str, **options: Any) -> LayerData:
        place = placed_in_space(self.result, self.placement)
        return tagged(
            kind, data, Record(role, self.placement, self.result, name), **place, **options
        )

    def name(self, noun: str, *, shows_shape: bool = False) -> str:
        return layer_name(self.result, noun, shows_shape=shows_shape)


def scene_layers(result: Spatial, placement: Placement) -> list[LayerData]:
    """Return the surfaces and edges, the 3D points, and the view directions or a scan's axis."""
    steps = round(SIZE_STEPS * np.log2(bounding_sphere(result)[1]))
    scene, solids = _Scene(result, placement, 2 ** (steps / SIZE_STEPS)), solids_of(result)
    bodies = _surfaces(scene, solids) + _families(scene, solids)
    if solids and not isinstance(result, Particles):
        bodies += _edges(scene)
    pointer = _axis(scene) if isinstance(result, Calibration) else _arrows(scene)
    dots = [_dots(scene, bool(solids))] if len(points_of(result)) else []
    return [*bodies, *dots, pointer]


def _surfaces(scene: _Scene, solids: list[Solid]) -> list[LayerData]:
    """Return the cores first, to show through their shells, and doubted particles apart."""
    result, is_field = scene.result, isinstance(scene.result, Particles)
    cores = [solid for solid in solids if solid.is_core]
    shells = [solid for solid in solids if not solid.is_core]
    doubted = [solid for solid in shells if result.reliable and not solid.reliable]
    name = scene.name("particles" if is_field else "polyhedron", shows_shape=True)
    paint = "teal" if result.reliable else "red"
    groups = [
        ("core", scene.name("cores" if is_field else "core"), "amber", cores),
        ("surface", name, paint, [solid for solid in shells if solid not in doubted]),
        ("doubted surface", f"UNRELIABLE {name}", "red", doubted),
    ]
    return [
        scene.layer(
            "surface",
            _mesh(members, by_size=is_field),
            role,
            title,
            **_painted(
                colour, PAINTS[colour], SHELL_OPACITY if cores and members is not cores else 1.0
            ),
        )
        for role, title, colour, members in groups
        if members
    ]


def _families(scene: _Scene, solids: list[Solid]) -> list[LayerData]:
    """Return a layer for each family of facets, which covers those parts of the surface."""
    shells = [(solid, solid.families) for solid in solids if not solid.is_core]
    opacity, layers = SHELL_OPACITY if len(shells) < len(solids) else 1.0, []
    for name, colour in FAMILY_COLOURS.items():
        parts = [np.empty((0, 3, 3))]
        for solid, families in shells:
            points, faces = solid.body.surface
            parts.append(solid.origin + FAMILY_LIFT * points[faces[families == name]])
        if len(corners := np.concatenate(parts).reshape(-1, 3)):
            data = corners[:, ::-1], np.arange(len(corners)).reshape(-1, 3)[:, ::-1]
            style = _painted(name, colour, opacity)
            layers.append(scene.layer("surface", data, name, f"{name} facets", **style))
    return layers


def _painted(name: str, colour: str, opacity: float) -> dict[str, Any]:
    """Return a Surface's style. Its colour is a colormap, so that choosing another takes effect."""
    colormap = {"name": f"plain {name}", "colors": [colour] * 2}
    return {"colormap": colormap, "shading": "flat", "opacity": opacity}


def _mesh(solids: list[Solid], *, by_size: bool) -> tuple[Array, Array, Array]:
    """Return a Surface's data, whose values are each solid's equivalent diameter, or else z."""
    points, faces = zip(*(solid.surface for solid in solids), strict=True)
    counts, joined = [len(each) for each in points], np.concatenate(points)
    firsts = np.cumsum(counts) - counts
    triangles = np.concatenate([each + first for each, first in zip(faces, firsts, strict=True)])
    sizes = [solid.body.equivalent_diameter for solid in solids]
    # Reversing the axes is a reflection, so the triangles are reversed to stay outward.
    return (
        joined[:, ::-1],
        triangles[:, ::-1],
        np.repeat(sizes, counts) if by_size else joined[:, 2].copy(),
    )


def _edges(scene: _Scene) -> list[LayerData]:
    result = scene.result
    if not len(result.edges):
        return []
    style = {"vector_style": "line", "edge_color": "white", "edge_width": EDGE_WIDTH * scene.radius}
    lines, name = segments(result.vertices[:, ::-1][result.edges]), scene.name("3D edges")
    # Where rounded facets would meet lies outside the solid.
    return [scene.layer("vectors", lines, "edges 3D", name, visible=not result.rounding, **style)]


def _dots(scene: _Scene, on_solids: bool) -> LayerData:
    result, points = scene.result, points_of(scene.result)[:, ::-1]
    ids, names = np.arange(len(points)), result.tracks.names if hasattr(result, "tracks") else None
    features = {"id": ids, "label": np.array(names or ids).astype(str)}
    sizes = np.full(len(points), (VERTEX_SIZE if on_solids else SOURCE_SIZE) * scene.radius)
    if isinstance(result, Particles):
        sizes[:] = 1
    elif getattr(result, "diameter", None):
        sizes[:] = result.diameter
    elif getattr(result, "radii", None) is not None:
        sizes, features["radius"] = 2 * result.radii, result.radii
    elif getattr(result, "amplitudes", None) is not None:
        sizes *= np.cbrt(np.abs(result.amplitudes) / np.abs(result.amplitudes).max())
    return scene.layer(
        "points",
        points,
        POINTS_3D_ROLE,
        scene.name(f"3D {points_noun(result)}", shows_shape=not on_solids),
        features=features,
        text={**LABELS, "visible": on_solids or len(points) <= MOST_LABELS},
        size=sizes,
        face_color=identity_colours(ids) if result.reliable else verdict_colour(result),
        border_width=0.0,
        shading="spherical",
        visible=not getattr(result, "rounding", 0),
    )


def _axis(scene: _Scene) -> LayerData:
    middle, reach = bounding_sphere(scene.result)[0][1], AXIS_REACH * scene.radius
    axis = np.array([[[0, middle - reach, 0], [0, 2 * reach, 0]]])
    style = {
        "vector_style": "line",
        "edge_color": ARROW_COLOUR,
        "edge_width": AXIS_WIDTH * scene.radius,
    }
    return scene.layer("vectors", axis, "axis", scene.name("rotation axis"), **style)


def _arrows(scene: _Scene) -> LayerData:
    views = scene.result.used_views
    directions = scene.result.geometry.rotations[views, 2, ::-1]
    arrows = np.stack([-ARROW_START * directions, ARROW_LENGTH * directions], axis=1) * scene.radius
    arrows[:, 0] += bounding_sphere(scene.result)[0]
    return scene.layer(
        "vectors",
        arrows,
        ARROWS_ROLE,
        scene.name("directions"),
        features={"view": views},
        vector_style="arrow",
        edge_color=ARROW_COLOUR,
        edge_width=ARROW_WIDTH * scene.radius * min(1.0, FULL_WIDTH_ARROWS / len(views)) ** 0.5,
    )


def placed_in_space(result: Any, placement: Placement) -> dict[str, Any]:
    """Return the scale and units of 3D layers, which must be the stack's if one is open."""
    size, unit = voxel_size(result)
    units = placement.transform.get("units", (unit or "pixel",) * 3)
    with suppress(pint.DimensionalityError):
        size = pint.Quantity(size, unit or "pixel").m_as(units[-1])
    return {"scale": size * UNMIRROR, "units": units}


def has_scene(result: Any) -> bool:
    """Return whether there is a result, and it is in three dimensions."""
    return hasattr(result, "geometry")


def bounding_sphere(result: Spatial) -> tuple[Array, float]:
    """Return the (z, y, x) centre of the result's points, and its reach from there, in px."""
    points = points_of(result) if len(points_of(result)) else axis_ends(result)
    centre = points.mean(axis=0)
    points = np.concatenate([solid.surface[0] for solid in solids_of(result)] or [points])
    return centre[::-1], float(np.linalg.norm(points - centre, axis=1).max()) or 1.0


def look_along(viewer: Any, result: Spatial, view: int, *, above_deg: float = 0.0) -> None:
    """Turn a 3D viewer's camera so that the result looks as it does in `view`, or from above it."""
    cosine, sine = np.cos(np.radians(above_deg)), np.sin(np.radians(above_deg))
    level = result.geometry.rotations[view, 1:, ::-1] * UNMIRROR
    down, direction = np.array([[cosine, -sine], [sine, cosine]]) @ level
    viewer.scene.camera.set_view_direction(tuple(direction), tuple(-down))
