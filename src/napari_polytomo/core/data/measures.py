"""Standard errors of what is measured on a polyhedron, and a solid's moments."""

from typing import Any

import numpy as np

from ..base.arrays import Array
from .polyhedron import Facet, volume_gradient


def measure_errors(
    vertices: Array, faces: Array, facets: tuple[Facet, ...], covariance: Array
) -> dict[str, Any]:
    """The error fields of a `Reconstruction`, from the (3K, 3K) covariance of its vertices."""

    def by_vertices(facet: Facet, along: Array) -> Array:
        """The derivatives of the facet's area vector `along` a direction."""
        rim, slopes = list(facet.vertices), np.zeros_like(vertices)
        chords = np.roll(vertices[rim], -1, axis=0) - np.roll(vertices[rim], 1, axis=0)
        slopes[rim] = chords @ np.cross(np.eye(3), along) / 2
        return slopes.ravel()

    def towards(facet: Facet, other: Facet) -> Array:
        """The derivatives of the facet's turn towards the other."""
        across = other.normal - (other.normal @ facet.normal) * facet.normal
        return by_vertices(facet, across / (np.linalg.norm(across) * facet.area + 1e-300))

    def error(slopes: Array) -> float:
        return float(np.sqrt(abs(slopes @ covariance @ slopes)))

    areas = [by_vertices(facet, facet.normal) for facet in facets]
    dihedrals = np.zeros((len(facets),) * 2)
    for i, facet in enumerate(facets):
        for j in facet.dihedral_angles_deg:
            if i < j:
                slopes = towards(facet, facets[j]) + towards(facets[j], facet)
                dihedrals[i, j] = dihedrals[j, i] = np.degrees(error(slopes))
    return {
        "volume_error": error(volume_gradient(vertices, faces).ravel()),
        "surface_area_error": error(np.sum(areas, axis=0)) if facets else None,
        "facet_area_errors": np.array([error(each) for each in areas]) if facets else None,
        "dihedral_errors_deg": dihedrals if facets else None,
    }


def solid_moments(corners: Array) -> tuple[Array, Array]:
    """The centre of volume and the (3, 3) second moments about it, inside (T, 3, 3) triangles."""
    shares, sums = np.linalg.det(corners), corners.sum(axis=1)
    shares = shares / shares.sum()
    centre = shares @ sums / 4
    products = corners.mT @ corners + sums[:, :, None] * sums[:, None]
    return centre, np.tensordot(shares, products, 1) / 20 - np.outer(centre, centre)
