"""Many particles in one tilt series."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from ..base.arrays import Array, Frame
from .geometry import Geometry
from .measures import solid_moments
from .reconstruction import Reconstruction
from .result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Particles(Result):
    """N particles that share J views. Lengths are in pixels.

    `reliable` speaks for the tilts and the field as a whole. Each particle has its own verdict.

    Attributes
    ----------
    particles
        Each about its own origin, with the field's rotations. Its excluded views are those in
        which it is out of the frame or spoilt.
    rotations, shifts : (J, 3, 3) and (J, 2) arrays
        A point p of the field lands at ``rotations[j, :2] @ p + shifts[j]``.
    frame : (H, W)
    tilts_deg, tilt_errors_deg : (J,) arrays
    excluded_views
        Views that took no part at all.
    handedness_known
    """

    particles: tuple[Reconstruction, ...]
    rotations: Annotated[Array, "J33"]
    shifts: Annotated[Array, "J2"]
    frame: Frame
    tilts_deg: Annotated[Array, "J"]
    tilt_errors_deg: Annotated[Array, "J"]
    excluded_views: tuple[int, ...] = ()
    handedness_known: bool = False

    @property
    def geometry(self) -> Geometry:
        """The views, able to project any point of the field."""
        return Geometry(self.rotations, self.shifts)

    @cached_property
    def origins(self) -> Array:
        """(N, 3) what to add to each particle's vertices to place it in the field."""
        return np.array([each.origin_in(self) for each in self.particles]).reshape(-1, 3)

    @cached_property
    def positions(self) -> Array:
        """(N, 3) each particle's centre of volume in the field."""
        surfaces = (each.surface for each in self.particles)
        return self.origins + [solid_moments(points[faces])[0] for points, faces in surfaces]

    @cached_property
    def surface(self) -> tuple[Array, Array]:
        """The points and triangles of all particles, in their order, as one mesh in the field."""
        points, faces = zip(*(each.surface for each in self.particles), strict=True)
        firsts = np.cumsum([0, *map(len, points)])
        return (
            np.concatenate([each + at for each, at in zip(points, self.origins, strict=True)]),
            np.concatenate([each + first for each, first in zip(faces, firsts, strict=False)]),
        )

    def mirrored(self) -> "Particles":
        """Return the mirror image, with the views that give exactly the same projections."""
        # Any one particle, given the field's views, turns them as the field needs.
        series = replace(self.particles[0], core=None, **_shared(self)).mirrored()
        return in_views_of(series, tuple(each.mirrored() for each in self.particles))


def in_views_of(series: Reconstruction, particles: tuple[Reconstruction, ...]) -> Particles:
    """Return `particles` as a field with the views, verdict and units of a tilt series."""
    return Particles(particles=particles, **_shared(series))


def _shared(result: Particles | Reconstruction) -> dict[str, Any]:
    names = (each.name for each in fields(Particles) if each.name != "particles")
    return {name: getattr(result, name) for name in names}


def with_every_particle(field: Particles, **values: Any) -> Particles:
    """Return the field with these values, which a particle also has, set on all alike."""
    return replace(
        field, particles=tuple(replace(each, **values) for each in field.particles), **values
    )
