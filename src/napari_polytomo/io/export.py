"""Saving a result in the format that a file's ending names."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core import Calibration, Particles, PlanarReconstruction, PolytomoError, Reconstruction
from ..core.base.errors import require_choice
from ..core.data.result import Result, save_result
from .atomic import write_atomically
from .faults import FilePath
from .results import result_to_json
from .writers import meshes, page, scans, sheets


@dataclass(frozen=True)
class Format:
    """A way to save some kinds of result. The first of its endings is the usual one."""

    name: str
    description: str
    endings: tuple[str, ...]
    kinds: tuple[type[Result], ...]
    text: Callable[[Any], str]


_SOLID, _SCAN = (Reconstruction,), (Calibration,)
_SOLIDS = (Reconstruction, Particles)
_SHAPES = (Reconstruction, PlanarReconstruction)
_ALL = (*_SHAPES, *_SCAN, Particles)
FORMATS = (
    Format("json", "Result that loads again", (".json",), _ALL, result_to_json),
    Format("ply", "PLY mesh", (".ply",), _SOLIDS, meshes.ply_text),
    Format("stl", "STL mesh", (".stl",), _SOLIDS, meshes.stl_text),
    Format("obj", "OBJ mesh", (".obj",), _SOLIDS, meshes.obj_text),
    Format(
        "particles", "Particle table", (".particles.csv", ".csv"), _SOLIDS, sheets.particles_text
    ),
    Format("vertices", "Vertex table", (".vertices.csv", ".csv"), _SHAPES, sheets.vertices_text),
    Format("views", "View table", (".views.csv",), _SHAPES, sheets.views_text),
    Format("facets", "Facet table", (".facets.csv",), _SOLID, sheets.facets_text),
    Format("star", "RELION poses", (".star",), _SOLID, scans.star_text),
    Format("angles", "Angle table", (".angles.csv", ".csv"), _SCAN, sheets.angles_text),
    Format("markers", "Marker table", (".markers.csv",), _SCAN, sheets.markers_text),
    Format("tracks", "Track table", (".tracks.csv",), _SCAN, sheets.tracks_text),
    Format("tlt", "IMOD tilt angles", (".tlt",), (*_SOLIDS, *_SCAN), scans.tlt_text),
    Format("xf", "IMOD transforms", (".xf",), (*_SOLIDS, *_SCAN), scans.xf_text),
    Format("astra", "ASTRA geometry", (".astra.txt", ".txt"), _SCAN, scans.astra_text),
    Format("report", "HTML report", (".html",), _ALL, page.page_html),
)


def formats_for(kind: type[Result]) -> dict[str, Format]:
    """Return the formats that can hold this kind of result, by name."""
    return {each.name: each for each in FORMATS if issubclass(kind, each.kinds)}


def choose_format(kind: type[Result], path: FilePath, name: str | None = None) -> Format:
    """Return the format called `name`, or else the one with the longest ending that fits `path`."""
    formats = formats_for(kind)
    if name is not None:
        require_choice("format", name, formats)
        return formats[name]
    # Where two formats share an ending, the later one has it.
    by_ending = {ending: each for each in formats.values() for ending in each.endings}
    # "views.csv" and "cube_views.csv" count as "cube.views.csv" does.
    file = "." + Path(path).name.lower().replace("_", ".").replace("-", ".")
    if fitting := [ending for ending in by_ending if file.endswith(ending)]:
        return by_ending[max(fitting, key=len)]
    raise PolytomoError(
        f"Cannot save this result as {Path(path).name!r}. "
        f"End the name with one of {', '.join(by_ending)}."
    )


def write_result(result: Result, path: FilePath, *, format: str | None = None) -> None:
    """Write `result` atomically, replacing any file at `path` but those that it came from.

    Parameters
    ----------
    result : Reconstruction, Particles, PlanarReconstruction or Calibration
    path
        Beside a file for IMOD or ASTRA, ``NAME.exclude.txt`` lists any views that were left out.
    format : str, optional
        A name such as "json", "ply" or "tlt". By default the ending of `path` chooses.

    Raises
    ------
    PolytomoError
        If the format cannot hold this result, or the file is an input or cannot be written.

    Examples
    --------
    >>> write_result(simulate(size=32).truth, "solid.txt", format="obj")
    """
    chosen = choose_format(type(result), path, format)
    write_atomically(path, chosen.text(result).encode(errors="replace"), result.files)
    if chosen.name in ("tlt", "xf", "astra"):
        scans.write_exclude_list(result.excluded_views, path)


save_result.register(Result, write_result)
