"""Result dataclasses to and from plain lists and dictionaries, checked against their types."""

import dataclasses
import math
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError
from ..core.base.limits import MAX_POINT_SOURCES, MAX_VIEWS
from ..core.data.calibration import BEAMS, POLARITIES, Calibration
from ..core.data.kernel import Kernel
from ..core.data.reconstruction import SHAPES, Reconstruction
from ..core.data.remark import Remark, as_remarks
from ..core.planar.reconstruction import PLANAR_SHAPES, PlanarReconstruction

ROTATION_TOLERANCE = 1e-4  # Lets through a file whose numbers another program has rounded.

_FINITE = ("vertices", "markers", "rotations", "shifts", "angles_deg", "magnifications", "sources")
_POSITIVE = ("pixel_size", "voxel_size", "diameter", "width", "frame", "magnifications")
_CHOICES: dict[tuple[type, str], tuple[str, ...]] = {
    (Reconstruction, "shape"): SHAPES,
    (PlanarReconstruction, "shape"): PLANAR_SHAPES,
    (Calibration, "beam"): BEAMS,
    (Calibration, "polarity"): POLARITIES,
}
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}


def to_plain(value: Any) -> Any:
    """Return only what strict JSON has: NaN becomes None, and infinity "inf"."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        codes = {
            name: [remark.code for remark in as_remarks(texts)]
            for name, texts in fields.items()
            if isinstance(texts, tuple) and any(isinstance(text, Remark) for text in texts)
        }
        plain = {name: to_plain(each) for name, each in fields.items()}
        return plain | {"codes": codes} if codes else plain
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Remark) else value


def from_plain(kind: type, plain: Any) -> Any:
    """Return the dataclass `kind`. Entries that it does not have are ignored."""
    has_no_markers = kind is Calibration and isinstance(plain, dict) and plain.get("markers") == []
    return _build(kind, plain, "result", {"K": 0} if has_no_markers else {})


def _wrong(name: str, expected: str) -> PolytomoError:
    return PolytomoError(f"{name} must be {expected}. Correct it, or save the result again.")


def _build(kind: type, plain: Any, name: str, sizes: dict[str, int]) -> Any:
    if not isinstance(plain, dict):
        raise _wrong(name, "a set of named entries")
    hints = get_type_hints(kind)
    values: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        where, hint = f"{name}.{field.name}", hints[field.name]
        if field.name not in plain:
            # Without its doubts, an unreliable result would load as a reliable one.
            if field.default is dataclasses.MISSING or field.name == "doubts":
                raise _wrong(where, "present")
            continue
        value = plain[field.name]
        if get_origin(hint) in (Union, UnionType):
            if value is None:
                values[field.name] = None
                continue
            (hint,) = (option for option in get_args(hint) if option is not NoneType)
        if hint == Array:
            shape = kind._axes[field.name]  # type: ignore[attr-defined]
            value = _array(value, shape, field.name == "used", where, sizes)
            value = _indices(value, where, sizes) if field.name == "triangles" else value
        elif hint == tuple[Reconstruction, ...]:
            if not isinstance(value, list) or not value:
                raise _wrong(where, "a list of particles")
            own = {"J": sizes.setdefault("J", _count_views(plain, name))}
            value = tuple(
                _build(Reconstruction, each, f"{where}[{k}]", dict(own))
                for k, each in enumerate(value)
            )
        elif dataclasses.is_dataclass(hint):
            value = _build(hint, value, where, _own_sizes(hint, sizes))  # type: ignore[arg-type]
        elif hint is float and "error" in field.name:  # Infinite where nothing bounds it.
            value = _number(value, where)
        else:
            value = _simple(value, hint, where)
        _check_meaning(kind, field.name, value, where, sizes)
        values[field.name] = value
    return kind(**values | _remarks(values, plain.get("codes", {}), f"{name}.codes"))


def _remarks(values: dict[str, Any], codes: Any, name: str) -> dict[str, tuple[Remark, ...]]:
    """Join the lists of texts among `values` with their codes."""
    if not isinstance(codes, dict):
        raise _wrong(name, "a set of named entries")
    remarks = {}
    for field in codes.keys() & values.keys():
        listed, texts = _simple(codes[field], tuple[str, ...], f"{name}.{field}"), values[field]
        if not isinstance(texts, tuple) or [*map(type, texts)] != [str] * len(listed):
            raise _wrong(f"{name}.{field}", f"a code for each of the {field}")
        remarks[field] = tuple(map(Remark, listed, texts))
    return remarks


def _count_views(plain: dict[str, Any], name: str) -> int:
    return len(_array(plain.get("shifts"), "J2", False, f"{name}.shifts", {}))


def _own_sizes(kind: Any, sizes: dict[str, int]) -> dict[str, int]:
    """Return the sizes that carry over: a solid shares a result's views, but no vertices."""
    return (
        {axis: n for axis, n in sizes.items() if axis == "J"} if kind is Reconstruction else sizes
    )


def _indices(values: Array, name: str, sizes: dict[str, int]) -> Array:
    if not np.isin(values, np.arange(sizes["K"])).all():
        raise _wrong(name, f"vertex numbers from 0 to {sizes['K'] - 1}")
    triangles = values.astype(np.int64)
    edges = {(face[i - 1], face[i]) for face in triangles.tolist() for i in range(3)}
    if len(edges) != triangles.size or edges != {(b, a) for a, b in edges}:
        raise _wrong(name, "a closed surface")
    return triangles


def _simple(value: Any, hint: Any, name: str) -> Any:
    if get_origin(hint) is tuple:
        item, second = get_args(hint)
        if not isinstance(value, list) or (second is not Ellipsis and len(value) != 2):
            raise _wrong(name, "a list" if second is Ellipsis else "a pair")
        return tuple(_simple(each, item, f"each of {name}") for each in value)
    if hint in (int, float):
        is_number = type(value) in (int, float) and abs(value) < 1e300
        if not is_number or (hint is int and value != int(value)):
            raise _wrong(name, "a whole number" if hint is int else "a number")
        return hint(value)
    if type(value) is not hint:
        raise _wrong(name, "text" if hint is str else "true or false")
    return value


def _array(value: Any, shape: str, boolean: bool, name: str, sizes: dict[str, int]) -> Array:
    items, found = [value], []
    for axis in shape:
        if axis.isalpha() and axis not in sizes and isinstance(items[0], list) and items[0]:
            sizes[axis] = len(items[0])
        found.append(sizes.get(axis, -1) if axis.isalpha() else int(axis))
        if any(not isinstance(item, list) or len(item) != found[-1] for item in items):
            known = ", ".join(str(sizes.get(each, each)) for each in shape)
            raise _wrong(name, f"an array of shape ({known})")
        items = [inner for item in items for inner in item]
    if boolean:
        flags = [_simple(item, bool, f"each of {name}") for item in items]
        return np.array(flags, bool).reshape(found)
    return np.array([_number(item, name) for item in items]).reshape(found)


def _number(item: Any, name: str) -> float:
    if type(item) is float:
        return item
    if item is None:
        return math.nan
    if isinstance(item, str) and item in _INFINITIES:
        return _INFINITIES[item]
    return _simple(item, float, f"each of {name}")


def _check_meaning(kind: type, field: str, value: Any, name: str, sizes: dict[str, int]) -> None:
    if field in _FINITE and not np.isfinite(value).all():
        raise _wrong(name, "finite")
    if field in _POSITIVE and not (np.array(value, float) > 0).all():
        raise _wrong(name, "positive")
    if (choices := _CHOICES.get((kind, field))) and value not in choices:
        raise _wrong(name, f"one of {', '.join(choices)}")
    if field == "rounding" and value < 0:
        raise _wrong(name, "zero or more")
    if field == "kernel":
        Kernel.parse(value)
    if field == "rotations" and not _are_rotations(value):
        raise _wrong(name, "proper rotations")
    if field == "excluded_views" and not all(0 <= view < sizes["J"] for view in value):
        raise _wrong(name, f"views from 0 to {sizes['J'] - 1}")
    if field == "names" and len(value) != sizes["K"]:
        raise _wrong(name, f"{sizes['K']} names")
    if field == "vertices" and len(value) > MAX_POINT_SOURCES:
        raise _wrong(name, f"at most {MAX_POINT_SOURCES:,} points, which is the limit")
    if field == "shifts" and len(value) > MAX_VIEWS:
        raise _wrong(name, f"at most {MAX_VIEWS:,} views, which is the limit")


def _are_rotations(matrices: Array) -> bool:
    if abs(matrices).max() > 2:  # The products below could overflow.
        return False
    error = abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max()
    return bool(error < ROTATION_TOLERANCE and (np.linalg.det(matrices) > 0).all())
