"""How the views may move in a fit, and what the lab knows about them.

A model works out its equations for free views, whose own parameters start with a rotation vector
and a shift. `Poses` restricts those equations, and widens their step again.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import RIDGE, NormalEquations, damped, unbounded
from ..data.axis import about_mean, series_axis_deg, series_rotations, series_tilts
from ..data.rigid import POSE
from ..data.stack import MIN_VIEWS, Stack, require_angle_use, spread_views
from .trend import Trend, find_trend

Freedom = Literal["free", "axis", "fixed"]
# Of the object's turns about x, y and z and its moves along them, those that change no image.
UNSEEN_MOTIONS = {"free": [0, 1, 2, 3, 4, 5], "axis": [1, 3, 4, 5], "fixed": []}


@dataclass(frozen=True, eq=False)
class Poses:
    """The freedom of J views, and the prior on their tilts.

    Attributes
    ----------
    freedom
        Each view turns as it likes; all tilt about the object's y axis; or none moves.
    places : (J,) array or None
        The views' numbers in the stack, if even steps are to be a weak prior.
    stage_deg : (J,) array or None
    axis_deg
        The recorded tilt-axis angle.
    held
        Whether the tilts are the stage's angles, and not just drawn towards them.
    unusable
        Whether the stack had angles that cannot be its views'.
    source_distance
        From a cone beam's source to the axis, px.
    """

    freedom: Freedom = "free"
    places: Array | None = None
    stage_deg: Array | None = None
    axis_deg: float | None = None
    held: bool = False
    unusable: bool = False
    source_distance: float | None = None

    @classmethod
    def of(cls, stack: Stack, angles: str) -> "Poses":
        """Return what a stack records of its views, for a caller's ``angles`` option."""
        require_angle_use(angles)
        count, stage = stack.data.shape[0], np.asarray(stack.angles_deg, float)
        usable = angles != "ignore" and stage.shape == (count,) and np.ptp(stage) > 0
        if angles == "fixed" and not usable:
            raise PolytomoError(
                f"angles='fixed' needs the stage's angle for each of the {count} views, not all "
                "the same. Give them with the stack, or leave the angles to be measured."
            )
        return cls(
            "free",
            np.arange(count),
            stage if usable else None,
            stack.axis_deg,
            angles == "fixed",
            not usable and angles != "ignore" and stack.angles_deg is not None,
            stack.source_distance,
        )

    def moving(self, freedom: Freedom) -> "Poses":
        """Return the same views with another freedom."""
        return replace(self, freedom=freedom)

    def select(self, views: Array) -> "Poses":
        """Return only these views."""
        places, stage = (
            each if each is None else each[views] for each in (self.places, self.stage_deg)
        )
        return replace(self, places=places, stage_deg=stage)

    def spread(self, count: int, most: int) -> Array:
        """Return up to `most` of the `count` views, spread over the stage's range if known."""
        order = np.arange(count) if self.stage_deg is None else np.argsort(self.stage_deg)
        return np.sort(order[spread_views(count, most)])

    def trend(self, rotations: Array) -> Trend | None:
        """Return the prior's account of the tilts, if these poses have one."""
        known = self.places is not None or self.stage_deg is not None
        if self.freedom != "axis" or self.held or not known or len(rotations) < MIN_VIEWS:
            return None
        return find_trend(series_tilts(rotations), self.stage_deg, self.places)

    def on_axis(self, rotations: Array) -> Array:
        """Return views that are nearly a series about y as exactly one, at any held tilts."""
        tilts = series_tilts(rotations)
        if self.held and self.stage_deg is not None:
            tilts = tilts - min(
                (about_mean(tilts - s * self.stage_deg) for s in (1, -1)), key=np.var
            )
        return series_rotations(series_axis_deg(rotations), tilts)

    def restrict(
        self, free: NormalEquations, rotations: Array, unit: float = 1.0
    ) -> NormalEquations:
        """Return the equations of what may move, with `unit` times the prior's χ².

        About one axis, a tilt takes the place of each rotation vector, and the shared parameters
        gain the tilt-axis angle and the trend's zero and span.
        """
        if self.freedom == "free":
            return free
        chain = np.eye(free.own.shape[1])[:, 2:].copy()
        chain[:3, 0] = rotations[0, :, 1] * (not self.held)
        by_axis = np.zeros((len(chain), 3))
        by_axis[2, 0] = 1
        if self.freedom == "fixed":
            chain[:POSE] = by_axis[:] = 0
        size, turning = len(free.shared), free.own @ by_axis
        shared = np.zeros((size + 3, size + 3))
        shared[:size, :size], shared[size:, size:] = free.shared, by_axis.T @ turning.sum(axis=0)
        shared[size:, :size] = by_axis.T @ free.coupling.sum(axis=0)
        shared[:size, size:] = shared[size:, :size].T
        tied = NormalEquations(
            free.costs.copy(),
            shared,
            np.r_[free.shared_gradient, free.own_gradient.sum(axis=0) @ by_axis],
            chain.T @ free.own @ chain,
            free.own_gradient @ chain,
            chain.T @ np.concatenate([free.coupling, turning], axis=-1),
        )
        if trend := self.trend(rotations):
            prior = trend.equations()
            tied.costs[:] += unit * trend.cost / len(rotations)
            tied.shared[-2:, -2:] = unit * prior.shared
            tied.shared_gradient[-2:] = unit * prior.shared_gradient
            tied.own[:, :1, :1] += unit * prior.own
            tied.own_gradient[:, :1] += unit * prior.own_gradient
            tied.coupling[:, :1, -2:] = unit * prior.coupling
        if free.stiffness is not None:
            tied = replace(tied, stiffness=np.r_[free.stiffness, shared.diagonal()[size:]])
        return tied if free.room is None else replace(tied, room=np.c_[free.room, unbounded(3)])

    def widen(self, shared: Array, own: Array, rotations: Array) -> tuple[Array, Array]:
        """Return a restricted step as one of free views, which keeps a series exactly one."""
        if self.freedom == "free":
            return shared, own
        # The product of the axis's and the tilt's quaternions, written out for speed.
        (x, y, z), c, s = rotations[0, :, 1], np.cos(shared[-3] / 2), np.sin(shared[-3] / 2)
        cosines, sines = np.cos(own[:, :1] / 2), np.sin(own[:, :1] / 2)
        vectors = sines * [c * x - s * y, c * y + s * x, c * z] + cosines * [0, 0, s]
        halves = np.arctan2(
            np.linalg.norm(vectors, axis=1, keepdims=True), c * cosines - s * z * sines
        )
        return shared[:-3], np.hstack([2 * vectors / np.sinc(halves / np.pi), own[:, 1:]])

    def errors(
        self, free: NormalEquations, rotations: Array, gauge: Array, variance: float
    ) -> tuple[Array, Array]:
        """Return the shared parameters' covariance and (J,) errors of direction in degrees.

        `variance` is that of the weighted residuals. The rows of `gauge` are the object's six rigid
        motions, then anything else that the images leave free. Tilts' errors are about their mean,
        and those of held tilts are what they would be if refined.
        """
        equations = replace(self, held=False).restrict(free, rotations, variance)
        size = len(free.shared)
        rows = np.r_[gauge[UNSEEN_MOTIONS[self.freedom]], gauge[6:]]
        rows = np.pad(rows, [(0, 0), (0, len(equations.shared) - rows.shape[1])])
        shared, own = equations.covariance(rows if len(rows) else None)
        spreads = np.zeros(len(own))
        if self.freedom == "free":
            spreads = abs(own[:, 0, 0]) + abs(own[:, 1, 1])
        elif self.freedom == "axis":
            inverse = np.linalg.inv(damped(equations.own, RIDGE))
            alone, carried = inverse[:, 0, 0], (inverse @ equations.coupling)[:, 0]
            carried = carried - carried.mean(axis=0)
            spreads = alone + (alone.mean() - 2 * alone) / len(alone)
            spreads += abs((carried @ shared * carried).sum(axis=1))
        return variance * shared[:size, :size], np.degrees(np.sqrt(variance * abs(spreads)))
