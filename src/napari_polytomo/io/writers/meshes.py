"""Closed, outward-facing meshes in physical units: PLY, STL and OBJ, all as text."""

import numpy as np

from ...core import Array, Particles, PolytomoError, Reconstruction
from ...core.data.polyhedron import area_vectors
from ..report import caveats, length_scale, verdict


def ply_text(result: Reconstruction | Particles) -> str:
    """Return Stanford PLY; point sources make a cloud with no faces."""
    vertices, faces = _scaled(result), result.surface[1]
    return _join(
        "ply",
        "format ascii 1.0",
        *(f"comment {line}" for line in _comments(result)),
        f"element vertex {len(vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header",
        *map(_row, vertices),
        *(f"3 {_row(face)}" for face in faces),
    )


def obj_text(result: Reconstruction | Particles) -> str:
    """Return Wavefront OBJ."""
    return _join(
        *(f"# {line}" for line in _comments(result)),
        *(f"v {_row(vertex)}" for vertex in _scaled(result)),
        *(f"f {_row(face + 1)}" for face in _solid_faces(result)),
    )


def stl_text(result: Reconstruction | Particles) -> str:
    """Return STL, whose only room for a comment is the solid's name."""
    vertices, faces = _scaled(result), _solid_faces(result)
    hand = "handedness known" if result.handedness_known else "mirror image fits equally"
    name = _ascii(f"polytomo, unit {length_scale(result)[1]}, {verdict(result)}, {hand}")
    lines = []
    for face, area in zip(faces, area_vectors(vertices, faces), strict=True):
        lines += [f"facet normal {_row(area / (np.linalg.norm(area) or 1))}", "  outer loop"]
        lines += [f"    vertex {_row(corner)}" for corner in vertices[face]]
        lines += ["  endloop", "endfacet"]
    return _join(f"solid {name}", *lines, f"endsolid {name}")


def _solid_faces(result: Reconstruction | Particles) -> Array:
    if isinstance(result, Reconstruction) and result.shape != "polyhedron":
        raise PolytomoError("Point sources have no surface. Save them as .ply, .csv or .json.")
    return result.surface[1]


def _scaled(result: Reconstruction | Particles) -> Array:
    return result.surface[0] * length_scale(result)[0]


def _comments(result: Reconstruction | Particles) -> list[str]:
    return [_ascii(line) for line in (f"Unit: {length_scale(result)[1]}.", *caveats(result))]


def _ascii(text: str) -> str:
    return " ".join(text.replace("°", " deg").encode("ascii", "replace").decode().split())


def _row(numbers: Array) -> str:
    return " ".join(map(repr, numbers.tolist()))


def _join(*lines: str) -> str:
    return "\n".join(lines) + "\n"
