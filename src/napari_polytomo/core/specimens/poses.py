"""The unknowns of a scan without markers, and Newton's method on them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg

from ..base.arrays import Array
from ..base.progress import Tick

ACROSS, ALONG, ANGLE = range(
    3
)  # Each view's parameters. The roll follows them, then a model's own.
LARGEST_SHIFT, LARGEST_TURN = 2.0, 0.1  # Of one step: in a model's samples, and in radians.
SETTLED, SETTLED_SCORE = 0.02, 0.1  # The first is in samples, rms.


@dataclass(frozen=True, eq=False)
class Poses:
    """(J,) `angles` about an axis at `roll` that passes through (J, 2) `shifts`; radians and px.

    `convergence` is one over the source distance, and 0 for a parallel beam.
    """

    angles: Array
    shifts: Array
    roll: float
    convergence: float

    @property
    def rolling(self) -> Array:
        """Return the (2, 2) matrix from across and along the axis to the image's x and y."""
        cos, sin = np.cos(self.roll), np.sin(self.roll)
        return np.array([[cos, -sin], [sin, cos]])

    def levelled(self) -> "Poses":
        """Return the same with the origin slid along the axis, level with the frame's middle."""
        along = self.rolling[:, 1]
        return replace(self, shifts=self.shifts - (self.shifts @ along).mean() * along)

    def upright(self) -> Array:
        """Return (J, 3, 3) matrices from (across, along, 1) to each view."""
        matrices = np.tile(np.eye(3), (len(self.angles), 1, 1))
        matrices[:, :2, :2], matrices[:, :2, 2] = self.rolling, self.shifts
        return matrices


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a model says of some poses.

    Attributes
    ----------
    slope, curvature
        The normal equations of the log likelihood.
    limits
        The largest step in each of the model's own parameters.
    score
        Higher is better. It compares poses under one model and resolution.
    misfits : (J,) array
        How much of each view the others do not explain, to compare with its neighbours'.
    excess
        The misfit over what noise and slight flaws explain, if the model can tell.
    """

    slope: Array
    curvature: Array
    limits: Array
    score: float
    misfits: Array
    excess: float = 0.0


class Model(Protocol):
    """A way to predict views from each other, on samples `step` px apart and out to `reach` px."""

    step: float
    reach: float

    def weigh(self, poses: Poses, tick: Tick) -> Evidence:
        """Return the evidence at these poses."""

    def move(self, step: Array, poses: Poses) -> None:
        """Take a step in the model's own parameters, which goes with the new `poses`."""


def newton(
    model: Model, poses: Poses, expected: Poses, prior: Array, steps: int, tick: Tick
) -> tuple[Poses, Evidence, Array]:
    """Return the poses after up to so many `steps`, the last evidence, and their covariance.

    `prior` is the (3J + 1)² precision about the `expected` poses.
    """
    count = len(poses.angles)
    size = 3 * count + 1
    shift, before = LARGEST_SHIFT * model.step, np.inf
    levers = np.r_[np.tile([1, 1, model.reach / 2], count) / count**0.5, model.reach / 2]
    last = np.zeros(size)
    for _ in range(steps):
        evidence = model.weigh(poses, tick)
        limits = np.r_[
            np.tile([shift, shift, LARGEST_TURN], count), 2 * LARGEST_TURN, evidence.limits
        ]
        gaps = np.c_[
            (poses.shifts - expected.shifts) @ poses.rolling, poses.angles - expected.angles
        ]
        slope, curvature = evidence.slope.copy(), evidence.curvature.copy()
        slope[:size] -= prior @ np.r_[gaps.ravel(), poses.roll - expected.roll]
        curvature[:size, :size] += prior
        scales = np.outer(limits, limits)
        covariance = linalg.inv(curvature * scales + np.eye(len(limits))) * scales
        step = covariance @ slope
        step /= max(np.percentile(abs(step / limits), 95), 1)
        step = step.clip(-limits, limits)
        moves = step[:size] * levers
        # A step back means that the last one overshot.
        step /= 1 + np.clip(-(moves @ last) / (last @ last + 1e-30), 0, 1)
        last = step[:size] * levers
        own, roll = step[: size - 1].reshape(-1, 3), step[size - 1]
        poses = replace(
            poses,
            angles=poses.angles + own[:, ANGLE],
            shifts=poses.shifts + own[:, :ANGLE] @ poses.rolling.T,
            roll=poses.roll + roll,
        )
        model.move(step[size:], poses)
        moved = np.linalg.norm(last)
        if moved < SETTLED * model.step and abs(evidence.score - before) < SETTLED_SCORE:
            break
        before = evidence.score
    return poses, evidence, covariance[:size, :size]
