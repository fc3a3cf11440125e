"""Moving single views of a series out of false tilts.

A crystal looks alike from both sides of a mirror plane, so least squares can leave a view on the
wrong side. Where the images cannot tell, the prior on the tilts decides.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..base.arrays import Array
from ..base.errors import name_views
from ..base.least_squares import damped
from ..data.axis import series_axis_deg, series_rotations, series_tilts, tilt_gap_deg, wrapped
from ..data.geometry import tilt_rotations
from ..data.remark import Remark
from ..search.poses import Poses
from .descent import SETTLED, Descent, Fit
from .imaging import draw, signals
from .model import Model
from .search import SHAPE, Search

SCAN_DEG = np.arange(-180.0, 180.0, 7.5)
SCANNED_TILTS = 2  # For each view.
SAME_TILT_DEG, LONGEST_STEP_DEG = 4.0, 7.0
AS_GOOD = 5.0  # In χ².
BENT = 4.0  # A shape that has bent to suit one tilt overstates the case against another so much.
EVEN_SPANS_DEG = (90, 105, 120, 135, 150, 165, 180)
ROUNDS = 4


def with_turns(model: Model, turns_deg: Array) -> Model:
    """Return it with each view tilted further about the particle's middle."""
    middle = model.middle
    rotations = model.rotations @ tilt_rotations(turns_deg)
    shifts = model.shifts + (model.rotations - rotations)[:, :2] @ middle
    return replace(model, rotations=rotations, shifts=shifts)


def _scan(descent: Descent, fit: Fit) -> Array:
    """Return minus each view's correlation with the solid, for each turn of `SCAN_DEG`."""
    model, windows = fit.model, descent.windows
    count = len(model.gains)
    used = windows.used.reshape(count, -1)
    bins = used.sum(axis=1).clip(1)
    signal, _, residual = draw(model, windows)
    data = (signal + residual).reshape(count, -1)
    data -= used * (data.sum(axis=1) / bins)[:, None]

    def unlikeness(descent: Descent, turn: float) -> Array:
        descent.budget.charge(500 + 0.15 * windows.images.size)
        drawn = signals(with_turns(model, np.full(count, turn)), windows)[:, 0].reshape(count, -1)
        drawn = drawn * used
        power = np.vecdot(drawn, drawn) - drawn.sum(axis=1) ** 2 / bins
        return np.asarray(-np.vecdot(drawn, data) / np.sqrt(power + 1e-30))

    costs = np.array(descent.each(unlikeness, SCAN_DEG))
    return costs / np.maximum(-costs.min(axis=0), 1e-30)


def even_series(descent: Descent, fit: Fit) -> list[Array]:
    """Return as (J, 3, 3) views the two best ways to share out an evenly stepped series."""
    costs, tilts = _scan(descent, fit), series_tilts(fit.model.rotations)
    grid, found = np.arange(360), []
    table = np.array(
        [
            np.interp(grid, tilt + SCAN_DEG, each, period=360)
            for tilt, each in zip(tilts, costs.T, strict=True)
        ]
    )
    for span in EVEN_SPANS_DEG:
        for first in grid[::5]:
            slots = first + np.linspace(0, span, len(tilts))
            options = table[:, slots.round().astype(int) % 360]
            views, chosen = linear_sum_assignment(options)
            found.append((options[views, chosen].sum(), slots[chosen]))
    best, *rest = (slots for _, slots in sorted(found, key=lambda each: each[0]))
    second = next((each for each in rest if tilt_gap_deg(each, best) > 2 * LONGEST_STEP_DEG), best)
    return [series_rotations(series_axis_deg(fit.model.rotations), each) for each in (best, second)]


def other_tilts(descent: Descent, fit: Fit, scan: bool) -> tuple[Array, Array]:
    """Return (C, J) turns to each view's other minima, and what each adds to the images' χ².

    They are sought from the trend of the other views and, with `scan`, all round.
    """
    model, trend = fit.model, descent.poses.trend(fit.model.rotations)
    turns = [trend.gaps] if trend and trend.outliers.any() else []
    if scan:
        costs = _scan(descent, fit)
        lowest = (costs <= np.roll(costs, 1, axis=0)) & (costs <= np.roll(costs, -1, axis=0))
        # A slope, where there is no other minimum, serves as well: it leads back and is dropped.
        costs += np.ptp(costs) * ~lowest
        costs[abs(SCAN_DEG) < 1.5 * LONGEST_STEP_DEG] = np.inf
        turns += list(SCAN_DEG[np.argsort(costs, axis=0)[:SCANNED_TILTS]])
    found = descent.each(_settle_views, [with_turns(model, each) for each in turns])
    shape = len(turns), len(model.gains)
    moved = wrapped(np.reshape([each[0] for each in found], shape) - series_tilts(model.rotations))
    rises = np.reshape([each[1] for each in found], shape) - fit.equations.costs
    return moved, np.where(abs(moved) > SAME_TILT_DEG, rises, np.inf)


def _settle_views(descent: Descent, model: Model) -> tuple[Array, Array]:
    """Return each view's tilt alone against a fixed shape, and the χ² that it is heading for."""
    poses = Poses("axis")
    for _ in range(3):
        here = descent.refine(model, 0)
        model, equations = here.model, poses.restrict(here.equations, model.rotations)
        pulls = equations.own_gradient
        steps = np.linalg.solve(damped(equations.own, 1e-3), pulls[..., None])[..., 0]
        steps /= np.maximum(abs(steps[:, :1]) / np.radians(LONGEST_STEP_DEG), 1)
        costs = equations.costs - (steps * pulls).sum(axis=1)
        model = model.moved(*poses.widen(0 * equations.shared_gradient, steps, model.rotations))
    return series_tilts(model.rotations), costs


def _twins(descent: Descent, fit: Fit, scan: bool) -> tuple[Array, Array]:
    """Return each view's turn to its likeliest other tilt, and the χ² that this may add."""
    turns, rises = other_tilts(descent, fit, scan)
    count, unit, rotations = (
        turns.shape[1],
        descent.unit(fit.model, fit.equations),
        fit.model.rotations,
    )
    rises = np.where(rises > 0, rises / BENT, rises) / unit
    unordered = (now := descent.poses.trend(rotations)) is not None and now.source == "sorted"
    for option, view in np.argwhere(np.isfinite(rises)):
        turned = rotations @ tilt_rotations(turns[option] * (np.arange(count) == view))
        if trend := descent.poses.trend(turned):
            # Views in no order need not be evenly stepped, so that cannot rule a twin out.
            rises[option, view] += min(trend.cost - fit.prior / unit, 0 if unordered else np.inf)
    best = rises.argmin(axis=0), np.arange(count)
    return turns[best], rises[best]


def retilt(descent: Descent, fit: Fit, scan: bool = True) -> Fit:
    """Move views to better tilts: in line with the rest, or any that a `scan` finds."""

    def first_better(proposals: list[Array]) -> Fit | None:
        moves = (with_turns(fit.model, turns) for turns in proposals if turns.any())
        trials = (descent.attempt(fit, each, 8, fit.cost - SETTLED) for each in moves)
        return next(filter(None, trials), None)

    for _ in range(ROUNDS):
        if descent.budget.spent or not (trend := descent.poses.trend(fit.model.rotations)):
            break
        better = first_better([trend.gaps * trend.outliers])
        # Views that keep to a tight trend could only lose by leaving it.
        if better is None and scan and (trend.is_loose or trend.outliers.any()):
            turns, rises = _twins(descent, fit, scan)
            singles = [
                np.arange(len(turns)) == j for j in np.argsort(rises)[:2] if rises[j] < AS_GOOD
            ]
            together = [rises < 0] * int((rises < 0).sum() > 1)
            better = first_better([turns * each for each in together + singles])
        if better is None:
            break
        fit = better
    return fit


def judge_twins(search: Search, model: Model, numbers: Array) -> list[Remark]:
    """Return a doubt if the images and the prior together leave a view another tilt."""
    trend = search.poses.trend(model.rotations)
    if trend is None or not (
        trend.is_loose or (abs(trend.gaps[trend.outliers]) > SAME_TILT_DEG).any()
    ):
        return []
    twinned = _twins(*search.settle(SHAPE, model, 2), scan=True)[1] < AS_GOOD
    text = (
        f"Another tilt fits as well in {name_views(numbers[twinned])}, since the particle looks "
        "alike from both. Give the stage's angles, leave out what is in doubt, or expose longer."
    )
    return [Remark("alternative", text)] * bool(twinned.any())
