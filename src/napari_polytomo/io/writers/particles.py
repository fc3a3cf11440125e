"""A table with a row for each particle."""

from typing import Any

import numpy as np

from ...core.base.errors import PolytomoError
from ...core.data.habit import CUBIC_LATTICE, FAMILIES
from ...core.data.measures import solid_moments
from ...core.data.particles import Particles
from ...core.data.reconstruction import Reconstruction
from ..report import length_scale, verdict
from .sheets import by_axis, family_cells, table_text


def particle_rows(result: Particles | Reconstruction) -> list[dict[str, Any]]:
    """Return each particle's measures in powers of ``unit``; NaN or "" where it has none.

    Its orientation is that of its long axis and of its largest facet's normal.
    """
    if isinstance(result, Particles):
        particles, positions = result.particles, result.positions
    elif result.shape == "polyhedron":
        points, faces = result.surface
        particles, positions = (result,), solid_moments(points[faces])[0][None]
    else:
        raise PolytomoError("Point sources have no volume or facets. Save their vertices instead.")
    size, unit = length_scale(result)

    def scaled(value: float | None, power: int = 1) -> float:
        return np.nan if value is None else value * size**power

    rows = []
    for index, (each, position) in enumerate(zip(particles, positions, strict=True)):
        (points, faces), core = each.surface, each.core
        long_axis = np.linalg.eigh(solid_moments(points[faces])[1])[1][:, -1]
        normal = each.facets[0].normal if each.facets else np.full(3, np.nan)
        diameter = scaled(each.equivalent_diameter)
        relative_error = scaled(each.volume_error, 0) / each.volume
        rows.append(
            {
                "particle": index,
                "verdict": verdict(each),
                "habit": each.habit or "",
                **by_axis("{}", position * size),
                "volume": scaled(each.volume, 3),
                "volume_error": scaled(each.volume_error, 3),
                "surface_area": scaled(each.surface_area, 2),
                "surface_area_error": scaled(each.surface_area_error, 2),
                "equivalent_diameter": diameter,
                "equivalent_diameter_error": diameter * relative_error / 3,
                "aspect_ratio": each.aspect_ratio,
                "facets": len(each.facets),
                "rounding": scaled(each.rounding),
                "rounding_error": scaled(each.rounding_error),
                **by_axis("long_axis_{}", long_axis),
                **by_axis("largest_facet_{}", normal),
                "core_volume": scaled(core.volume if core else None, 3),
                "core_density": core.density if core else np.nan,
                "shell_thickness": scaled(each.shell_thickness),
                "views": len(each.used_views),
                "unit": unit,
                "messages": " ".join(each.warnings),
            }
        )
        for name in FAMILIES:
            rows[-1] |= family_cells(each, name, f"family_{name[1:-1]}")
    return rows


def particles_text(result: Particles | Reconstruction) -> str:
    """Return `particle_rows` as CSV, with the verdict on the whole in the first row's note."""
    rows = particle_rows(result)
    columns = {heading: [row[heading] for row in rows] for heading in rows[0]}
    return table_text(result, columns, CUBIC_LATTICE)
