"""What the fit needs of a solid, whatever its parameters are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from ..base.arrays import Array
from ..data.measures import solid_moments
from ..data.polyhedron import area_vectors
from .raster import merge_samples, spread_samples


@dataclass(frozen=True, eq=False)
class Skin:
    """(T, 3, 3) outward triangles, and how the parameters move them: see `spread_samples`."""

    triangles: Array
    handles: Array
    pushes: Array

    @cached_property
    def middle(self) -> Array:
        """The centre of volume."""
        return solid_moments(self.triangles)[0]

    @property
    def reach(self) -> float:
        """How far it reaches from there."""
        return float(np.linalg.norm(self.triangles - self.middle, axis=-1).max())

    @cached_property
    def area_vectors(self) -> Array:
        """(T, 3) outward normals, each as long as its triangle's area."""
        corners = self.triangles.reshape(-1, 3)
        return area_vectors(corners, np.arange(len(corners)).reshape(-1, 3))

    def samples(self, spacing: float) -> tuple[Array, Array]:
        """Return (N, 6) points with their area × push, and their handles' (N,) columns."""
        room = 2**16
        while True:
            samples, columns = np.empty((room, 6), np.float32), np.empty(room, np.int32)
            count = spread_samples(
                self.triangles, self.handles, self.pushes, spacing, samples, columns
            )
            if count <= room:
                count = merge_samples(samples[:count], columns[:count], spacing)
                return samples[:count], columns[:count]
            room = count


def outline_normals(rotations: Array, count: int) -> Array:
    """Return (J, count, 3) directions, evenly spread round the image plane of each view."""
    turns = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.asarray(np.c_[np.cos(turns), np.sin(turns)] @ rotations[:, :2])


class Solid(Protocol):
    """A closed shape made of parts, planes or vertices, with three parameters each, in px."""

    @property
    def parts(self) -> int:
        """How many planes or vertices it has."""

    @property
    def radius(self) -> float:
        """Its rough size, px."""

    @property
    def size(self) -> int:
        """How many parameters it has."""

    @property
    def skin(self) -> Skin:
        """Its surface. Raises `PolytomoError` if a wild step has broken it."""

    @property
    def strains(self) -> Array:
        """(size, 3, 4) the steps for each entry of a small affine displacement."""

    @property
    def measures(self) -> tuple[float, float]:
        """Its volume and surface area."""

    @property
    def room(self) -> Array:
        """(2, size) the least and the greatest step of each parameter."""

    def moved(self, step: Array) -> Self:
        """Return it after a step in its parameters."""

    def tidied(self, binning: int) -> Self:
        """Return the same shape, ready for a fit to pixels `binning` wide."""

    def simplified(self, count: int) -> Self:
        """Return it with `count` parts, having dropped those that matter least."""

    def elaborated(self, most: int, rng: np.random.Generator) -> Self:
        """Return nearly the same shape, with up to `most` parts."""
