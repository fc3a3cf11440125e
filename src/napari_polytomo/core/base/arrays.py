"""Array types and their shapes, and the one operation for which numpy is needlessly slow."""

from dataclasses import replace
from functools import cache
from typing import Annotated, Any, Self, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Frame = tuple[int, int]
"""An image's (height, width) in pixels."""


@cache
def shapes_of(kind: type) -> dict[str, str]:
    """Return the shapes of a dataclass's fields that are declared as ``Annotated[Array, "K3"]``.

    A letter has one value throughout a result: J counts views and K points.
    """
    return {
        name: get_args(option)[1]
        for name, hint in get_type_hints(kind, include_extras=True).items()
        for option in (hint, *get_args(hint))
        if get_origin(option) is Annotated
    }


def arrays_along(record: Any, axis: str) -> dict[str, Any]:
    """Return a dataclass's arrays, by field, whose first axis is "J" (views) or "K" (points)."""
    names = (name for name, shape in shapes_of(record.__class__).items() if shape[0] == axis)
    return {name: values for name in names if (values := getattr(record, name)) is not None}


class Indexed:
    """A mixin that gives parts of a dataclass whose arrays declare their shapes."""

    def of_views(self, index: Any) -> Self:
        """Return it with only these rows of its "J" arrays."""
        return self._with({name: rows[index] for name, rows in arrays_along(self, "J").items()})

    def of_points(self, index: Any) -> Self:
        """Return it with only these rows of its "K" arrays."""
        return self._with({name: rows[index] for name, rows in arrays_along(self, "K").items()})

    def with_views(self, index: Any, other: Self) -> Self:
        """Return a copy with these rows of its "J" arrays from `other`, which has only them."""
        merged = {name: rows.copy() for name, rows in arrays_along(self, "J").items()}
        for name, rows in merged.items():
            rows[index] = getattr(other, name)
        return self._with(merged)

    def _with(self: Any, arrays: dict[str, Array]) -> Any:
        return replace(self, **arrays)


def cross(first: Array, second: Array) -> Array:
    """Return `np.cross` of (..., 3) vectors, in a fifth of its time when they are few."""
    out = np.empty(np.broadcast(first, second).shape)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        out[..., i] = first[..., j] * second[..., k] - first[..., k] * second[..., j]
    return out
