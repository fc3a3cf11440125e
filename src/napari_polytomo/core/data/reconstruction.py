"""A reconstructed polyhedron or set of point sources, with its views."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from scipy.spatial import ConvexHull

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError
from ..base.limits import MAX_POINT_SOURCES, MAX_VERTICES
from .axis import series_tilts
from .geometry import Geometry
from .habit import FAMILIES, name_habit, with_families
from .measures import Family, family_measures, solid_moments
from .polyhedron import (
    MIN_VERTICES,
    Facet,
    area_vectors,
    hull_faces,
    merge_facets,
    surface_area,
    volume,
)
from .remark import without_code
from .result import Result
from .rounded import inner_corners, rounded_mesh, swept_measures

ROUND = 0.72  # Rounding over the equivalent radius, beyond which little of any facet is flat.
SPHERE = 1.15  # The aspect ratio up to which a round solid is a sphere.
BRANCHED = 0.5  # A solid that fills less of its hull has spikes rather than dents.
HULL_SLACK = 0.01  # Of the diameter: how exactly a dented solid's corners lie in its hull's planes.
SAME_AXIS = np.cos(np.radians(5))
SHAPES = ("polyhedron", "points")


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
        Rows (u_x, u_y, d); vertex v lands at ``rotations[j, :2] @ v + shifts[j]`` in a parallel
        beam.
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
    saturations : (J,) array or None
        Each view's s, if a signal L = gain × thickness is recorded as (1 − exp(−s L)) / s.
    fringes : (J,) array or None
        Each view's l² in px², if defocus or propagation applied 1 − l²∇² to it.
    hardenings : (J,) array or None
        Each view's h, if beam hardening or diffraction makes a thickness t act as t / (1 + h t).
    drifts : (J, 2) array or None
        How far the object moved along x and y for each row of a scanned view, px.
    magnifications, sources : (J,) and (J, 3) arrays or None
        Those of `geometry`, for a cone beam.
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
    rounding
        The radius of the edges and corners; 0 if they are sharp. `vertices` and `faces` are the
        polyhedron before rounding, and `surface` is the solid after it.
    triangles : (T, 3) indices or None
        The faces of a solid with dents or spikes; None for a convex one.
    exact_facets
        Whether the facets were fitted as planes. If not, they are triangles merged within the
        vertex errors.
    core
        A solid of another density inside this one, in the same views, or None.
    density
        Of a core, over that of its shell.
    volume_error, surface_area_error, rounding_error, density_error
        Standard errors, or None if the method gives none.
    facet_area_errors, dihedral_errors_deg : (F,) and (F, F) arrays or None
        The standard errors that `facets` carries.
    family_errors : (3, 2) array or None
        Those that `families` carries.
    """

    shape: str
    method: str
    vertices: Annotated[Array, "K3"]
    rotations: Annotated[Array, "J33"]
    shifts: Annotated[Array, "J2"]
    frame: Frame | None = None
    kernel: str | None = None
    amplitudes: Annotated[Array, "K"] | None = None
    radii: Annotated[Array, "K"] | None = None
    gains: Annotated[Array, "J"] | None = None
    saturations: Annotated[Array, "J"] | None = None
    background: Annotated[Array, "J3"] | None = None
    noise: Annotated[Array, "J"] | None = None
    vertex_covariances: Annotated[Array, "K33"] | None = None
    direction_errors_deg: Annotated[Array, "J"] | None = None
    tilts_deg: Annotated[Array, "J"] | None = None
    tilt_errors_deg: Annotated[Array, "J"] | None = None
    excluded_views: tuple[int, ...] = ()
    handedness_known: bool = False
    rounding: float = 0.0
    triangles: Annotated[Array, "T3", int] | None = None
    exact_facets: bool = False
    core: "Reconstruction | None" = None
    density: float = 1.0
    volume_error: float | None = None
    surface_area_error: float | None = None
    rounding_error: float | None = None
    density_error: float | None = None
    facet_area_errors: Annotated[Array, "F"] | None = None
    dihedral_errors_deg: Annotated[Array, "FF"] | None = None
    family_errors: Annotated[Array, "32"] | None = None
    fringes: Annotated[Array, "J"] | None = None
    hardenings: Annotated[Array, "J"] | None = None
    drifts: Annotated[Array, "J2"] | None = None
    magnifications: Annotated[Array, "J"] | None = None
    sources: Annotated[Array, "J3"] | None = None

    @property
    def geometry(self) -> Geometry:
        """The views, able to project any point."""
        return Geometry(self.rotations, self.shifts, self.magnifications, self.sources)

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
        """(T, 3) vertex indices of triangles, anticlockwise from outside; none for points."""
        if self.shape != "polyhedron":
            return np.empty((0, 3), int)
        return hull_faces(self.vertices) if self.triangles is None else self.triangles

    @cached_property
    def facets(self) -> tuple[Facet, ...]:
        """The flat faces, largest first. Rounding is not among them, and a ball has none."""
        if self._is_round:
            return ()
        errors = None if self.exact_facets else self.vertex_errors
        facets = merge_facets(self.vertices, self.faces, errors)
        facets = with_families(facets) if facets and self.triangles is None else facets
        areas, angles = self.facet_area_errors, self.dihedral_errors_deg
        if areas is None or angles is None or len(areas) != len(facets):
            return facets
        return tuple(
            replace(
                facet,
                area_error=float(area),
                dihedral_errors_deg={j: float(row[j]) for j in facet.dihedral_angles_deg},
            )
            for facet, area, row in zip(facets, areas, angles, strict=True)
        )

    @cached_property
    def families(self) -> dict[str, Family]:
        """The facets' families by name, such as "{111}". Empty unless the habit is cubic."""
        names = [facet.family for facet in self.facets]
        if not any(names):
            return {}
        values, errors = family_measures(self.vertices, self.facets), self.family_errors
        if errors is not None:  # The volume's error allows for misfit; no length is better known.
            least = (self.volume_error or 0) / (3 * self.volume) * values * [0, 1]
            values = np.c_[values, np.maximum(errors, least)]
        rows = zip(FAMILIES, values.tolist(), strict=True)
        return {name: Family(names.count(name), *row) for name, row in rows if name in names}

    @property
    def edges(self) -> Array:
        """(E, 2) vertex indices of the edges between facets."""
        pairs = {tuple(sorted(edge)) for facet in self.facets for edge in facet.edges}
        return np.array(sorted(pairs), int).reshape(-1, 2)

    @cached_property
    def surface(self) -> tuple[Array, Array]:
        """The points and triangles of the solid as it is, rounded or dented, closed and outward."""
        if self.rounding:
            return rounded_mesh(self.vertices, self.rounding)
        return self.vertices, self.faces

    @property
    def volume(self) -> float:
        """Of the solid as it is, with any core, in px³; zero for points."""
        return self._measures[0]

    @property
    def surface_area(self) -> float:
        """Of the solid as it is, in px²; zero for points."""
        return self._measures[1]

    @cached_property
    def _measures(self) -> tuple[float, float]:
        if self.rounding:
            return swept_measures(*inner_corners(self.vertices, self.rounding), self.rounding)
        faces = self.faces
        return volume(self.vertices, faces), surface_area(self.vertices, faces)

    @property
    def equivalent_diameter(self) -> float:
        """Of the ball with the same volume, px."""
        return float(np.cbrt(6 / np.pi * self.volume))

    @property
    def aspect_ratio(self) -> float:
        """The longest over the shortest axis of the ellipsoid with the same moments of inertia."""
        points, faces = self.surface
        moments = solid_moments(points[faces])[1] if len(faces) else np.cov(points.T)
        least, _, most = np.linalg.eigvalsh(moments)
        return float(np.sqrt(most / max(least, 1e-12 * most)))

    @property
    def _is_round(self) -> bool:
        return self.rounding > 0 and 2 * self.rounding > ROUND * self.equivalent_diameter

    @cached_property
    def habit(self) -> str | None:
        """The name of the shape, such as "cube" or "decahedron", or None if none fits."""
        if self.shape != "polyhedron":
            return None
        if self._is_round:
            return "sphere" if self.aspect_ratio < SPHERE else "round"
        if self.triangles is None:
            return name_habit(self.facets, self.vertices, self.aspect_ratio)
        corners = self.vertices[np.unique(hull_faces(self.vertices))]
        slack = np.full(corners.shape, HULL_SLACK * self.equivalent_diameter)
        hull = replace(self, vertices=corners, triangles=None)
        if self.volume < BRANCHED * hull.volume:
            return "branched"
        name = name_habit(merge_facets(corners, hull.faces, slack), corners, self.aspect_ratio)
        return name and f"concave {name}"

    @property
    def shell_thickness(self) -> float | None:
        """The mean distance, px, from the core's surface to the shell's nearest facet."""
        if self.core is None:
            return None
        points, faces = self.core.surface
        areas = np.linalg.norm(area_vectors(points, faces), axis=1)
        # The middles of its edges sample a triangle better than its centroid does.
        samples = (points[faces] + points[faces[:, [1, 2, 0]]]) / 2 + self.core.origin_in(self)
        planes = ConvexHull(self.surface[0]).equations
        depths = np.array(
            [-(each @ planes[:, :3].T + planes[:, 3]).max(axis=1).mean() for each in samples]
        )
        return float(np.average(depths, weights=areas))

    def origin_in(self, other: Any) -> Array:
        """Return where this one's origin lies in a shell or a field that has the same rotations."""
        used = np.intersect1d(self.used_views, other.used_views)
        gaps = (self.shifts - other.shifts)[used].ravel()
        return np.asarray(np.linalg.lstsq(self.rotations[used, :2].reshape(-1, 3), gaps)[0])

    def turned(self, matrix: Array) -> "Reconstruction":
        """Return it turned or reflected by a (3, 3) matrix, with the same projections.

        Tilts are angles about y, so they are lost if that axis is turned away.
        """
        covariances, hand = self.vertex_covariances, np.sign(np.linalg.det(matrix))
        rotations = self.rotations @ matrix.T
        rotations[:, 2] *= hand
        tilts = None
        if self.tilts_deg is not None and abs(matrix[1, 1]) > SAME_AXIS:
            used, tilts = self.used_views, np.zeros(len(rotations))
            tilts[used] = hand * np.sign(matrix[1, 1]) * self.tilts_deg[used]
            turns = np.exp(1j * np.radians(series_tilts(rotations[used]) - tilts[used]))
            tilts[used] += np.degrees(np.angle(turns.mean()))
        return replace(
            self,
            vertices=self.vertices @ matrix.T,
            triangles=None if self.triangles is None else self.triangles[:, :: int(hand)],
            rotations=rotations,
            sources=None if self.sources is None else self.sources * [1, 1, hand],
            vertex_covariances=None if covariances is None else matrix @ covariances @ matrix.T,
            tilts_deg=tilts,
            tilt_errors_deg=None if tilts is None else self.tilt_errors_deg,
            core=self.core and self.core.turned(matrix),
        )

    def mirrored(self) -> "Reconstruction":
        """Return the mirror image, with the views that give exactly the same projections.

        A cone beam's source then lies behind the object, where it cannot have been.
        """
        kept = without_code(self.assumptions, "oriented")
        mirror = self.turned(np.diag([1.0, 1.0, -1.0]))
        return replace(mirror, handedness_known=False, assumptions=kept)


def is_ideal(result: Reconstruction) -> bool:
    """Return whether it is what the paper assumes: sharp, convex, uniform and recorded linearly."""
    departures = result.saturations, result.fringes, result.hardenings, result.drifts
    absent = (each is None for each in (*departures, result.sources, result.core, result.triangles))
    return all(absent) and not result.rounding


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
