"""From a scan to its aligned views, its volume or one slice, calibrating it first if need be."""

from dataclasses import replace
from typing import Any

import numpy as np

from .base.arrays import Array
from .base.errors import PolytomoError
from .base.progress import Progress, ProgressCallback
from .calibrate import calibrate
from .data.stack import Stack, as_stack
from .tomogram.align import aligned_stack
from .tomogram.scan import Alignment, Scan
from .tomogram.tomogram import Tomogram
from .tomogram.volume import Options, plan_volume


def align(
    stack: Any,
    result: Alignment | None = None,
    *,
    calibration: Alignment | None = None,
    progress: ProgressCallback | None = None,
) -> Stack:
    """Undo each view's shift, rotation and magnification, and a cone-beam detector's tilts.

    In a parallel beam a point then lands at (x cos(angle) + z sin(angle), y) from the image
    centre, as under the exported ``.xf``.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
    result : Calibration, or the Reconstruction or Particles of a tilt series, optional
        By default ``calibrate(stack)``. `calibration` is another name for it.
    progress : callable, optional
        Called while calibrating. Raise `Cancelled` from it to stop.

    Returns
    -------
    Stack
        With the measured angles, and a float32 dask array of all J views. They are cleaned, and
        keep their grey levels once corrected by the flat and dark fields; what lies outside a view
        gets its mean. Height and width swap if the axis was nearer horizontal, and an offset
        detector's views widen. An excluded view takes its stage angle or its neighbours' trend,
        and is named in the warnings.

    Raises
    ------
    PolytomoError
        If the result is not this stack's or no tilt series, or the stack cannot be calibrated.

    Examples
    --------
    >>> scan = simulate_marker_scan(beam="parallel", n_views=12, n_markers=5, size=64)
    >>> align(scan.stack, scan.truth).frame
    (64, 64)
    """
    return aligned_stack(_scan(stack, _either(result, calibration), Options(), Progress(progress)))


def reconstruct_volume(
    stack: Any,
    result: Alignment | None = None,
    *,
    binning: int = 1,
    method: str = "fbp",
    thickness: float | None = None,
    nominal: bool = False,
    remove_rings: bool = False,
    level: bool = False,
    calibration: Alignment | None = None,
    progress: ProgressCallback | None = None,
) -> Tomogram:
    """Reconstruct the scanned object along each view's own measured geometry.

    Every view is read once before this returns, to find its flaws and its level of air.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        The raw views, or a (J, W) sinogram. Flat, dark, cleaning and, for dark matter, −log are
        applied here.
    result : Calibration, or the Reconstruction or Particles of a tilt series, optional
        By default ``calibrate(stack)``. The views that it excluded are left out. `calibration` is
        another name for it.
    binning : int
        The side of a voxel, in pixels at the axis.
    method : "fbp", "sirt" or "tv"
        Weighted back-projection (FDK for a cone beam), SIRT, or least squares with a
        total-variation penalty. The last two are far slower, and better for few or noisy views.
    thickness : float, optional
        The extent along z in unbinned pixels. Without it the volume is the slab that holds a flat
        section, or else the cylinder that the detector's width spans, and zero outside.
    nominal : bool
        Use a calibration's nominal angles in place of the measured ones, with all else the same.
    remove_rings : bool
        Take the detector's fixed pattern out of the views.
    level : bool
        Turn the volume so that a flat section lies in its planes of constant z.
    progress : callable, optional
        Called while calibrating, and whenever voxels are being computed. Raise `Cancelled` from it
        to stop.

    Returns
    -------
    Tomogram
        A lazy (z, y, x) array of attenuation per unbinned pixel; for a particle, of density
        relative to the fitted solid's. ``numpy.asarray`` computes it and ``save`` streams it. Look
        at its `reliable` and `warnings`.

    Raises
    ------
    PolytomoError
        As for `align`, and before any work if an option is impossible.

    Examples
    --------
    >>> scan = simulate_marker_scan(n_views=12, size=48)
    >>> reconstruct_volume(scan.stack, scan.truth, binning=2, thickness=20).shape
    (10, 24, 24)
    """
    options = Options(binning, method, thickness, nominal, remove_rings, level)
    result, report = _either(result, calibration), Progress(progress)
    scan = _scan(stack, result, options, report)
    done = float(result is None)  # Computing voxels later counts from 0 to 1 again.
    return plan_volume(scan, options, report.part(done, done), progress)


def reconstruct_slice(
    stack: Any,
    result: Alignment | None = None,
    *,
    method: str = "fbp",
    nominal: bool = False,
    row: float | None = None,
    binning: int = 1,
    remove_rings: bool = False,
    calibration: Alignment | None = None,
    progress: ProgressCallback | None = None,
) -> Array:
    """Reconstruct one slice across the rotation axis: a volume that is one plane high.

    Parameters
    ----------
    stack, result, method, nominal, binning, remove_rings, calibration, progress
        As for `reconstruct_volume`, whose tomogram also has a verdict.
    row : float, optional
        Where the slice crosses the middle of the image: a row, or a column if the axis is nearer
        horizontal. By default the centre, or for a cone beam the plane level with the source,
        which is the only exact one.

    Returns
    -------
    (N, N) float32 array
        Indexed [z, x] in the frame of ``result.markers``, and zero outside the inscribed
        circle. Its centre is on the axis for a cone beam, and otherwise is the point that stays
        nearest the image centre.

    Raises
    ------
    PolytomoError
        As for `reconstruct_volume`.

    Examples
    --------
    >>> scan = simulate_marker_scan(beam="parallel", n_views=12, n_markers=5, size=64)
    >>> reconstruct_slice(scan.stack, scan.truth).shape
    (64, 64)
    """
    options = Options(binning, method, None, nominal, remove_rings, one_plane=True, row=row)
    result, report = _either(result, calibration), Progress(progress)
    start = 0.5 * (result is None)
    scan, rest = _scan(stack, result, options, report.part(0, start)), report.part(start, 1)
    return plan_volume(scan, options, rest.part(0, 0.3), rest.part(0.3, 1))[:, 0]


def as_views(stack: Any) -> Stack:
    """Return a stack as it is, and a (J, W) sinogram as J views of one row."""
    stack = stack if isinstance(stack, Stack) else Stack(stack)
    if len(getattr(stack.data, "shape", ())) == 2:
        fields = {name: getattr(stack, name) for name in ("flat", "dark", "bad_pixels")}
        rows: Any = {name: np.atleast_2d(f) for name, f in fields.items() if f is not None}
        stack = replace(stack, data=np.asarray(stack.data)[:, None], **rows)
    return as_stack(stack)


def _either(result: Alignment | None, calibration: Alignment | None) -> Alignment | None:
    if result is not None and calibration is not None:
        raise PolytomoError("result and calibration are two names for one thing. Give only one.")
    return calibration if result is None else result


def _scan(stack: Any, result: Alignment | None, options: Options, progress: Progress) -> Scan:
    stack = as_views(stack)
    if result is None:
        options.require_within(2 * max(stack.frame), max(stack.frame), max(stack.frame))
        result = calibrate(stack, progress=progress)
    return Scan.of(stack, result)
