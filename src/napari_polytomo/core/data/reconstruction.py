"""A reconstructed polyhedron or set of point sources, with its views."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..base.arrays import Array, Axes, Frame
from ..base.errors import PolytomoError
from ..base.limits import MAX_POINT_SOURCES, MAX_VERTICES
from .geometry import Geometry
from .polyhedron import MIN_VERTICES, Facet, hull_faces, merge_facets, surface_area, volume
from .result import Result

SHAPES = ("polyhedron", "points")
PER_VIEW = (
    "rotations",
    "shifts",
    "gains",
    "background",
    "noise",
    "direction_errors_deg",
    "tilts_deg",
    "tilt_errors_deg",
)
"""The fields of a `Reconstruction` that have one entry for each view."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction(Result):
    """K vertices or point sources and the J views of them. Lengths are in pixels.

    Attributes
    ----------
    shape : "polyhedron" or "points"
    method : "moments", "analytic", "factorisation" (from paired points), "fit" or "simulation"
    vertices : (K, 3) array
        (x, y, z), with mean zero.
    rotations : (J, 3, 3) array
        Rows (u_x, u_y, d); vertex v lands at ``rotations[j, :2] @ v + shifts[j]``.
    shifts : (J, 2) array
    frame : (H, W) or None
    kernel : str or None
        As given or estimated.
    amplitudes : (K,) array or None
        Of point sources, in grey levels summed over pixels.
    radii : (K,) array or None
        Of point sources that are balls, px.
    gains : (J,) array or None
        Each view's grey levels per pixel of thickness, negative for a dark polyhedron; for point
        sources, each view's factor on `amplitudes`.
    background : (J, 3) array or None
        Each view's grey level at the image centre and its slopes along x and y.
    noise : (J,) array or None
        Standard deviation of a pixel, in grey levels.
    vertex_covariances : (K, 3, 3) array or None
        Of each vertex, px², once the free overall rotation is removed.
    direction_errors_deg : (J,) array or None
        Root-mean-square error of each viewing direction.
    tilts_deg, tilt_errors_deg : (J,) arrays or None
        Each view's angle about y and its standard error, if the views form a tilt series.
    excluded_views
        Views that took no part in the answer. Their poses mean nothing.
    handedness_known
        Whether known views have ruled out the mirror image.
    """

    shape: str
    method: str
    vertices: Array
    rotations: Array
    shifts: Array
    frame: Frame | None = None
    kernel: str | None = None
    amplitudes: Array | None = None
    radii: Array | None = None
    gains: Array | None = None
    background: Array | None = None
    noise: Array | None = None
    vertex_covariances: Array | None = None
    direction_errors_deg: Array | None = None
    tilts_deg: Array | None = None
    tilt_errors_deg: Array | None = None
    excluded_views: tuple[int, ...] = ()
    handedness_known: bool = False

    _axes: ClassVar[Axes] = {
        "vertices": "K3",
        "rotations": "J33",
        "shifts": "J2",
        "amplitudes": "K",
        "radii": "K",
        "gains": "J",
        "background": "J3",
        "noise": "J",
        "vertex_covariances": "K33",
        "direction_errors_deg": "J",
        "tilts_deg": "J",
        "tilt_errors_deg": "J",
    }

    @property
    def geometry(self) -> Geometry:
        """The views, able to project any point."""
        return Geometry(self.rotations, self.shifts)

    @property
    def directions(self) -> Array:
        """(J, 3) viewing directions."""
        return self.rotations[:, 2]

    @property
    def vertex_errors(self) -> Array | None:
        """(K, 3) standard errors of the coordinates, if the method gives any."""
        covariances = self.vertex_covariances
        return None if covariances is None else np.sqrt(np.einsum("kii->ki", covariances))

    @property
    def faces(self) -> Array:
        """(F, 3) vertex indices of triangles, anticlockwise from outside; none for points."""
        return hull_faces(self.vertices) if self.shape == "polyhedron" else np.empty((0, 3), int)

    @property
    def facets(self) -> tuple[Facet, ...]:
        """The flat faces: triangles merged where they are coplanar within the vertex errors."""
        return merge_facets(self.vertices, self.faces, self.vertex_errors)

    @property
    def edges(self) -> Array:
        """(E, 2) vertex indices of the edges between facets."""
        pairs = {tuple(sorted(edge)) for facet in self.facets for edge in facet.edges}
        return np.array(sorted(pairs), int).reshape(-1, 2)

    @property
    def volume(self) -> float:
        """In px³; zero for points."""
        return volume(self.vertices, self.faces)

    @property
    def surface_area(self) -> float:
        """In px²; zero for points."""
        return surface_area(self.vertices, self.faces)

    def turned(self, matrix: Array) -> "Reconstruction":
        """Moved by a (3, 3) rotation or reflection, with views that give the same projections."""
        covariances = self.vertex_covariances
        rotations = self.rotations @ matrix.T
        rotations[:, 2] *= np.sign(np.linalg.det(matrix))
        return replace(
            self,
            vertices=self.vertices @ matrix.T,
            rotations=rotations,
            vertex_covariances=None if covariances is None else matrix @ covariances @ matrix.T,
        )

    def mirrored(self) -> "Reconstruction":
        """The mirror image, with the views that give exactly the same projections."""
        return replace(self.turned(np.diag([1.0, 1.0, -1.0])), handedness_known=False)


def require_vertex_count(n_vertices: object, shape: str) -> None:
    """Refuse a K that is neither None nor possible."""
    most = MAX_VERTICES if shape == "polyhedron" else MAX_POINT_SOURCES
    if n_vertices is not None and not (
        isinstance(n_vertices, int | np.integer) and MIN_VERTICES <= n_vertices <= most
    ):
        raise PolytomoError(
            f"n_vertices must be a whole number from {MIN_VERTICES} to {most}; got {n_vertices!r}. "
            "Leave it out to have it estimated."
        )
