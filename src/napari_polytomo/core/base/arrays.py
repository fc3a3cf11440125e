"""Array type names."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Frame = tuple[int, int]
"""An image's (height, width) in pixels."""
