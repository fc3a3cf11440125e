"""The solids in a result, whether it is of one particle or of a field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from ...core import Array, Calibration, Particles, Reconstruction
from ...core.data.polyhedron import area_vectors

FLAT = np.cos(np.radians(1))  # The strips of a rounded edge turn further from their facet.


@dataclass(frozen=True, eq=False)
class Solid:
    """A particle or its core, with its own origin's (x, y, z) in the whole result's frame."""

    body: Reconstruction
    origin: Array
    reliable: bool
    is_core: bool = False

    @property
    def surface(self) -> tuple[Array, Array]:
        """Its points, in the whole result's frame, and its outward triangles."""
        points, faces = self.body.surface
        return points + self.origin, faces

    @property
    def families(self) -> Array:
        """(T,) the family of the facet that each triangle of `surface` lies in, or ""."""
        points, faces = self.body.surface
        if not self.reliable or not self.body.families:
            return np.full(len(faces), "")
        facets, areas = self.body.facets, area_vectors(points, faces)
        along = areas @ np.array([facet.normal for facet in facets]).T
        names = np.array([facet.family or "" for facet in facets])[along.argmax(axis=1)]
        is_flat = along.max(axis=1) > FLAT * np.linalg.norm(areas, axis=1)
        return np.where(is_flat | (not self.body.rounding), names, "")

    def lines(self, view: int, *, outline: bool) -> Array:
        """Return the (N, 2, 2) ends of its edges in a view, or of its outline if clearer."""
        body = self.body
        outline = body.triangles is None and (outline or self.is_core or bool(body.rounding))
        points = body.surface[0] if outline else body.vertices
        flat = body.geometry.select(np.array([view])).project(points)[0]
        return flat[ConvexHull(flat).simplices if outline else body.edges]


def solids_of(result: Any) -> list[Solid]:
    """Return each particle, followed by its core if it has one. Points and markers have none."""
    if isinstance(result, Particles):
        bodies = list(zip(result.particles, result.origins, strict=True))
    else:
        is_solid = isinstance(result, Reconstruction) and result.shape == "polyhedron"
        bodies = [(result, np.zeros(3))] * is_solid
    solids = []
    for body, origin in bodies:
        reliable = result.reliable and body.reliable
        solids.append(Solid(body, origin, reliable))
        if body.core is not None:
            solids.append(Solid(body.core, origin + body.core.origin_in(body), reliable, True))
    return solids


def points_of(result: Reconstruction | Calibration | Particles) -> Array:
    """Return the (K, 3) vertices, point sources, markers or particles' centres."""
    if isinstance(result, Particles):
        return result.positions
    return result.markers if isinstance(result, Calibration) else result.vertices
