"""Telling the objects in a smoothed view from its noise, as regions or as peaks."""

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


def local_maxima(image: Array, least: Array | float) -> tuple[Array, Array]:
    """Return the (n, 2) indices and the (n,) heights of the peaks above `least`, highest first."""
    rows, columns = np.nonzero(image > least)
    padded, heights = np.pad(image, 1, constant_values=-np.inf), image[rows, columns]
    top = np.ones(len(rows), bool)
    for down, across in np.ndindex(3, 3):
        # Of two equal neighbours, one must win.
        beats = np.greater if (down, across) < (1, 1) else np.greater_equal
        top &= beats(heights, padded[rows + down, columns + across])
    order = np.flatnonzero(top)[np.argsort(-heights[top], kind="stable")]
    return np.c_[rows, columns][order], heights[order]


def clear_of_the_frame(labels: Array) -> Array:
    """Return a boolean for each label from 1 up: whether its region touches no edge."""
    edges = np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    return np.bincount(edges, minlength=labels.max() + 1)[1:] == 0
