"""The names and colours by which a result's layers show its verdict."""

from ..core.data.particles import Particles
from ..core.data.result import Result
from ..io.figures.display import RELIABLE_COLOUR, UNRELIABLE_COLOUR

POINT_NAMES = {"polyhedron": "vertices", "points": "sources", "markers": "markers"}


def points_noun(result: Result) -> str:
    """Return what a result's points are."""
    if isinstance(result, Particles):
        return "numbers"
    return POINT_NAMES[getattr(result, "shape", "markers")]


def verdict_colour(result: Result) -> str:
    """Return teal for a result that passed its checks, red for one that did not."""
    return RELIABLE_COLOUR if result.reliable else UNRELIABLE_COLOUR


def may_be_mirrored(result: Result) -> bool:
    """Return whether the mirror image would explain the views equally well."""
    return not getattr(result, "handedness_known", False)


def layer_name(result: Result, noun: str, *, shows_shape: bool = False) -> str:
    """Return a name that keeps the caveats with the layer, even where no dock is open.

    napari's list shows some 24 letters, so there is room for the graver caveat only.
    """
    if not result.reliable:
        return f"UNRELIABLE {noun}"
    return noun + " (or mirror)" * (shows_shape and may_be_mirrored(result))
