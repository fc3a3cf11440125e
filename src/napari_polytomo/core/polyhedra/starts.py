"""Independent guesses at the poses, most promising first."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from .common_lines import CommonLines
from .lines import Lines
from .poses import SAME_POSE_DEG
from .single_axis import shared_line, single_axis_starts

ONE_AXIS = 0.6  # Mismatch of the shared line below which one axis is the likelier story...
MAYBE_ONE_AXIS = 2.0  # ...and below which it is worth trying at all.
TRIPLETS = 3
PER_BATCH = 6


def pose_guesses(lines: Lines, places: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Endless (J, 3, 3) poses: from common lines, about one axis and, between those, at random."""
    axis, mismatch = shared_line(lines)
    about_axis = single_axis_starts(lines, axis, places) if mismatch < MAYBE_ONE_AXIS else []
    if mismatch < ONE_AXIS:
        yield from about_axis[:2]
        about_axis = about_axis[2:]
    common = CommonLines(lines)
    given: list[Array] = []
    waiting: list[tuple[float, Array]] = []
    while True:
        for costs, poses in common.starts(rng, TRIPLETS):
            waiting += zip(costs, poses, strict=True)
        waiting.sort(key=lambda entry: entry[0])
        enough = len(given) + PER_BATCH
        while waiting and len(given) < enough:
            rotations = waiting.pop(0)[1]
            if all(pose_gap_deg(rotations, other) > 2 * SAME_POSE_DEG for other in given):
                given.append(rotations)
                yield rotations
        yield from about_axis[:3]
        about_axis = about_axis[3:]
        yield Rotation.random(len(places), rng).as_matrix()


def pose_gap_deg(first: Array, second: Array) -> float:
    """The largest angle between the image axes of two sets of poses, once best aligned."""
    one, other = first[:, :2].reshape(-1, 3), second[:, :2].reshape(-1, 3)
    cosines = (one @ orthogonal_procrustes(one, other)[0] * other).sum(axis=1)
    return float(np.degrees(np.arccos(cosines.min().clip(-1, 1))))
