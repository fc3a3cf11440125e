"""Which recorded tilt is which view's, when either may have been sorted since."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..core.base.arrays import Array
from ..core.base.pixels import binned
from ..core.data.stack import spread_views
from .names import NUMBER

SAMPLED_VIEWS, SAMPLED_PAIRS = 12, 6  # Enough to tell, and few enough to read on opening.
NAMED_ANGLE_DEG = 0.6  # A file's name holds its tilt rounded, at worst to a degree.
THUMBNAIL = 64  # px a side; coarse enough that noise averages out.
MEANS_MARGIN = 0.1  # The right order leaves at most this part of the next best one's misfit.
LIKENESS_MARGIN = 0.7  # True neighbours differ by at most this part of what other pairs do.


def angles_in_names(files: Sequence[Path], angles_deg: Array) -> Array | None:
    """Return each file's tilt, if one number in every name is a different one of these."""
    for column in zip(*(NUMBER.findall(file.stem) for file in files), strict=False):
        named = np.array(column, float)
        is_count = (np.diff(named) == 1).all() and named.min() >= 0
        if is_count or len(set(named)) < len(files):
            continue
        nearest = np.array([abs(tilt - angles_deg).argmin() for tilt in named])
        close = abs(named - angles_deg[nearest]).max() <= NAMED_ANGLE_DEG
        if close and len(set(nearest)) == len(files):
            return angles_deg[nearest]
    return None


def angles_in_stack_order(data: Any, angles_deg: Array, means: Array) -> Array | None:
    """Return the angles as they are or sorted, whichever the images bear out; or None.

    `angles_deg` and `means` are each image's tilt and mean value in the order of acquisition.
    """
    ascending = np.argsort(angles_deg, kind="stable")
    orders = [np.arange(len(ascending)), ascending, ascending[::-1]]
    if np.isfinite(means).all():
        views = spread_views(len(means), SAMPLED_VIEWS)
        seen = _standardised(np.array([np.mean(np.asarray(data[view])) for view in views]))
        misfits = np.array([np.var(seen - _standardised(means[order][views])) for order in orders])
        best, second = np.sort(misfits)[:2]
        if best < MEANS_MARGIN * min(second, 1):
            return angles_deg[orders[misfits.argmin()]]

    in_file = {(view, view + 1) for view in range(len(ascending) - 1)}
    in_tilt = {(min(pair), max(pair)) for pair in pairwise(ascending)}
    if not in_file - in_tilt:
        return None
    by_tilt = _difference(data, in_tilt - in_file)
    if by_tilt < LIKENESS_MARGIN * _difference(data, in_file - in_tilt):
        return angles_deg
    # A flat specimen looks alike at opposite tilts, so such pairs cannot show that it is sorted.
    step = np.median(np.diff(angles_deg[ascending]))
    unlike = {pair for pair in in_file if np.ptp(abs(angles_deg[list(pair)])) > step / 2}
    if unlike and _difference(data, unlike - in_tilt or unlike) < LIKENESS_MARGIN * by_tilt:
        return angles_deg[ascending]
    return None


def _difference(data: Any, pairs: set[tuple[int, int]]) -> float:
    """Return how unlike the two views of a pair typically are, whatever the shift between them."""
    differences = []
    for pair in np.array(sorted(pairs))[spread_views(len(pairs), SAMPLED_PAIRS)]:
        first, second = (_thumbnail(np.asarray(data[view])) for view in pair)
        cross = np.fft.irfft2(np.fft.rfft2(first) * np.fft.rfft2(second).conj(), first.shape)
        differences.append(max(1 - cross.max() / first.size, 0))
    return float(np.mean(differences))


def _thumbnail(view: Array) -> Array:
    small = binned(view, max(min(view.shape) // THUMBNAIL, 1))
    return _standardised(np.nan_to_num(small.astype(float)))


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1)
