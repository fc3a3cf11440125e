"""A solid with dents or spikes, as a mesh of sharp triangles.

Every triangle faces away from one point inside, so the surface cannot pass through itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import unbounded
from ..data.geometry import sphere_points
from ..data.polyhedron import MIN_VERTICES, area_vectors, hull_faces, surface_area, volume
from .faceted import Faceted
from .solid import Skin

GRAZING = 0.02  # The least cosine between a triangle's normal and the way out from the centre.
HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Dented:
    """(K, 3) vertices and (T, 3) outward triangles, all visible from `centre`."""

    vertices: Array
    faces: Array
    centre: Array

    @classmethod
    def over(cls, convex: Faceted, count: int) -> "Dented":
        """Return `count` vertices spread over a convex solid."""
        centre, rays = convex.inner.points.mean(axis=0), sphere_points(count)
        nearness = rays @ convex.normals.T / (convex.offsets - convex.normals @ centre)
        return cls(centre + rays / nearness.max(axis=1, keepdims=True), hull_faces(rays), centre)

    @property
    def parts(self) -> int:
        return len(self.vertices)

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.vertices - self.centre, axis=1).mean())

    @property
    def size(self) -> int:
        return self.vertices.size

    @cached_property
    def skin(self) -> Skin:
        normals = area_vectors(self.vertices, self.faces)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        pushes = np.repeat(normals[:, None, None], 3, axis=1)
        return Skin(self.vertices[self.faces], 3 * self.faces[..., None], pushes)

    @property
    def strains(self) -> Array:
        places = np.c_[self.vertices, np.ones(self.parts)]
        return np.einsum("ai,vk->vaik", np.eye(3), places).reshape(-1, 3, 4)

    @property
    def measures(self) -> tuple[float, float]:
        return volume(self.vertices, self.faces), surface_area(self.vertices, self.faces)

    def _hidden(self, vertices: Array, faces: Array) -> Array:
        normals, rays = area_vectors(vertices, faces), vertices[faces].mean(axis=1) - self.centre
        lengths = np.linalg.norm(normals, axis=1) * np.linalg.norm(rays, axis=1)
        return (normals * rays).sum(axis=1) <= GRAZING * lengths

    @property
    def room(self) -> Array:
        return unbounded(self.size)

    def moved(self, step: Array) -> "Dented":
        moves = step.reshape(-1, 3).copy()
        for attempt in range(HALVINGS + self.parts):
            corners = self.faces[self._hidden(self.vertices + moves, self.faces)]
            if not moves[corners].any():
                break
            moves[corners] *= 0.5 * (attempt < HALVINGS)
        return replace(self, vertices=self.vertices + moves)

    def tidied(self, binning: int) -> "Dented":
        return self

    def simplified(self, count: int) -> "Dented":
        solid = self
        while solid.parts > max(count, MIN_VERTICES) and (merged := solid._merged()):
            solid = merged
        return solid

    def _merged(self) -> "Dented | None":
        """Move onto a neighbour the one vertex that sweeps the least volume in doing so."""
        vertices, faces = self.vertices, self.faces
        normals = area_vectors(vertices, faces)
        swept = abs(normals @ vertices.T - (normals * vertices[faces[:, 0]]).sum(axis=1)[:, None])
        losses, linked = np.zeros((self.parts,) * 2), np.zeros((self.parts,) * 2, int)
        np.add.at(losses, faces, swept[:, None])
        linked[faces, faces[:, [1, 2, 0]]] = 1
        # An edge with a third common neighbour is a waist, and would pinch the surface.
        pairs = np.argwhere((linked == 1) & (linked @ linked == 2))
        for gone, kept in pairs[np.argsort(losses[tuple(pairs.T)])]:
            merged = np.where(faces == gone, kept, faces)
            merged = merged[(merged == kept).sum(axis=1) < 2]
            if not self._hidden(vertices, merged).any():
                return Dented(np.delete(vertices, gone, 0), merged - (merged > gone), self.centre)
        return None

    def elaborated(self, most: int, rng: np.random.Generator) -> "Dented":
        """Return it with long edges split in the middle."""
        vertices, faces = self.vertices, self.faces
        edges = np.stack([faces, faces[:, [1, 2, 0]]], axis=-1).reshape(-1, 2)
        edges = edges[edges[:, 0] < edges[:, 1]]
        lengths = np.linalg.norm(np.subtract(*vertices[edges.T]), axis=1)
        for a, b in edges[
            np.argsort(-lengths * rng.uniform(0.3, 1, len(edges)))[: most - self.parts]
        ]:
            split = (faces == a).any(axis=1) & (faces == b).any(axis=1)
            halves = [np.where(faces[split] == end, len(vertices), faces[split]) for end in (a, b)]
            faces = np.concatenate([faces[~split], *halves])
            vertices = np.r_[vertices, [(vertices[a] + vertices[b]) / 2]]
        return replace(self, vertices=vertices, faces=faces)
