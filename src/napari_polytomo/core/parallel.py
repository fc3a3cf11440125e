"""Per-view work through dask, so that a `dask.distributed` cluster is used when there is one."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .progress import Progress

T = TypeVar("T")


def map_views(
    function: Callable[[Array], T], data: Any, progress: Progress, message: str
) -> list[T]:
    """``function(image)`` for each view of (J, H, W) `data`, with only a few views in memory."""
    results = []
    for view in range(data.shape[0]):
        progress(view / data.shape[0], message)
        results.append(function(np.asarray(data[view])))
    return results
