"""How much of a tomogram to compute for the screen."""

import math
from typing import Any

import numpy as np

from .. import Tomogram, reconstruct_volume
from ..core import Calibration, Stack
from ..core.base.progress import ProgressCallback
from ..core.data.calibration import scanned_arc
from ..core.data.stack import as_stack
from ..core.tomogram.scan import specimen_points
from ..core.tomogram.volume import volume_shape

# Voxels that take a few seconds. The iterative methods cost some 200 back-projections.
MOST_VOXELS = {"fbp": 320**3, "sirt": 64**3, "tv": 64**3}
# A particle is in view with these. Finer voxels from few views only add streaks and noise.
SMALLEST_SIDE, VOXELS_A_VIEW = 64, 4
FLAT_ARC = np.radians(160)  # A holder that tilts no further is made for flat specimens.
ROOM = 1.3  # A slab's depth over that of its markers.
THINNEST, THICKEST = 0.15, 0.6  # Of the width: the least slab, and one that is no slab.


def sized_volume(
    stack: Any, result: Any, *, progress: ProgressCallback | None = None, **options: Any
) -> Tomogram:
    """Return the tomogram that the docks make: `reconstruct_volume`, at a size that suits a screen.

    Parameters
    ----------
    stack, result, progress, options
        As for `reconstruct_volume`. Unless they are given, `binning` is the finest that takes a
        few seconds, and `thickness` holds a flat specimen's markers.

    Returns
    -------
    Tomogram

    Raises
    ------
    PolytomoError
        If `reconstruct_volume` does.

    Examples
    --------
    >>> scan = simulate_marker_scan(n_views=12, size=32)
    >>> sized_volume(scan.stack, scan.truth).binning
    1
    """
    if not options.get("thickness") and not options.get("level"):
        options["thickness"] = slab_thickness(result)
    if not options.get("binning"):
        size = {name: options[name] for name in ("method", "thickness") if name in options}
        options["binning"] = preview_binning(as_stack(stack), result, **size)
    return reconstruct_volume(stack, result, progress=progress, **options)


def preview_binning(
    stack: Stack, result: Any, *, method: str = "fbp", thickness: float | None = None
) -> int:
    """Return the finest binning that is quick and that the views can fill."""
    shape = volume_shape(stack, result, thickness=thickness)
    useful = max(SMALLEST_SIDE, VOXELS_A_VIEW * len(result.used_views))
    binning = 1 if isinstance(result, Calibration) else math.ceil(max(stack.frame) / useful)
    while math.prod(max(side // binning, 1) for side in shape) > MOST_VOXELS.get(method, math.inf):
        binning += 1
    return binning


def slab_thickness(result: Any) -> int | None:
    """Return the depth, px, that holds a flat specimen's markers; None for any other result."""
    if not isinstance(result, Calibration) or result.beam == "cone" or not len(result.markers):
        return None
    if result.frame is None or scanned_arc(np.radians(result.angles_deg)) > FLAT_ARC:
        return None
    depth = ROOM * np.ptp(np.quantile(specimen_points(result)[:, 2], [0.05, 0.95]))
    width = min(result.frame)
    return round(max(depth, THINNEST * width)) if depth < THICKEST * width else None
