"""The colours and grey levels in which results are shown, on screen and on paper."""

import numpy as np

from ...core import Array, Stack
from ...core.prepare.radiographs import absorbance, flat_fielded

RELIABLE_COLOUR = "#17a8a0"  # These two show on a black and on a white canvas.
UNRELIABLE_COLOUR = "#f5493d"
SECOND_COLOUR = "#d99a1e"
FAMILY_COLOURS = {"{100}": "#4f8fe8", "{111}": "#e8c547", "{110}": "#c678dd"}
VIEW_PERCENTILES = (0.02, 99.98)  # Ignores hot pixels and keeps small markers.
# A scan's markers may saturate. Particles are what is looked at, however few voxels they fill.
SCAN_PERCENTILES, PARTICLE_PERCENTILES = (0.5, 99.7), (1.0, 99.999)
SAMPLED_VOXELS = 2**21  # For the contrast: so many cannot miss a thin specimen.


def limits_of(values: Array, percentiles: tuple[float, float]) -> tuple[float, float]:
    """Return display limits from all of these values. The two always differ."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    for low, high in (np.percentile(values, percentiles), (values.min(), values.max())):
        if low < high:
            return float(low), float(high)
    return float(low), float(low + max(1.0, abs(low)))


def voxel_limits(voxels: Array, *, is_scan: bool) -> tuple[float, float]:
    """Return display limits for a volume or a slice, from the voxels that were reconstructed."""
    sample = voxels.ravel()[:: voxels.size // SAMPLED_VOXELS | 1]  # Odd, to reach every column.
    percentiles = SCAN_PERCENTILES if is_scan else PARTICLE_PERCENTILES
    low, high = limits_of(sample[sample != 0], percentiles)
    return (0.0 if low < 0 < high and not is_scan else low), high


def orthogonal_slices(voxels: Array, through: tuple[int, ...]) -> dict[str, Array]:
    """Return the planes through a (z, y, x) index, each named by its columns and rows."""
    z, y, x = through
    return {"xy": voxels[z], "zy": voxels[:, :, x].T, "xz": voxels[:, y]}


def corrected_view(stack: Stack, view: int) -> Array:
    """Return a view in a fit's grey levels, but with its flaws left to be seen."""
    gain = None if stack.flat is None else flat_fielded(np.asarray(stack.flat), stack.dark, None)
    values = flat_fielded(np.asarray(stack.data[view]), stack.dark, gain)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return values if gain is None else absorbance(values)
