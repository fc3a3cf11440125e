"""Telling the objects in a smoothed view from its noise."""

import numpy as np
from scipy import ndimage

from ..base.arrays import Array


def label_objects(smooth: Array, rim: float, body: float) -> Array:
    """Return (H, W) labels from 1 up for the regions above `rim` that somewhere exceed `body`."""
    return reaching(ndimage.label(smooth > rim, np.ones((3, 3)))[0], smooth > body)


def reaching(labels: Array, wanted: Array) -> Array:
    """Return the `labels` renumbered from 1, without the regions that hold no `wanted` pixel."""
    kept = np.bincount(labels[wanted], minlength=labels.max() + 1) > 0
    kept[0] = False
    return np.asarray((kept * kept.cumsum())[labels])


def clear_of_the_frame(labels: Array) -> Array:
    """Return a boolean for each label from 1 up: whether its region touches no edge."""
    edges = np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    return np.bincount(edges, minlength=labels.max() + 1)[1:] == 0
