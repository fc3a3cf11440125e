"""Spots that do not move with the specimen: dirt on the detector, lettering and scale bars."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array

STILL = 0.12  # Tolerances; a spot that stays this close in most views is on the detector.
STILL_SAMPLES = 16  # Views that each view is compared with.
ALWAYS, OFTEN = 0.7, 0.2  # Shares of them.
TWIN = 0.8  # Share of a view's spots; where as many recur, the specimen has not turned.
MIN_RECURRENCES = 3  # Two views may share a spot by chance.


def moving_spots(points: Sequence[Array], tolerance: float) -> list[Array]:
    """For each view, which detections do not recur in the same place as the specimen turns."""
    radius = STILL * tolerance
    samples = [KDTree(view) for view in points[:: len(points) // STILL_SAMPLES + 1] if len(view)]
    everything, splits = np.concatenate(points), np.cumsum([len(view) for view in points])[:-1]
    gaps = np.array([tree.query(everything, distance_upper_bound=radius)[0] for tree in samples])
    moving = []
    for near in np.split(gaps, splits, axis=1):
        always = (near < radius).sum(axis=0) >= max(ALWAYS * len(samples), MIN_RECURRENCES)
        # Lettering that changes is there in fewer views, but exactly. A view's twin proves nothing.
        turned = (near[:, ~always] < radius).sum(axis=1) <= TWIN * np.count_nonzero(~always)
        often = (near[turned] < radius / 3).sum(axis=0) >= max(
            OFTEN * len(samples), MIN_RECURRENCES
        )
        moving.append(~(always | often))
    return moving


def still_tracks(positions: Array, tolerance: float) -> Array:
    """Which of (J, K, 2) tracks never leave one spot. On the axis or not, they tell nothing."""
    spots = np.ma.masked_invalid(positions)
    return (np.ma.ptp(spots, axis=0).max(axis=-1) < STILL * tolerance).filled(True)
