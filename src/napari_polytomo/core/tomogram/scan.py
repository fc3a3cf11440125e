"""A stack joined to the result that says how it was taken."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..data.calibration import Calibration
from ..data.left_out import with_left_out_views
from ..data.particles import Particles
from ..data.reconstruction import Reconstruction
from ..data.stack import MIN_VIEWS, Stack, as_stack
from ..prepare.clean import Cleaner
from ..prepare.radiographs import require_fitting_fields
from .orbit import Orbit

Alignment = Calibration | Reconstruction | Particles
"""A result that knows its views about the y axis."""

SHARP_DIAMETER = 2.5  # px. A smaller marker may light only one or two pixels.
FREE_DEPTH = 0.05  # An arc that fixes depth less well, relative to width, leaves it at zero.


@dataclass(frozen=True, eq=False)
class Scan:
    """A stack, its result in the stack's frame, and the indices of the views that count."""

    stack: Stack
    result: Alignment
    views: Array

    @classmethod
    def of(cls, stack: Any, result: Alignment) -> "Scan":
        """Refuse a pair that does not belong together."""
        stack, n_views = as_stack(stack), len(view_angles_deg(result))
        if stack.data.shape[0] != n_views or result.frame not in (None, stack.frame):
            raise PolytomoError(
                f"The result is of {n_views} views of {result.frame or 'unknown size'} and the "
                f"stack has shape {tuple(stack.data.shape)}. Give the stack that was calibrated."
            )
        require_fitting_fields(stack)
        if isinstance(result, Calibration):
            result = result.in_frame(stack.frame)
        result, views = with_every_pose(result, stack.angles_deg), result.used_views
        if len(views) < MIN_VIEWS:
            raise PolytomoError(f"Only {len(views)} views are left. Exclude fewer.")
        return cls(stack, result, views)

    def cleaner(self) -> Cleaner:
        """Return what cleans these views, and spares spots that the result knows to be real."""
        result = self.result
        sharp = isinstance(result, Reconstruction) and result.shape == "points"
        if isinstance(result, Calibration) and result.diameter is not None:
            sharp = result.diameter < SHARP_DIAMETER
        return Cleaner.of(self.stack, sharp=sharp, views=self.views)

    def orbit(self, nominal: bool = False, axes: Array | None = None) -> Orbit:
        """Return all J views, perhaps at their `nominal` angles, or along other `axes`."""
        result, axes = self.result, np.eye(3) if axes is None else axes
        geometry = getattr(result, "nominal_geometry" if nominal else "geometry", None)
        if geometry is None:
            raise PolytomoError("Only a calibration has nominal angles. Leave out nominal.")
        geometry = replace(geometry, rotations=geometry.rotations @ axes.T)
        return Orbit.about(axes @ centre_of(result), geometry, self.stack.frame)


def view_angles_deg(result: Alignment) -> Array:
    """Return (J,) each view's angle about the y axis."""
    if isinstance(result, Calibration):
        return result.angles_deg
    if not isinstance(result, Reconstruction | Particles):
        raise PolytomoError(
            f"Expected a Calibration or a Reconstruction, got {type(result).__name__}. "
            "Run calibrate or reconstruct first."
        )
    if result.tilts_deg is None:
        raise PolytomoError(
            "These views do not turn about one axis, so they are no tilt series. "
            "Save their poses as a view table or a STAR file instead."
        )
    return result.tilts_deg


def with_every_pose(result: Alignment, stage_deg: Array | None = None) -> Alignment:
    """Return the result with poses for its excluded views, which a calibration always has."""
    if isinstance(result, Particles):  # One branch a type, for the type checker.
        return with_left_out_views(result, stage_deg)
    return with_left_out_views(result, stage_deg) if isinstance(result, Reconstruction) else result


def specimen_points(result: Alignment) -> Array:
    """Return the (K, 3) markers that took part, or the points of the particles' surfaces."""
    if isinstance(result, Calibration):
        return result.markers[result.used.any(axis=0)]
    return result.surface[0]


def centre_of(result: Alignment) -> Array:
    """Return the 3D point that stays nearest the image centre; for a cone beam, on the axis."""
    geometry = result.geometry.select(result.used_views)
    if geometry.sources is not None:
        return np.array([0, geometry.vectors()[:, 1, 1].mean(), 0])
    axes = geometry.matrices()[:, :2, :3].reshape(-1, 3)
    return np.linalg.lstsq(axes, -geometry.shifts.ravel(), rcond=FREE_DEPTH)[0]
