"""A reconstructed polygon or set of point sources in the plane, with its views."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from ..base.arrays import Array
from ..data.result import Result

PLANAR_SHAPES = ("polygon", "points")


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanarReconstruction(Result):
    """K vertices or point sources in 2D and the J 1D views of them. Lengths are in pixels.

    Attributes
    ----------
    shape : "polygon" or "points"
    method : "moments" or "fit"
    vertices : (K, 2) array
        (x, y), with mean zero. A polygon's run round its rim, from +x towards +y.
    angles_deg : (J,) array
        Vertex (x, y) lands at ``x cos(angle) + y sin(angle) + shift``.
    shifts : (J,) array
        Where the origin lands, px from the centre of the detector.
    width : int
        Samples in a view.
    kernel : str
        As given or estimated.
    amplitudes : (K,) array or None
        Of point sources, in grey levels summed over samples; negative for dark ones.
    radii : (K,) array or None
        Of point sources that are discs, px.
    gains : (J,) array
        Each view's grey levels per pixel of thickness, negative for a dark polygon; for point
        sources, each view's factor on `amplitudes`.
    background : (J,) array
        Each view's grey level where there is no object.
    noise : (J,) array or None
        Standard deviation of a sample, in grey levels.
    vertex_errors : (K, 2) array or None
        Standard error of each coordinate, once the free overall rotation is removed.
    angle_errors_deg : (J,) array or None
        Standard error of each angle, likewise.
    excluded_views
        Rows that took no part. Their gains are zero, and their angles mean nothing.
    """

    shape: str
    method: str
    vertices: Annotated[Array, "K2"]
    angles_deg: Annotated[Array, "J"]
    shifts: Annotated[Array, "J"]
    width: int
    kernel: str
    gains: Annotated[Array, "J"]
    background: Annotated[Array, "J"]
    amplitudes: Annotated[Array, "K"] | None = None
    radii: Annotated[Array, "K"] | None = None
    noise: Annotated[Array, "J"] | None = None
    vertex_errors: Annotated[Array, "K2"] | None = None
    angle_errors_deg: Annotated[Array, "J"] | None = None
    excluded_views: tuple[int, ...] = ()

    def project(self) -> Array:
        """Return the (J, K) places of the vertices in the views, px from the detector's centre."""
        angles = np.radians(self.angles_deg)
        return np.c_[np.cos(angles), np.sin(angles)] @ self.vertices.T + self.shifts[:, None]

    def mirrored(self) -> "PlanarReconstruction":
        """Return the mirror image, with the angles that give exactly the same projections."""
        # Reflection reverses a polygon's sense, and reversing the order restores it.
        order = slice(None, None, -1 if self.shape == "polygon" else 1)
        return replace(
            self,
            vertices=self.vertices[order] * [1.0, -1.0],
            vertex_errors=None if self.vertex_errors is None else self.vertex_errors[order],
            angles_deg=-self.angles_deg % 360,
        )
