"""The result file: versioned, strict JSON that loads again with every number unchanged.

Its entries are the fields of the result's dataclass, and are checked against their types.
"""

import dataclasses
import json
import math
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from ..core import Array, Calibration, Particles, PolytomoError, Reconstruction, Remark, Result
from ..core.base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ..core.data.calibration import BEAMS, POLARITIES
from ..core.data.kernel import Kernel
from ..core.data.reconstruction import SHAPES
from ..core.data.remark import UNCODED, as_remarks
from ..core.planar.reconstruction import PLANAR_SHAPES, PlanarReconstruction
from .faults import COPY_AGAIN, FilePath, reading
from .report import mirror_note
from .text import decode, read_small_file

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
    "The given views disagree": "stage-disagrees",
    "Oriented by the given": "oriented",
    "Parallel projections cannot tell a shape from its mirror image": "mirror",
}
ROTATION_TOLERANCE = 1e-4  # Lets through a file whose numbers another program has rounded.
_FINITE = ("vertices", "markers", "rotations", "shifts", "angles_deg", "magnifications", "sources")
_POSITIVE = ("pixel_size", "voxel_size", "diameter", "width", "frame", "magnifications")
_CHOICES: dict[tuple[type, str], tuple[str, ...]] = {
    (Reconstruction, "shape"): SHAPES,
    (PlanarReconstruction, "shape"): PLANAR_SHAPES,
    (Calibration, "beam"): BEAMS,
    (Calibration, "polarity"): POLARITIES,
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
    fields = _to_plain(result)
    _read(KINDS[kind], fields, "result", {})  # Never write what would not load.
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
    return _read(KINDS[kind], document.get("result"), "result", {})


def _dump(value: Any) -> str:
    return json.dumps(value, allow_nan=False)


def _saved_fields(kind: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.name != "files"]


def _to_plain(value: Any) -> Any:
    """Return only what strict JSON has: NaN becomes None, and infinity "inf"."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in _saved_fields(value)}
        codes = {
            name: [remark.code for remark in as_remarks(texts)]
            for name, texts in fields.items()
            if isinstance(texts, tuple) and any(isinstance(text, Remark) for text in texts)
        }
        plain = {name: _to_plain(each) for name, each in fields.items()}
        return plain | {"codes": codes} if codes else plain
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Remark) else value


def _require(condition: Any, name: str, expected: str) -> None:
    if not condition:
        raise PolytomoError(f"{name} must be {expected}. Correct it, or save the result again.")


def _read(hint: Any, value: Any, name: str, sizes: dict[str, int]) -> Any:
    """Return a plain value as the type `hint`. `sizes` gathers the lengths of the named axes."""
    origin, options = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return None if value is None else _read(options[0], value, name, sizes)
    if origin is Annotated:
        return _read_array(value, name, sizes, *options[1:])
    if origin is tuple:
        is_pair = options[1] is not Ellipsis
        fits = isinstance(value, list) and (len(value) == 2 or not is_pair)
        _require(fits, name, "a pair" if is_pair else "a list")
        return tuple(_read(options[0], each, f"{name}[{k}]", sizes) for k, each in enumerate(value))
    if hint is Reconstruction:  # A particle or a core shares the views, but no vertices.
        own = {axis: size for axis, size in sizes.items() if axis == "J"}
        solid = _read_record(hint, value, name, own)
        sizes["J"] = own["J"]
        return solid
    if dataclasses.is_dataclass(hint):
        return _read_record(hint, value, name, sizes)
    if hint is float and name.endswith("error") and value in ("inf", "-inf"):
        return float(value)  # Nothing bounds it.
    if hint in (int, float):
        fits = type(value) in (int, float) and abs(value) < 1e300
        fits = fits and (hint is float or value == int(value))
        _require(fits, name, "a whole number" if hint is int else "a number")
    else:
        _require(type(value) is hint, name, "text" if hint is str else "true or false")
    return hint(value)


def _read_record(kind: Any, plain: Any, name: str, sizes: dict[str, int]) -> Any:
    """Return the dataclass `kind`. Entries that it does not have are ignored."""
    _require(isinstance(plain, dict), name, "a set of named entries")
    if plain.get("markers") == [] and kind is Calibration:
        sizes["K"] = 0
    hints, values = get_type_hints(kind, include_extras=True), {}
    for field in _saved_fields(kind):
        where = f"{name}.{field.name}"
        # Without its doubts, an unreliable result would load as a reliable one.
        is_optional = field.default is not dataclasses.MISSING and field.name != "doubts"
        _require(field.name in plain or is_optional, where, "present")
        if field.name in plain:
            value = _read(hints[field.name], plain[field.name], where, sizes)
            if value is not None:
                _check_meaning(kind, field.name, value, where, sizes)
            values[field.name] = value
    _require(isinstance(codes := plain.get("codes", {}), dict), f"{name}.codes", "named entries")
    for key in codes.keys() & values.keys():
        where, texts = f"{name}.codes.{key}", values[key]
        listed = _read(tuple[str, ...], codes[key], where, sizes)
        fits = isinstance(texts, tuple) and [*map(type, texts)] == [str] * len(listed)
        _require(fits, where, f"a code for each of the {key}")
        values[key] = tuple(map(Remark, listed, texts))
    for key in {"doubts", "assumptions"} & values.keys() - codes.keys():
        if issubclass(kind, Result):
            values[key] = tuple(Remark(_implied_code(text), text) for text in values[key])
    return kind(**values)


def _implied_code(text: str) -> str:
    """Return the code of a remark from version 1 or 2, which had only its words."""
    return next((code for words, code in _OLD_OPENINGS.items() if text.startswith(words)), UNCODED)


def _read_array(
    value: Any, name: str, sizes: dict[str, int], shape: str, dtype: type = float
) -> Array:
    items, found = [value], []
    for axis in shape:
        if axis.isalpha() and axis not in sizes and isinstance(items[0], list) and items[0]:
            sizes[axis] = len(items[0])
        found.append(sizes.get(axis, -1) if axis.isalpha() else int(axis))
        fits = all(isinstance(item, list) and len(item) == found[-1] for item in items)
        known = ", ".join(str(sizes.get(each, each)) for each in shape)
        _require(fits, name, f"an array of shape ({known})")
        items = [inner for item in items for inner in item]
    where = f"each of {name}"
    if dtype is float:
        return np.array([_read_number(item, where) for item in items]).reshape(found)
    return np.array([_read(dtype, item, where, sizes) for item in items], dtype).reshape(found)


def _read_number(item: Any, name: str) -> float:
    if type(item) is float or item in ("inf", "-inf"):
        return float(item)
    return math.nan if item is None else _read(float, item, name, {})


def _check_meaning(kind: type, field: str, value: Any, name: str, sizes: dict[str, int]) -> None:
    """Refuse a value of the right type that no result could have."""
    _require(field not in _FINITE or np.isfinite(value).all(), name, "finite")
    _require(field not in _POSITIVE or (np.array(value, float) > 0).all(), name, "positive")
    if choices := _CHOICES.get((kind, field)):
        _require(value in choices, name, f"one of {', '.join(choices)}")
    match field:
        case "particles":
            _require(value, name, "a list of particles")
        case "rounding":
            _require(value >= 0, name, "zero or more")
        case "kernel":
            Kernel.parse(value)
        case "rotations":
            _require(_are_rotations(value), name, "proper rotations")
        case "excluded_views":
            fits = all(0 <= view < sizes["J"] for view in value)
            _require(fits, name, f"views from 0 to {sizes['J'] - 1}")
        case "names":
            _require(len(value) == sizes["K"], name, f"{sizes['K']} names")
        case "vertices" | "shifts":
            most = MAX_POINT_SOURCES if field == "vertices" else MAX_VIEWS
            _require(len(value) <= most, name, f"at most {most:,} long, which is the limit")
        case "triangles":
            are_vertices = np.isin(value, np.arange(sizes["K"])).all()
            _require(are_vertices, name, f"vertex numbers from 0 to {sizes['K'] - 1}")
            edges = {(face[i - 1], face[i]) for face in value.tolist() for i in range(3)}
            is_closed = len(edges) == value.size and edges == {(b, a) for a, b in edges}
            _require(is_closed, name, "a closed surface")


def _are_rotations(matrices: Array) -> bool:
    if abs(matrices).max() > 2:  # The products below could overflow.
        return False
    error = abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max()
    return bool(error < ROTATION_TOLERANCE and (np.linalg.det(matrices) > 0).all())
