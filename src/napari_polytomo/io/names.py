"""Ordering and listing names as people do."""

import re
from collections.abc import Sequence

# A minus is a sign in "tilt_-60" and a hyphen in "view-001".
NUMBER = re.compile(r"((?:(?<![^\W_])-)?[0-9]+(?:\.[0-9]+)?)")


def natural_key(name: str) -> tuple[list[str | float], str]:
    """Return a key that sorts "view2" before "view10", and "tilt_-60" before "tilt_-5.5"."""
    parts = NUMBER.split(name.casefold())
    return [float(part) if i % 2 else part for i, part in enumerate(parts)], name


def some_of(names: Sequence[str], shown: int = 5) -> str:
    """Return a list for a message, short however many there are."""
    rest = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest
