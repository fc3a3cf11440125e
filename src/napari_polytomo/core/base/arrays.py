"""Array type names."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Frame = tuple[int, int]
"""An image's (height, width) in pixels."""
Axes = dict[str, str]
"""The shapes of a type's array fields, such as "K3". A letter has one value throughout a result:
J counts views and K points."""
