"""A slice across the axis, from the views and their calibration."""

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice
from ..base.progress import Progress, ProgressCallback
from ..data.calibration import POLARITIES, Calibration
from ..data.geometry import frame_centre
from ..data.stack import Stack, as_stack
from .sinogram import slice_centre, take_sinogram

SLICE_METHODS = ("fbp", "tv")
POLARITY_VIEWS = 5
POLARITY_REACH = 0.05  # Of the frame: well beyond a marker, and still its surroundings.


def reconstruct_slice(
    stack: Any,
    calibration: Calibration,
    *,
    method: str = "fbp",
    nominal: bool = False,
    row: float | None = None,
    binning: int = 1,
    progress: ProgressCallback | None = None,
) -> Array:
    """Reconstruct one slice across the rotation axis.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        The raw views. Flat, dark and, for dark matter, −log are applied here.
    calibration : Calibration
    method : "fbp" or "tv"
        Filtered back-projection, or least squares with a total-variation penalty, which is
        slower and better for few or noisy views.
    nominal : bool
        Use the nominal angles in place of the measured ones, with all else the same.
    row : float, optional
        Where the slice crosses the middle of the image: a row, or a column if the axis is nearer
        horizontal. By default the centre. A cone beam has only the slice level with the source.
    binning : int
        The side of a slice pixel, in pixels at the axis.
    progress : callable, optional

    Returns
    -------
    (N, N) float32 array
        Line integral per unbinned pixel, indexed [z, x] in the frame of ``calibration.markers``,
        and zero outside the inscribed circle. Its centre is on the axis for a cone beam, and
        otherwise is the point that stays nearest the image centre.
    """
    from .fbp import filtered_back_projection  # These load numba and scikit-image.
    from .tv import total_variation

    require_choice("method", method, SLICE_METHODS)
    if not isinstance(binning, int | np.integer) or binning < 1:
        raise PolytomoError(f"binning must be a whole number from 1; got {binning!r}.")
    stack, n_views = as_stack(stack), len(calibration.angles_deg)
    if stack.data.shape[0] != n_views or calibration.frame not in (None, stack.frame):
        raise PolytomoError(
            f"The calibration is of {n_views} views of {calibration.frame or 'unknown size'} and "
            f"the stack has shape {tuple(stack.data.shape)}. Give the stack that was calibrated."
        )
    calibration = calibration.in_frame(stack.frame)
    report, reading = Progress(progress), 0.5 if method == "fbp" else 0.05
    sinogram = take_sinogram(
        stack,
        calibration.nominal_geometry if nominal else calibration.geometry,
        np.delete(np.arange(n_views), list(calibration.excluded_views)),
        slice_centre(calibration.geometry, stack.frame, row),
        calibration.polarity or _polarity(stack, calibration),
        binning,
        report.part(0, reading),
    )
    solve = filtered_back_projection if method == "fbp" else total_variation
    return solve(sinogram, report.part(reading, 1)).astype(np.float32)


def _polarity(stack: Stack, calibration: Calibration) -> str:
    """Tracks do not say whether matter is dark or bright, but the pixels under them do."""
    reach = max(3, round(POLARITY_REACH * max(stack.frame)))
    votes = 0.0
    for view in np.argsort(-calibration.used.sum(axis=1), kind="stable")[:POLARITY_VIEWS]:
        image = np.asarray(stack.data[int(view)], float)
        positions = calibration.tracks.positions[view, calibration.used[view]]
        for x, y in np.round(positions + frame_centre(stack.frame)).astype(int):
            if 0 <= y < image.shape[0] and 0 <= x < image.shape[1]:
                around = image[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
                votes += np.mean(around < image[y, x]) - np.mean(around > image[y, x])
    return POLARITIES[int(votes > 0)]
