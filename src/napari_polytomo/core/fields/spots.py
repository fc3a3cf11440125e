"""Particles too small to show facets: the balls of a point-source fit, as a field."""

from dataclasses import replace

import numpy as np

from ..data.habit import signed_orders
from ..data.kernel import Kernel
from ..data.particles import Particles, in_views_of
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark

RESOLVED = 4.5  # The radius, in sigmas of the blur, from which a crystal's facets show.
BALL_ROUNDING = 0.999  # A cube rounded this far is a ball, and still has planes to store.
UNRESOLVED = Remark(
    "balls",
    "The particles are too small against the blur to show facets, so each is a ball of the size "
    "that fits it best. Their volumes have no standard errors.",
)


def as_field(balls: Reconstruction) -> Particles | None:
    """Return them as a field, if they are balls in a tilt series and too small to show facets."""
    if balls.radii is None or balls.tilts_deg is None or not (balls.radii > 0).all():
        return None
    assert balls.gains is not None
    assert balls.amplitudes is not None
    if np.median(balls.radii) > RESOLVED * np.sqrt(Kernel.parse(str(balls.kernel)).variance):
        return None
    particles = tuple(
        replace(
            balls,
            shape="polyhedron",
            vertices=radius * signed_orders(1, 1, 1),
            shifts=balls.shifts + balls.rotations[:, :2] @ centre,
            rounding=BALL_ROUNDING * float(radius),
            exact_facets=True,
            gains=balls.gains * amplitude / (4 / 3 * np.pi * radius**3),
            amplitudes=None,
            radii=None,
            vertex_covariances=None,
            notes=(),
            assumptions=(),
        )
        for centre, radius, amplitude in zip(
            balls.vertices, balls.radii, balls.amplitudes, strict=True
        )
    )
    return replace(in_views_of(balls, particles), notes=(UNRESOLVED, *balls.notes))
