"""The result file: versioned, strict JSON that loads again with every number unchanged."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.base.errors import PolytomoError
from ..core.data.calibration import Calibration
from ..core.data.particles import Particles
from ..core.data.reconstruction import Reconstruction
from ..core.data.remark import UNCODED, Remark
from ..core.data.result import Result
from ..core.planar.reconstruction import PlanarReconstruction
from .faults import COPY_AGAIN, FilePath, read_small_file, reading
from .report import mirror_note
from .schema import from_plain, to_plain
from .text import decode

FORMAT = "napari-polytomo result"
VERSION = 3
PEEK_BYTES = 2**12  # The format is named in the first line.
KINDS: dict[str, type[Result]] = {
    "reconstruction": Reconstruction,
    "planar reconstruction": PlanarReconstruction,
    "calibration": Calibration,
    "particles": Particles,
}
_IMAGE = (
    "Lengths are in pixels and angles in degrees. x is the column and y the row, from the image "
    "centre (n - 1) / 2, or from pixel (0, 0) where frame is null. Views count from 0. "
)
CONVENTIONS = {
    "reconstruction": _IMAGE + "rotations[j] has rows (u_x, u_y, u_x cross u_y), and vertex v "
    "lands at rotations[j][:2] @ v + shifts[j]. If sources is not null the beam is a cone, and "
    "v lands where a calibration's marker would.",
    "particles": _IMAGE + "A point p of the field lands at rotations[j][:2] @ p + shifts[j]. Each "
    "particle is a reconstruction about its own origin, with those rotations and its own shifts.",
    "planar reconstruction": "Lengths are in pixels and angles in degrees. Vertex (x, y) lands at "
    "x cos(angle) + y sin(angle) + shift, from the detector's centre (n - 1) / 2.",
    "calibration": _IMAGE + "The scan turns about y. With q = rotations[j] @ marker and s = "
    "sources[j], a marker lands at shifts[j] + magnifications[j] * (q[:2] - s[:2] * t) / (1 - t), "
    "where t = q[2] / s[2], or 0 for a parallel beam. null is a position that was not seen.",
}
# Before version 3, these opening words stood in for codes.
_OLD_OPENINGS = {
    "doubts": {"The given views disagree": "stage-disagrees"},
    "assumptions": {
        "Oriented by the given": "oriented",
        "Parallel projections cannot tell a shape from its mirror image": "mirror",
    },
}


def load_result(path: FilePath) -> Any:
    """Load what `Result.save` wrote to a .json file.

    Parameters
    ----------
    path
        A file from this release or any earlier one.

    Returns
    -------
    Reconstruction, Particles, PlanarReconstruction or Calibration

    Raises
    ------
    PolytomoError
        If the file is damaged, is not a result, or comes from a newer format version.

    Examples
    --------
    >>> simulate(n_vertices=5, size=32).truth.save("solid.json")
    >>> load_result("solid.json").vertices.shape
    (5, 3)
    """
    path = Path(path).expanduser()
    with reading(path, "a saved result"):
        return result_from_json(decode(read_small_file(path)))


def is_result(path: FilePath) -> bool:
    """Return whether this is a result file, judged by its start."""
    path = Path(path)
    try:
        if path.suffix.lower() != ".json":
            return False
        with path.open("rb") as file:
            return f'"{FORMAT}"' in decode(file.read(PEEK_BYTES))
    except (OSError, PolytomoError):
        return False


def result_to_json(result: Result) -> str:
    """Return the text of a result file."""
    kind = next(name for name, each in KINDS.items() if isinstance(result, each))
    about = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "reliable": result.reliable,
        "handedness": mirror_note(result),
        "conventions": CONVENTIONS[kind],
    }
    fields = to_plain(result)
    from_plain(KINDS[kind], fields)  # Never write what would not load.
    # A line for each field keeps the file readable without a line for each number.
    lines = [f"  {_dump(key)}: {_dump(value)}," for key, value in about.items()]
    body = ",\n".join(f"    {_dump(key)}: {_dump(value)}" for key, value in fields.items())
    return "\n".join(["{", *lines, '  "result": {', body, "  }", "}", ""])


def result_from_json(text: str) -> Any:
    """Return the result in `text`, with every shape and type checked."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise PolytomoError(f"this is not complete JSON ({error}). {COPY_AGAIN}") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise PolytomoError(f"this is not a {FORMAT}. Give a .json saved by this package.")
    version, kind = document.get("version"), document.get("kind")
    if isinstance(version, int | float) and version > VERSION:
        raise PolytomoError(
            f"it has format version {version}, and this package reads up to {VERSION}. "
            "Upgrade napari-polytomo."
        )
    if version not in range(1, VERSION + 1) or not isinstance(kind, str) or kind not in KINDS:
        raise PolytomoError(f"version {version!r} and kind {kind!r} are unknown. {COPY_AGAIN}")
    # Later versions only add entries, whose defaults say what an earlier result was.
    result = from_plain(KINDS[kind], document.get("result"))
    return _with_codes(result) if version in (1, 2) else result


def _with_codes(result: Any) -> Any:
    """Return a result from version 1 or 2 with the codes that its words imply."""
    changes: dict[str, Any] = {}
    for field, openings in _OLD_OPENINGS.items():
        changes[field] = tuple(
            Remark(
                next((c for words, c in openings.items() if text.startswith(words)), UNCODED), text
            )
            for text in getattr(result, field)
        )
    if isinstance(result, Particles):
        changes["particles"] = tuple(map(_with_codes, result.particles))
    if isinstance(result, Reconstruction) and result.core is not None:
        changes["core"] = _with_codes(result.core)
    return replace(result, **changes)


def _dump(value: Any) -> str:
    return json.dumps(value, allow_nan=False)
