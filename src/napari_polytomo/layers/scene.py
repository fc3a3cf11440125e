"""A result in 3D, in (z, y, x) layers, and the camera that sees it as a view did."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pint

from ..core import Array, Calibration, Particles
from ..io.figures.display import FAMILY_COLOURS, RELIABLE_COLOUR, SECOND_COLOUR, UNRELIABLE_COLOUR
from ..io.figures.numbers import voxel_size
from ..io.figures.solids import Solid, points_of, solids_of
from .contract import Drawing, LayerData, Record, Role
from .overlays import Spatial, axis_ends
from .placement import Placement
from .points import LABEL_COLOUR, POINT_NAMES, identity_colours

# Listing the axes backwards is a reflection: napari would show (z, y, x) as the mirror image.
# A negative scale along z undoes it. Flipping the camera would too, but spoils napari's lighting.
UNMIRROR = np.array([-1.0, 1.0, 1.0])
# In units of the object's radius.
ARROW_TAIL, ARROW_TIP, ARROW_WIDTH, EDGE_WIDTH = 1.6, 1.15, 0.05, 0.02
AXIS_REACH, AXIS_WIDTH = 1.3, 0.012
VERTEX_SIZE, SOURCE_SIZE = 0.09, 0.16
MOST_LABELS = 12  # More would hide what they label. napari's "display text" brings them back.
FULL_WIDTH_ARROWS = 8  # More are drawn thinner, to keep the object in sight.
SIZE_STEPS = 4  # To a doubling. Sizes go in steps, so that a rerun leaves restyled ones alone.
SHELL_OPACITY = 0.45
FAMILY_LIFT = 1.002  # So that a family's facets are drawn over the plain surface.
PAINTS = {"teal": RELIABLE_COLOUR, "red": UNRELIABLE_COLOUR, "amber": SECOND_COLOUR}


def scene_layers(result: Any, placement: Placement) -> list[LayerData]:
    """Return the surfaces and edges, the 3D points, and the view directions or a scan's axis."""
    centre, radius = bounding_sphere(result)
    radius = 2 ** (round(SIZE_STEPS * np.log2(radius)) / SIZE_STEPS)
    drawing = Drawing(Record(placement, result), **placed_in_space(result, placement))
    layers = _surfaces(drawing, solids := solids_of(result))
    # Where rounded facets would meet lies outside the solid.
    is_sharp = not getattr(result, "rounding", 0)
    if solids and not isinstance(result, Particles) and len(result.edges):
        ends = result.vertices[result.edges, ::-1]
        style = {"edge_color": "white", "visible": is_sharp}
        layers.append(drawing.lines(Role.EDGES, "3D edges", ends, EDGE_WIDTH * radius, **style))
    if len(points_of(result)):
        layers.append(_dots(drawing, radius, on_solids=bool(solids), visible=is_sharp))
    return [*layers, _pointers(drawing, centre, radius)]


def _surfaces(drawing: Drawing, solids: list[Solid]) -> list[LayerData]:
    """Return any cores, the shells around them, doubted particles, and each family of facets."""
    is_field = isinstance(drawing.result, Particles)
    cores = [solid for solid in solids if solid.is_core]
    shells = [solid for solid in solids if not solid.is_core]
    doubted = [solid for solid in shells if drawing.reliable and not solid.reliable]
    others = [solid for solid in shells if solid not in doubted]
    name = drawing.shape_name("particles" if is_field else "polyhedron")
    layers = []

    def add(role: str, noun: str, paint: str, data: Any) -> None:
        # The colour is a colormap, so that choosing another takes effect.
        colormap = {"name": f"plain {paint}", "colors": [(PAINTS | FAMILY_COLOURS)[paint]] * 2}
        opacity = SHELL_OPACITY if cores and role != Role.CORE else 1.0
        style = {"colormap": colormap, "shading": "flat", "opacity": opacity}
        layers.append(drawing.layer("surface", role, noun, data, **style))

    for role, noun, paint, members in (
        (Role.CORE, "cores" if is_field else "core", "amber", cores),
        (Role.SURFACE, name, "teal" if drawing.reliable else "red", others),
        (Role.DOUBTED, f"UNRELIABLE {name}", "red", doubted),
    ):
        if members:
            add(role, noun, paint, _mesh(members, by_size=is_field))
    if shells:
        families = np.concatenate([solid.families for solid in shells])
        bodies = ((solid.origin, *solid.body.surface) for solid in shells)
        lifted = np.concatenate([at + FAMILY_LIFT * points[faces] for at, points, faces in bodies])
        for family in (each for each in FAMILY_COLOURS if each in families):
            corners = lifted[families == family].reshape(-1, 3)
            faces = np.arange(len(corners)).reshape(-1, 3)
            add(family, f"{family} facets", family, (corners[:, ::-1], faces[:, ::-1]))
    return layers


def _mesh(solids: list[Solid], *, by_size: bool) -> tuple[Array, Array, Array]:
    """Return a Surface's data, whose values are each solid's equivalent diameter, or else z."""
    points, faces = zip(*(solid.surface for solid in solids), strict=True)
    counts, joined = [len(each) for each in points], np.concatenate(points)
    firsts = np.cumsum(counts) - counts
    triangles = np.concatenate([each + first for each, first in zip(faces, firsts, strict=True)])
    sizes = np.repeat([solid.body.equivalent_diameter for solid in solids], counts)
    # Reversing the axes is a reflection, so the triangles are reversed to stay outward.
    return joined[:, ::-1], triangles[:, ::-1], sizes if by_size else joined[:, 2].copy()


def _dots(drawing: Drawing, radius: float, *, on_solids: bool, visible: bool) -> LayerData:
    result, points = drawing.result, points_of(drawing.result)[:, ::-1]
    ids, names = np.arange(len(points)), result.tracks.names if hasattr(result, "tracks") else None
    features = {"id": ids, "label": np.array(names or ids).astype(str)}
    noun = POINT_NAMES[getattr(result, "shape", "markers")]
    sizes = np.full(len(points), (VERTEX_SIZE if on_solids else SOURCE_SIZE) * radius)
    if isinstance(result, Particles):
        noun, sizes[:] = "numbers", 1
    elif getattr(result, "diameter", None):
        sizes[:] = result.diameter
    elif getattr(result, "radii", None) is not None:
        sizes, features["radius"] = 2 * result.radii, result.radii
    elif getattr(result, "amplitudes", None) is not None:
        sizes *= np.cbrt(np.abs(result.amplitudes) / np.abs(result.amplitudes).max())
    # In 3D napari centres a label on its point; the spaces move it clear.
    text: dict[str, Any] = {"string": "     {label}", "color": LABEL_COLOUR, "size": 9}
    text.update(blending="translucent_no_depth", visible=on_solids or len(points) <= MOST_LABELS)
    colours = identity_colours(ids) if result.reliable else drawing.colour
    style = {"features": features, "text": text, "size": sizes, "visible": visible}
    style.update(face_color=colours, border_width=0.0, shading="spherical")
    name = f"3D {noun}" if on_solids else drawing.shape_name(f"3D {noun}")
    return drawing.layer("points", Role.POINTS_3D, name, points, **style)


def _pointers(drawing: Drawing, centre: Array, radius: float) -> LayerData:
    """Return a scan's axis, or else an arrow along each view."""
    result, lines = drawing.result, partial(drawing.lines, edge_color=SECOND_COLOUR)
    if isinstance(result, Calibration):
        ends = np.outer(centre[1] + AXIS_REACH * radius * np.array([-1, 1]), [0, 1, 0])
        return lines(Role.AXIS, "rotation axis", ends[None], AXIS_WIDTH * radius)
    views = result.used_views
    directions = result.geometry.rotations[views, 2:, ::-1]
    ends = centre - radius * directions * [[ARROW_TAIL], [ARROW_TIP]]
    width = ARROW_WIDTH * radius * min(1.0, FULL_WIDTH_ARROWS / len(views)) ** 0.5
    style = {"features": {"view": views}, "vector_style": "arrow"}
    return lines(Role.ARROWS, "directions", ends, width, **style)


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
