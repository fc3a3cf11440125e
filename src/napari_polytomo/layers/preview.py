"""How much of a tomogram to compute for the screen."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..core.data.calibration import Calibration, scanned_arc
from ..core.data.stack import Stack
from ..core.tomogram.scan import specimen_points
from ..core.tomogram.volume import volume_shape

# Voxels that take a few seconds. The iterative methods cost some 200 back-projections.
MOST_VOXELS = {"fbp": 320**3, "sirt": 64**3, "tv": 64**3}
# A particle is in view with these. Finer voxels from few views only add streaks and noise.
SMALLEST_SIDE, VOXELS_A_VIEW = 64, 4
FLAT_ARC = np.radians(160)  # A holder that tilts no further is made for flat specimens.
ROOM = 1.3  # A slab's depth over that of its markers.
THINNEST, THICKEST = 0.15, 0.6  # Of the width: the least slab, and one that is no slab.


class PreviewSize(NamedTuple):
    """The arguments of `reconstruct_volume` that set its size."""

    binning: int
    thickness: float | None


def preview_size(
    stack: Stack,
    result: Any,
    *,
    method: str = "fbp",
    binning: int | None = None,
    thickness: float | None = None,
) -> PreviewSize:
    """Return the finest binning that is quick, and a slab round flat markers, unless given."""
    thickness = thickness or _slab(result, max(stack.frame))
    is_scan, views = isinstance(result, Calibration), stack.data.shape[0]
    least = 1 if is_scan else max(stack.frame) / max(SMALLEST_SIDE, VOXELS_A_VIEW * views)
    voxels = math.prod(volume_shape(stack, result, thickness=thickness))
    quick = (n for n in itertools.count(math.ceil(least)) if voxels <= MOST_VOXELS[method] * n**3)
    return PreviewSize(binning or next(quick), thickness)


def _slab(result: Any, width: int) -> int | None:
    if not isinstance(result, Calibration) or result.beam == "cone" or not len(result.markers):
        return None
    if scanned_arc(np.radians(result.angles_deg)) > FLAT_ARC:
        return None
    depth = ROOM * np.ptp(np.quantile(specimen_points(result)[:, 2], [0.05, 0.95]))
    return round(max(depth, THINNEST * width)) if depth < THICKEST * width else None
