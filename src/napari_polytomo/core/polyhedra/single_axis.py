"""Starting poses for views about one axis, where all common lines are the same line."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..search.orders import SPANS_DEG
from .lines import ANGLES, Lines


def shared_line(lines: Lines) -> tuple[Array, float]:
    """The index of the line most alike in all views, for each view, and its mismatch per ring.

    A mismatch near 1 or below is what noise and the grid explain. The axis is first taken to lie
    the same way in every image, as in a tilt series; failing that, each view may be turned.
    """
    values, count = lines.values, len(lines.values)
    upright = np.repeat(np.arange(ANGLES // 2)[:, None], count, axis=1)
    flat = values.view(float)
    closeness = (
        2 * flat[0, : ANGLES // 2] @ flat.transpose(0, 2, 1) - (flat**2).sum(axis=-1)[:, None]
    )
    turned = closeness.argmax(axis=-1).T
    for choices in (upright, turned):
        mismatch = 2 * values[np.arange(count), choices].var(axis=1, ddof=1).mean(axis=-1)
        if mismatch.min() < 1.5:
            break
    return choices[mismatch.argmin()], float(mismatch.min())


def single_axis_starts(lines: Lines, axis: Array, places: Array) -> list[Array]:
    """(J, 3, 3) poses about the lines `axis`. `places` (0 to 1) is each view's place in the stack.

    The first needs no order. Each slice across the axis has its centre at a cos θ + b sin θ, so
    the transform's slopes across the line have rank two, and factorise into the angles.
    """
    views = np.arange(len(axis))
    slopes = (lines.values[views, (axis + 1) % ANGLES] - lines.values[views, axis - 1]).view(float)
    u, v = np.linalg.svd(slopes, full_matrices=False)[0][:, :2].T
    a, b, c = np.linalg.lstsq(np.c_[u * u, 2 * u * v, v * v], np.ones(len(u)))[0]
    scales, axes = np.linalg.eigh([[a, b], [b, c]])
    circle = np.c_[u, v] @ axes * np.sqrt(abs(scales))
    tilts = [np.arctan2(*circle.T), *(np.radians(span) * places for span in SPANS_DEG)]
    roll = axis * 2 * np.pi / ANGLES
    return [Rotation.from_euler("ZX", np.c_[roll, tilt]).as_matrix() for tilt in tilts]
