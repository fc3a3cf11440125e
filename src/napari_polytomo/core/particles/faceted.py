"""A convex solid as its planes and one radius for all its edges and corners."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, cross
from ..base.errors import PolytomoError
from ..base.least_squares import unbounded
from ..data.geometry import sphere_points
from ..data.rounded import (
    Corners,
    corner_blends,
    corner_grid,
    deepest_point,
    find_corners,
    hull_planes,
    strips_needed,
    swept_measures,
)
from .solid import Skin

MIN_PLANES = 4
LEVER = 0.3  # Of the radius. A plane's tilt is measured as its movement this far from its middle.
MESH_SAG = 0.04  # In bins: how far the flat strips of an edge may sink below it.
LEAST_ROUNDING = 0.15  # px. Derivatives need an edge with some area.
LEAST_DEPTH = 0.02  # Of the radius: what is kept of the inner polyhedron of a ball.
WILDEST = 6.0  # In radii. A corner further out means that the planes have come open.
WORTH_A_BEVEL = 0.15  # Of what the rounding takes off the sharpest edge.
BEVEL_HEIGHT, BEVELLED_ROUNDING = 0.97, 0.5  # Of the rounding that a bevel replaces.
NEW_CUT, NEW_FOLD = 0.03, 0.12  # How deep, in radii, and how steep, in radians, new planes start.


@dataclass(frozen=True, eq=False)
class Faceted:
    """The points with ``normals @ x <= offsets`` that a ball of radius `rounding` can reach.

    Attributes
    ----------
    normals, offsets : (F, 3) and (F,) arrays
    rounding
        Zero stays zero: the solid is then sharp. The parameter is its square.
    inside : (3,) array
        A point more than `rounding` inside every plane.
    radius
        Its rough size, px.
    steps
        Flat strips to a rounded edge.
    """

    normals: Array
    offsets: Array
    rounding: float
    inside: Array
    radius: float
    steps: int = 2

    @classmethod
    def ellipsoid(cls, moments: Array, centre: Array, count: int, rounding: float) -> "Faceted":
        """Return planes round the ellipsoid with these (3, 3) moments. `rounding` is a share."""
        variances, axes = np.linalg.eigh(moments)
        reach = np.sqrt(5 * variances)
        normals = (sphere_points(count) / np.sqrt(reach)) @ axes.T
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        offsets = 0.95 * np.linalg.norm(normals @ axes * reach, axis=1) + normals @ centre
        return cls(normals, offsets, rounding * reach.min(), centre, float(reach.mean()))

    @classmethod
    def around(cls, vertices: Array, rounding: float) -> "Faceted":
        """Return the hull of (K, 3) `vertices`, rounded as far towards `rounding` as it can be."""
        normals, offsets = hull_planes(vertices)
        centre, depth = deepest_point(normals, offsets)
        radius = float(np.median(np.linalg.norm(vertices - centre, axis=1)))
        return cls(normals, offsets, min(rounding, 0.95 * depth), centre, radius)

    @property
    def parts(self) -> int:
        return len(self.offsets)

    @property
    def size(self) -> int:
        return 3 * self.parts + 1

    @cached_property
    def inner(self) -> Corners:
        """The polyhedron that the ball sweeps."""
        return find_corners(self.normals, self.offsets - self.rounding, self.inside)

    @property
    def is_closed(self) -> bool:
        """Whether the planes enclose a solid of about its size."""
        try:
            return bool(abs(self.inner.points - self.inside).max() < WILDEST * self.radius)
        except PolytomoError:
            return False

    @cached_property
    def middles(self) -> Array:
        """(F, 3) a point in each facet of `inner`, about which its plane tilts."""
        planes, sums = self.inner.planes.ravel(), np.zeros((self.parts, 3))
        np.add.at(sums, planes, np.repeat(self.inner.points, 3, axis=0))
        middles = sums / np.maximum(np.bincount(planes, minlength=self.parts), 1)[:, None]
        gaps = self.offsets - self.rounding - (middles * self.normals).sum(axis=1)
        return middles + gaps[:, None] * self.normals

    @cached_property
    def tangents(self) -> Array:
        """(F, 2, 3) how each normal turns for a unit step of its two tilts."""
        first = cross(self.normals, np.eye(3)[abs(self.normals).argmin(axis=1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        return np.stack([first, cross(self.normals, first)], axis=1) / (LEVER * self.radius)

    def pushes(self, planes: Array, points: Array) -> Array:
        """Return how far a unit step of a plane's three parameters moves it out at `points`."""
        tilts = (self.tangents[planes] @ (self.middles[planes] - points)[..., None])[..., 0]
        return np.concatenate([np.ones_like(tilts[..., :1]), tilts], axis=-1)

    @cached_property
    def skin(self) -> Skin:
        if not self.is_closed:
            raise PolytomoError("The facets enclose no solid.")
        inner, steps = self.inner, self.steps if self.rounding else 1
        grid, cells, sides = corner_grid(steps)
        corners, around = len(inner.points), self.normals[inner.planes]
        blends, bulges = corner_blends(around, steps)
        # The mesh's points: each corner's grid, then each facet's middle.
        points = inner.points[:, None] + self.rounding * bulges * blends @ around
        points = np.r_[points.reshape(-1, 3), self.middles + self.rounding * self.normals]
        n = corners * len(grid)
        handles, pushes = np.zeros((len(points), 4), np.int64), np.zeros((len(points), 4, 3))
        handles[:n, :3] = 3 * np.repeat(inner.planes, len(grid), axis=0)
        handles[n:, 0], handles[:, 3] = 3 * np.arange(self.parts), 3 * self.parts
        at_corners = self.pushes(inner.planes, inner.points[:, None])
        pushes[:n, :3] = (blends[..., None] * at_corners[:, None]).reshape(-1, 3, 3)
        pushes[n:, 0, 0] = 1

        first = np.arange(corners)[:, None, None] * len(grid)
        back = (inner.neighbours[inner.neighbours] == np.arange(corners)[:, None, None]).argmax(-1)
        near, far = first + sides, inner.neighbours[..., None] * len(grid) + sides[back, ::-1]
        faces = [np.stack([n + inner.planes[:, [1, 2, 0]], far[..., 0], near[..., 0]], axis=-1)]
        if self.rounding:
            # Straight lines between the points miss a share of 1 / steps² of this parabola.
            lost = (1 - blends.sum(axis=-1).ravel()) / (1 - 1 / steps**2)
            pushes[:n, 3, 0] = lost / (2 * self.rounding)
            # Each end of an edge adds one of the two triangles of each strip.
            faces += [first + cells, np.stack([near[..., 1:], near[..., :-1], far[..., :-1]], -1)]
        triangles = np.concatenate([each.reshape(-1, 3) for each in faces])
        return Skin(points[triangles], handles[triangles], pushes[triangles])

    @property
    def strains(self) -> Array:
        levers = np.zeros((self.parts, 3, 4))
        levers[:, 0] = np.c_[self.middles + self.rounding * self.normals, np.ones(self.parts)]
        levers[:, 1:, :3] = -self.tangents * (LEVER * self.radius) ** 2
        strains = self.normals[:, None, :, None] * levers[:, :, None]
        return np.r_[strains.reshape(-1, 3, 4), np.zeros((1, 3, 4))]

    @property
    def measures(self) -> tuple[float, float]:
        return swept_measures(self.normals, self.inner, self.rounding)

    @property
    def room(self) -> Array:
        square = self.rounding**2
        least = min(max(square / 4, LEAST_ROUNDING**2), square)
        return np.c_[unbounded(self.size - 1), [least - square, 3 * square + 1]]

    def moved(self, step: Array) -> "Faceted":
        moves = step[:-1].reshape(-1, 3)
        normals = self.normals + (moves[:, 1:, None] * self.tangents).sum(axis=1)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        offsets = (self.middles * normals).sum(axis=1) + self.rounding + moves[:, 0]
        square = max(self.rounding**2 + step[-1], LEAST_ROUNDING**2)
        rounding = float(np.sqrt(square)) if self.rounding else 0.0
        return self._with(normals, offsets, rounding)

    def with_rounding(self, rounding: float) -> "Faceted":
        """Return the same planes with other edges."""
        return self._with(self.normals, self.offsets, rounding)

    def _with(self, normals: Array, offsets: Array, rounding: float) -> "Faceted":
        inside, least = self.inner.points.mean(axis=0), LEAST_DEPTH * self.radius
        depth = (offsets - normals @ inside).min()
        if depth - rounding < least and len(normals) >= MIN_PLANES:
            try:
                inside, depth = deepest_point(normals, offsets)
            except TypeError:  # Open planes have no deepest point, and `inner` will say so.
                depth = np.inf
        if rounding:
            rounding = max(min(rounding, depth - least), LEAST_ROUNDING)
        return replace(self, normals=normals, offsets=offsets, rounding=rounding, inside=inside)

    def _only(self, planes: Array) -> "Faceted":
        return replace(self, normals=self.normals[planes], offsets=self.offsets[planes])

    def tidied(self, binning: int) -> "Faceted":
        steps = strips_needed(self.normals[self.inner.planes], self.rounding, MESH_SAG * binning)
        touching = np.unique(self.inner.planes)
        if steps == self.steps and len(touching) == self.parts:
            return self
        return replace(self._only(touching), steps=steps)

    def simplified(self, count: int) -> "Faceted":
        solid = self
        while solid.parts > max(count, MIN_PLANES):
            losses = solid._losses()
            order = np.argsort(losses)
            order = order[np.isfinite(losses[order])]
            if len(order) == 0:
                break
            # Planes that do not touch can go together, since each loss is then unchanged.
            dropped, touched = [], np.zeros(solid.parts, bool)
            for plane in order[: solid.parts - max(count, MIN_PLANES)]:
                if not touched[plane]:
                    dropped.append(plane)
                    touched[solid.inner.planes[(solid.inner.planes == plane).any(axis=1)]] = True
            trials = (
                solid._only(np.delete(np.arange(solid.parts), each)) for each in (dropped, *order)
            )
            if (trial := next((each for each in trials if each.is_closed), None)) is None:
                break
            solid = trial
        return solid

    def unfolded(self, most_deg: float) -> "Faceted | None":
        """Merge the two facets that meet at the shallowest angle, if it is that shallow."""
        pairs = np.stack([self.inner.planes, self.inner.planes[:, [1, 2, 0]]], -1).reshape(-1, 2)
        cosines = self.normals[pairs].prod(axis=1).sum(axis=1)
        if cosines.max() < np.cos(np.radians(most_deg)):
            return None
        pair = pairs[cosines.argmax()]
        normal = self.normals[pair].sum(axis=0) / np.linalg.norm(self.normals[pair].sum(axis=0))
        offset = self.middles[pair].mean(axis=0) @ normal + self.rounding
        normals, offsets = np.delete(self.normals, pair, axis=0), np.delete(self.offsets, pair)
        return self._with(np.r_[normals, [normal]], np.r_[offsets, offset], self.rounding)

    def bevelled(self, most: int) -> "Faceted":
        """Return it less rounded, with up to `most` narrow facets where rounding took most."""
        inner = self.inner
        once = inner.neighbours > np.arange(len(inner.points))[:, None]
        first, second = (self.normals[np.roll(inner.planes, by, axis=1)][once] for by in (1, 2))
        halves = np.arccos(np.vecdot(first, second).clip(-1, 1)) / 2
        lengths = np.linalg.norm(inner.points[inner.neighbours] - inner.points[:, None], axis=-1)
        losses = lengths[once] * (np.tan(halves) - halves)
        edges = np.argsort(-losses)[: min(most, (losses > WORTH_A_BEVEL * losses.max()).sum())]
        normals = (first + second)[edges] / (2 * np.cos(halves[edges, None]))
        offsets = (inner.points @ normals.T).max(axis=0) + BEVEL_HEIGHT * self.rounding
        normals, offsets = np.r_[self.normals, normals], np.r_[self.offsets, offsets]
        return self._with(normals, offsets, BEVELLED_ROUNDING * self.rounding)

    def _losses(self) -> Array:
        """Return the volume that each plane cuts off: the roof that its neighbours would make."""
        inner = self.inner
        here, there = (
            inner.points[:, None] - self.inside,
            inner.points[inner.neighbours] - self.inside,
        )
        planes = inner.planes[:, [1, 2, 0]]
        own, beside = self.normals[planes], self.normals[inner.planes[:, [2, 0, 1]]]
        folds = np.arccos((own * beside).sum(axis=-1).clip(-1, 1)) + 1e-9
        lengths = np.linalg.norm(here - there, axis=-1) + self.rounding * folds / 2
        areas = (cross(there, here) * own).sum(axis=-1) / 2 + lengths * self.rounding * folds / 4
        areas, slopes = (
            np.bincount(planes.ravel(), each.ravel(), self.parts)
            for each in (areas, lengths / np.tan(folds))
        )
        return np.where(slopes < 0, np.inf, areas**2 / np.maximum(slopes, 1e-9))

    def elaborated(self, most: int, rng: np.random.Generator) -> "Faceted":
        """Return it with the largest facets folded, and corners and edges cut."""
        inner, room = self.inner, max(most - self.parts, 0)
        around = self.normals[inner.planes]
        ends = inner.points[inner.neighbours]
        spans = np.zeros(self.parts)
        np.add.at(
            spans, inner.planes[:, [1, 2, 0]], np.linalg.norm(ends - inner.points[:, None], axis=-1)
        )
        folded = np.argsort(-spans * rng.uniform(0.3, 1, self.parts))[: room // 2]
        leans = rng.normal(size=(len(folded), 1, 2)) @ self.tangents[folded]
        leans = NEW_FOLD / 2 * leans[:, 0] / np.linalg.norm(leans, axis=-1)
        normals = self.normals.copy()
        normals[folded] -= leans
        normals = np.r_[normals, self.normals[folded] + leans]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        offsets = (np.r_[self.middles, self.middles[folded]] * normals).sum(axis=1)

        cuts = np.r_[around.sum(axis=1), (around + around[:, [1, 2, 0]]).reshape(-1, 3)]
        cuts /= np.linalg.norm(cuts, axis=1, keepdims=True)
        chosen = normals
        for _ in range(room - len(folded)):  # Each as far as can be from the planes so far.
            gaps = (1 - (cuts @ chosen.T).max(axis=1)) * rng.uniform(0.5, 1, len(cuts))
            chosen = np.r_[chosen, cuts[[gaps.argmax()]]]
        heights = (inner.points - self.inside) @ chosen[len(normals) :].T
        depths = np.maximum(heights.max(axis=0) - NEW_CUT * self.radius, heights.max(axis=0) / 2)
        offsets = np.r_[offsets, depths + chosen[len(normals) :] @ self.inside]
        return self._with(chosen, offsets + self.rounding, self.rounding)
