"""The unknowns of a scan without markers, and Newton's method on them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg

from ..base.arrays import Array
from ..base.progress import Tick

# Each view's parameters. The tilt-axis angle follows those of all views, and then a model's own.
ACROSS, ALONG, ANGLE = range(3)
HELD = 1e-4  # The standard deviation of what may not move: radians, or of the frame.
LARGEST_SHIFT, LARGEST_TURN = 2.0, 0.1  # Of one step: in a model's samples, and in radians.
SETTLED, SETTLED_SCORE = 0.02, 0.1  # The first is in samples, rms.


@dataclass(frozen=True, eq=False)
class Poses:
    """The views of a series, in radians and px."""

    angles: Array  # (J,)
    shifts: Array  # (J, 2) where the origin, which is on the axis, lands.
    axis: float  # The tilt-axis angle.
    convergence: float  # One over the source distance; 0 for a parallel beam.

    @property
    def turn(self) -> Array:
        """The (2, 2) matrix from across and along the axis to the image's x and y."""
        cos, sin = np.cos(self.axis), np.sin(self.axis)
        return np.array([[cos, -sin], [sin, cos]])

    def select(self, views: Array) -> "Poses":
        """Return some of the views."""
        return replace(self, angles=self.angles[views], shifts=self.shifts[views])

    def levelled(self) -> "Poses":
        """Return the same with the origin slid along the axis, level with the frame's middle."""
        along = self.turn[:, 1]
        return replace(self, shifts=self.shifts - (self.shifts @ along).mean() * along)

    def upright(self) -> Array:
        """Return (J, 3, 3) matrices from (across, along, 1) to each view."""
        matrices = np.tile(np.eye(3), (len(self.angles), 1, 1))
        matrices[:, :2, :2], matrices[:, :2, 2] = self.turn, self.shifts
        return matrices


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a model says of some poses."""

    slope: Array  # Of the log likelihood.
    curvature: Array
    limits: Array  # The largest step in each of the model's own parameters.
    score: float  # Higher is better. It compares poses under one model and resolution.
    misfits: Array  # (J,) how much of each view the others do not explain.
    excess: float = 0.0  # The misfit over what noise and slight flaws explain, where that is known.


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
    count, size = len(poses.angles), len(prior)
    largest = np.tile([LARGEST_SHIFT * model.step] * 2 + [LARGEST_TURN], count)
    levers = np.r_[np.tile([1, 1, model.reach / 2], count) / count**0.5, model.reach / 2]
    last, before = np.zeros(size), np.inf
    for _ in range(steps):
        evidence = model.weigh(poses, tick)
        limits = np.r_[largest, 2 * LARGEST_TURN, evidence.limits]
        gaps = np.c_[(poses.shifts - expected.shifts) @ poses.turn, poses.angles - expected.angles]
        evidence.slope[:size] -= prior @ np.r_[gaps.ravel(), poses.axis - expected.axis]
        evidence.curvature[:size, :size] += prior
        scales = np.outer(limits, limits)
        covariance = linalg.inv(evidence.curvature * scales + np.eye(len(limits))) * scales
        step = covariance @ evidence.slope
        step = (step / max(np.percentile(abs(step / limits), 95), 1)).clip(-limits, limits)
        # A step back means that the last one overshot.
        step /= 1 + np.clip(-(step[:size] * levers) @ last / (last @ last + 1e-30), 0, 1)
        last, own = step[:size] * levers, step[: size - 1].reshape(-1, 3)
        angles, shifts = poses.angles + own[:, ANGLE], poses.shifts + own[:, :ANGLE] @ poses.turn.T
        poses = Poses(angles, shifts, poses.axis + step[size - 1], poses.convergence)
        model.move(step[size:], poses)
        gain, before = abs(evidence.score - before), evidence.score
        if np.linalg.norm(last) < SETTLED * model.step and gain < SETTLED_SCORE:
            break
    return poses, evidence, covariance[:size, :size]
