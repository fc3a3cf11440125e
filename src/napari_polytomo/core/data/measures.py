"""Standard errors of what is measured on a polyhedron, and a solid's moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from .habit import FAMILIES
from .polyhedron import Facet, volume_gradient

PROBE = 1e-4  # px, for differences.


@dataclass(frozen=True)
class Family:
    """The facets of one family, with their edges unrounded.

    Attributes
    ----------
    count
        How many there are.
    share
        Their part of the whole area, from 0 to 1.
    distance
        From the centre of volume to their planes, px, as a mean weighted by area.
    share_error, distance_error
        Standard errors, where the method gives any.
    """

    count: int
    share: float
    distance: float
    share_error: float | None = None
    distance_error: float | None = None


def family_measures(vertices: Array, facets: tuple[Facet, ...]) -> Array:
    """Return the (..., 3, 2) share and distance of each of `FAMILIES`, for (..., K, 3) vertices."""
    fans = [(k, f.vertices[0], *edge) for k, f in enumerate(facets) for edge in f.edges[1:-1]]
    owners, corners = np.array(fans)[:, 0], vertices[..., np.array(fans)[:, 1:], :]
    normals = np.array([facet.normal for facet in facets])[owners]
    members = np.array([[facets[k].family == name for name in FAMILIES] for k in owners])
    a, b, c = np.moveaxis(corners, -2, 0)
    areas, cones = (np.cross(b - a, c - a) * normals).sum(axis=-1), np.linalg.det(corners)
    centre = np.einsum("...t,...tca->...a", cones / cones.sum(-1, keepdims=True), corners) / 4
    heights = ((corners.mean(axis=-2) - centre[..., None, :]) * normals).sum(axis=-1)
    totals = areas @ members
    distances = areas * heights @ members / np.where(totals > 0, totals, 1)
    return np.stack([totals / areas.sum(axis=-1, keepdims=True), distances], axis=-1)


def measure_errors(
    vertices: Array, faces: Array, facets: tuple[Facet, ...], covariance: Array
) -> dict[str, Any]:
    """Return a `Reconstruction`'s error fields, from the (3K, 3K) covariance of its vertices."""
    normals = np.array([facet.normal for facet in facets]).reshape(-1, 3)
    # Moving a corner by δ changes its facet's area vector by δ × chord / 2.
    chords = np.zeros((len(facets), *vertices.shape))
    for chord, facet in zip(chords, facets, strict=True):
        rim = list(facet.vertices)
        chord[rim] = vertices[rim[1:] + rim[:1]] - vertices[rim[-1:] + rim[:-1]]

    def by_vertices(which: Array, along: Array) -> Array:
        """Return the derivatives of those facets' area vectors `along` a direction each."""
        return np.cross(chords[which], along[:, None]).reshape(-1, vertices.size) / 2

    def towards(which: Array, others: Array) -> Array:
        """Return the derivatives of those facets' turns towards the others."""
        own, other = normals[which], normals[others]
        across = other - (other * own).sum(axis=1, keepdims=True) * own
        sizes = np.linalg.norm(across, axis=1) * [facets[i].area for i in which]
        return by_vertices(which, across / (sizes[:, None] + 1e-300))

    def error(slopes: Array) -> Array:
        return np.sqrt(abs((slopes @ covariance * slopes).sum(axis=-1)))

    areas = by_vertices(np.arange(len(facets)), normals)
    pairs = [(i, j) for i, facet in enumerate(facets) for j in facet.dihedral_angles_deg if i < j]
    i, j = np.array(pairs, int).reshape(-1, 2).T
    dihedrals = np.zeros((len(facets),) * 2)
    dihedrals[i, j] = dihedrals[j, i] = np.degrees(error(towards(i, j) + towards(j, i)))
    families = None
    if any(facet.family for facet in facets):
        moved = vertices + PROBE * np.eye(vertices.size).reshape(-1, *vertices.shape)
        changes = family_measures(moved, facets) - family_measures(vertices, facets)
        families = error(np.moveaxis(changes, 0, -1) / PROBE)
    return {
        "family_errors": families,
        "volume_error": float(error(volume_gradient(vertices, faces).ravel())),
        "surface_area_error": float(error(areas.sum(axis=0))) if facets else None,
        "facet_area_errors": error(areas) if facets else None,
        "dihedral_errors_deg": dihedrals if facets else None,
    }


def solid_moments(corners: Array) -> tuple[Array, Array]:
    """Return the centre of volume in (T, 3, 3) triangles, and (3, 3) second moments about it."""
    shares, sums = np.linalg.det(corners), corners.sum(axis=1)
    shares = shares / shares.sum()
    centre = shares @ sums / 4
    products = corners.mT @ corners + sums[:, :, None] * sums[:, None]
    return centre, np.tensordot(shares, products, 1) / 20 - np.outer(centre, centre)
