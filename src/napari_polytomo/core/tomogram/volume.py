"""A volume, or one slice of it, from the views and their calibration."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice
from ..base.progress import Progress, ProgressCallback
from ..data.calibration import Calibration
from .levels import measure_levels
from .orbit import Orbit
from .scan import Alignment, Scan, specimen_points
from .tomogram import Tomogram
from .weights import Weights

METHODS = ("fbp", "sirt", "tv")
NEAREST_SOURCE = 0.75  # Of its distance from the axis. Voxels any nearer to it are left zero.
STRAY_MARKERS = 0.05  # Share at each face of a specimen; a false one can lie at any depth.
MAX_THICKNESS = 4  # Diameters; more is a mistake, such as a length in another unit.


def reconstruct_volume(
    stack: Any,
    calibration: Alignment,
    *,
    binning: int = 1,
    method: str = "fbp",
    thickness: float | None = None,
    nominal: bool = False,
    progress: ProgressCallback | None = None,
) -> Tomogram:
    """Reconstruct the scanned object along each view's own measured geometry.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        The raw views. Flat, dark and, for dark matter, −log are applied here.
    calibration : Calibration, or the Reconstruction or Particles of a tilt series
        The views that it excluded are left out.
    binning : int
        The side of a voxel, in pixels at the axis.
    method : "fbp", "sirt" or "tv"
        Weighted back-projection (FDK for a cone beam), SIRT, or least squares with a
        total-variation penalty. The last two are far slower, and better for few or noisy views.
    thickness : float, optional
        The extent along z in unbinned pixels, for a flat specimen. Without it the volume is the
        cylinder that the detector's width spans, and zero outside.
    nominal : bool
        Use a calibration's nominal angles in place of the measured ones, with all else the same.
    progress : callable, optional
        Called whenever voxels are being computed. Raise `Cancelled` from it to stop.

    Returns
    -------
    Tomogram
        A lazy (z, y, x) array of attenuation per unbinned pixel; for a particle, of density
        relative to the fitted solid's. ``numpy.asarray`` computes it and ``save`` streams it.

    Examples
    --------
    >>> scan = simulate_marker_scan(n_views=12, size=48)
    >>> reconstruct_volume(scan.stack, scan.truth, binning=2, thickness=20).shape
    (10, 24, 24)
    """
    return _plan(Scan.of(stack, calibration), binning, method, thickness, nominal, progress)


def reconstruct_slice(
    stack: Any,
    calibration: Alignment,
    *,
    method: str = "fbp",
    nominal: bool = False,
    row: float | None = None,
    binning: int = 1,
    progress: ProgressCallback | None = None,
) -> Array:
    """Reconstruct one slice across the rotation axis: a volume that is one plane high.

    Parameters
    ----------
    stack, calibration, method, nominal, binning, progress
        As for `reconstruct_volume`.
    row : float, optional
        Where the slice crosses the middle of the image: a row, or a column if the axis is nearer
        horizontal. By default the centre, or for a cone beam the plane level with the source,
        which is the only exact one.

    Returns
    -------
    (N, N) float32 array
        Indexed [z, x] in the frame of ``calibration.markers``, and zero outside the inscribed
        circle. Its centre is on the axis for a cone beam, and otherwise is the point that stays
        nearest the image centre.
    """
    scan = Scan.of(stack, calibration)
    height = _slice_height(scan.orbit().select(scan.views), row)
    return _plan(scan, binning, method, None, nominal, progress, height)[:, 0]


def _slice_height(orbit: Orbit, row: float | None) -> float:
    """The y of a slice, px from the orbit's centre."""
    if row is None:
        is_cone = orbit.convergences.all()
        return float(np.median(orbit.slopes / orbit.convergences)) if is_cone else 0.0
    along = int(orbit.axis_is_vertical)
    if not 0 <= row <= orbit.frame[1 - along] - 1:
        raise PolytomoError(f"row must be from 0 to {orbit.frame[1 - along] - 1}; got {row}.")
    warps = orbit.warps
    heights = (row * warps[:, 2, 2] - warps[:, along, 2]) / (
        warps[:, along, 1] - row * warps[:, 2, 1]
    )
    return float(heights.mean())


def _plan(
    scan: Scan,
    binning: int,
    method: str,
    thickness: float | None,
    nominal: bool,
    progress: ProgressCallback | None,
    plane: float | None = None,
) -> Tomogram:
    from . import fbp, iterative, slab  # These load numba.

    require_choice("method", method, METHODS)
    if not isinstance(binning, int | np.integer) or binning < 1:
        raise PolytomoError(f"binning must be a whole number from 1; got {binning!r}.")
    result, binning = scan.result, int(binning)
    if not nominal:
        orbit = scan.orbit().select(scan.views)
    elif isinstance(result, Calibration):
        orbit = scan.orbit(result.nominal_geometry).select(scan.views)
    else:
        raise PolytomoError("Only a calibration has nominal angles. Leave out nominal.")
    if (abs(orbit.middles) > np.array(orbit.extent[::-1])).any(axis=1).all():
        raise PolytomoError("The volume misses the images. Check that the stack is this scan's.")
    if method == "fbp":
        Weights.of(orbit)  # Its refusal should come before any long work.
    height, width = (round(side) // binning for side in orbit.extent)
    if min(width, *(side // binning for side in orbit.frame)) < 2:
        raise PolytomoError(f"Binning by {binning} leaves no slice. Choose a smaller factor.")
    zs, radius = _centred(width), width / 2
    if thickness is not None:
        zs = _thin_range(scan, orbit, thickness, binning)
        radius = float(np.hypot(radius, abs(zs).max()))
    if orbit.convergences.any():
        radius = min(radius, float(NEAREST_SOURCE / orbit.convergences.max() / binning))

    levels = measure_levels(scan, orbit.axis_is_vertical, Progress(progress).part(0, 0))
    samples = width + 2 * round(slab.MARGIN * width)
    whole = slab.Slab(
        levels, orbit, scan.views, binning, zs, _centred(width), _centred(height), radius, samples
    )
    solve: Any = fbp.filtered_back_projection if method == "fbp" else iterative.sirt
    if method == "tv":
        solve = partial(iterative.total_variation, iterative.penalty_weight(whole))
    if plane is not None:
        whole = replace(whole, ys=np.array([plane / binning]))
    return Tomogram(result, method, binning, whole, solve, progress)


def _thin_range(scan: Scan, orbit: Orbit, thickness: float, binning: int) -> Array:
    """The voxels' z. A flat specimen lies around its markers, and a CT object around the axis."""
    most = MAX_THICKNESS * orbit.extent[1]
    if not isinstance(thickness, Real) or not 1 <= thickness <= most:
        raise PolytomoError(f"thickness must be from 1 to {most:.0f} px; got {thickness!r}.")
    depths, middle = specimen_points(scan.result)[:, 2] - orbit.centre[2], 0.0
    if len(depths) and not orbit.convergences.any():
        middle = np.quantile(depths, [STRAY_MARKERS, 1 - STRAY_MARKERS]).mean() / binning
    return _centred(max(round(thickness / binning), 1)) + round(middle)


def _centred(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2
