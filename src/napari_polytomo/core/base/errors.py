"""The exceptions that callers may catch."""

from collections.abc import Iterable


class PolytomoError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class Cancelled(Exception):
    """Raise this from a ``progress`` callback to stop the work."""


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise PolytomoError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def name_views(indices: Iterable[int]) -> str:
    """Return 'view 3' or 'views 3, 5, 8', 0-based as on napari's slider, and short however many."""
    names = [str(index) for index in indices]
    rest = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return f"view{'s' * (len(names) != 1)} {', '.join(names[:8])}{rest}"
