"""Levenberg–Marquardt for problems with shared parameters and a few of each view's own.

Eliminating the views' parameters by Schur complement makes time and memory linear in J.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.linalg import null_space

from .arrays import Array

State = TypeVar("State")

MIN_DAMPING = 1e-9  # Keeps free overall motions from making a step singular.
MAX_DAMPING = 1e6  # Steps this short that still fail mean a minimum.
RIDGE = 1e-12  # Relative; an undetermined parameter gets a huge variance, not a crash.


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """AᵀA and Aᵀr in blocks, where r = data − model and A is the model's Jacobian, both weighted.

    Attributes
    ----------
    costs : (J,) array
        Each view's sum of squared residuals.
    shared : (P, P) array
    shared_gradient : (P,) array
    own : (J, Q, Q) array
    own_gradient : (J, Q) array
    coupling : (J, Q, P) array
    stiffness : (P,) array or None
        What damping multiplies for the shared parameters, if not their own curvature.
    room : (2, P) array or None
        The least and the greatest step of each shared parameter.
    """

    costs: Array
    shared: Array
    shared_gradient: Array
    own: Array
    own_gradient: Array
    coupling: Array
    stiffness: Array | None = None
    room: Array | None = None

    @classmethod
    def from_products(cls, products: Array, n_shared: int) -> "NormalEquations":
        """Return them from each view's MᵀM, where M has the columns (shared, own, residual)."""
        shared, own = slice(n_shared), slice(n_shared, -1)
        return cls(
            products[:, -1, -1],
            products[:, shared, shared].sum(axis=0),
            products[:, shared, -1].sum(axis=0),
            products[:, own, own],
            products[:, own, -1],
            products[:, own, shared],
        )

    @property
    def cost(self) -> float:
        """The sum of squared residuals."""
        return float(self.costs.sum())

    def step(self, damping: float) -> tuple[Array, Array]:
        """Return the damped Gauss–Newton step: (P,) shared and (J, Q) own."""
        inverse = np.linalg.inv(damped(self.own, damping))
        carried = inverse @ self.coupling
        reduced = damped(self.shared, damping, self.stiffness)
        reduced -= _sum_over_views(self.coupling, carried)
        gradient = self.own_gradient[..., None]
        pull = self.shared_gradient - _sum_over_views(carried, gradient)[:, 0]
        shared, held = np.linalg.solve(reduced, pull), np.zeros(len(pull), bool)
        # The rest must not move as if a parameter had gone on beyond its bound.
        while self.room is not None and (out := abs(shared - shared.clip(*self.room)) > 0).any():
            shared, held = shared.clip(*self.room), held | out
            rows = reduced[~held]
            shared[~held] = np.linalg.solve(rows[:, ~held], pull[~held] - rows @ (shared * held))
        return shared, (inverse @ gradient)[..., 0] - carried @ shared

    def covariance(self, gauge: Array | None = None) -> tuple[Array, Array]:
        """Return (P, P) shared and (J, Q, Q) own covariance, for residuals of unit variance.

        The (C, P) rows of `gauge` are combinations of shared parameters held at zero, to remove
        motions that the data cannot see.
        """
        inverse = np.linalg.inv(damped(self.own, RIDGE))
        carried = inverse @ self.coupling
        reduced = damped(self.shared, RIDGE) - _sum_over_views(self.coupling, carried)
        free = np.eye(len(reduced)) if gauge is None else null_space(gauge)
        shared = free @ np.linalg.inv(free.T @ reduced @ free) @ free.T
        return shared, inverse + carried @ shared @ carried.transpose(0, 2, 1)


def minimise(
    state: State,
    linearise: Callable[[State], NormalEquations],
    advance: Callable[[State, Array, Array], State],
    *,
    iterations: int = 50,
    tolerance: float = 1e-8,
    damping: float = 1e-3,
    retreat: float = 1e-5,
    settled: Callable[[float, float], bool] | None = None,
) -> tuple[State, NormalEquations]:
    """Return the nearest least-squares minimum, and the equations there.

    ``advance(state, shared_step, own_steps)`` returns the moved state. The search ends when a
    step promises and gains less than `tolerance` of the cost. Report progress from `linearise`.
    ``settled(cost, promised)`` may end the search before a step is tried. `retreat` is the least
    damping after a step that failed.
    """
    equations = linearise(state)
    for _ in range(iterations):
        shared, own = equations.step(damping)
        promised = shared @ equations.shared_gradient + (own * equations.own_gradient).sum()
        if settled is not None and settled(equations.cost, promised):
            break
        moved = advance(state, shared, own)
        trial = linearise(moved)
        gain = equations.cost - trial.cost
        if gain > 0:  # Nielsen's rule: the damping falls only if the step kept its promise.
            easing = max(1 - (2 * gain / max(promised, gain) - 1) ** 3, 1 / 5)
            state, equations, damping = moved, trial, max(damping * easing, MIN_DAMPING)
        else:
            damping = max(damping * 10, retreat)
        if max(gain, promised) <= tolerance * equations.cost or damping > MAX_DAMPING:
            break
    return state, equations


def unbounded(count: int) -> Array:
    """Return the `room` of so many parameters that may take any step."""
    return np.outer([-np.inf, np.inf], np.ones(count))


def damped(matrices: Array, damping: float, stiffness: Array | None = None) -> Array:
    """Return square matrices with diagonals raised by `damping` times `stiffness` or themselves."""
    raised, size = matrices.copy(), matrices.shape[-1]
    diagonal = raised.reshape(*raised.shape[:-2], size * size)[..., :: size + 1]
    # A parameter that nothing depends on has an empty row: give it a pivot, so it stays put.
    diagonal += damping * (diagonal if stiffness is None else stiffness) + (diagonal == 0)
    return raised


def _sum_over_views(left: Array, right: Array) -> Array:
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])
