"""Moving single views of a series out of false tilts, and weighing whole series against each other.

A crystal looks alike from both sides of a mirror plane, so least squares can leave a view on the
wrong side. Where the images cannot tell, the stage's angles or the order of the views decide.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import linear_sum_assignment
from scipy.stats import siegelslopes

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, damped
from ..data.axis import in_order, series_tilts
from ..data.geometry import tilt_rotations
from ..prepare.noise import MAD_TO_SIGMA
from .descent import Descent, Fit
from .model import SHIFT, Model, draw, signals
from .tilts import tilt_gap_deg

SCAN_DEG = np.arange(-180.0, 180.0, 7.5)
RIVALS = 2
SAME_TILT_DEG = 7.0
STAGE_ERROR_DEG = 5.0  # Root mean square; more than a stage is ever off.
WIDEST_USUAL_DEG = 190.0
# A view strays if it is this far off the line of the others, and this many times as far as most.
STRAY_DEG, STRAY_RATIO = 2.0, 5.0
# In χ². It decides only between separate minima, since a view with one returns to it.
STRAY_PENALTY = 24.0
NEVER_IN_LINE = np.exp(-4)  # The odds that a view is anywhere, rather than near the line.
PROBES_DEG = np.array([-10.0, -6, -3, 0, 3, 6, 10])
CLOSED = 100.0  # In χ²: past such a rise, a view is probed no further.
UNGUIDED_SLACK = 4.0
OPEN = 9.0  # In χ²: a tilt that costs less is not ruled out.
ODDITY_PENALTY = 0.8  # In parts' penalties, for each time that a series turns back or skips.
EVEN_SPANS_DEG = (90, 105, 120, 130, 140, 150, 165, 180)
ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Rivals:
    """(RIVALS, J) turns in degrees to other tilts, and the χ² that each would add."""

    turns_deg: Array
    penalties: Array


def implausibility(model: Model, nominal_deg: Array | None) -> float:
    """In parts' penalties: how much better the images must fit for these tilts to be believed."""
    tilts = series_tilts(model.rotations)
    if nominal_deg is not None and tilt_gap_deg(tilts, nominal_deg) < STAGE_ERROR_DEG:
        return 0.0
    if nominal_deg is not None:
        tilts = series_tilts(model.rotations[np.argsort(nominal_deg, kind="stable")])
    if in_order(tilts):
        return (nominal_deg is not None) + 0.5 * (np.ptp(tilts) > WIDEST_USUAL_DEG)
    # Each view that is free to pick among look-alike tilts gains a little from the noise.
    steps = (np.diff(tilts) + 180) % 360 - 180
    reversals = min((steps < 0).sum(), (steps > 0).sum(), len(tilts) / 4)
    oddities = float(reversals) + min(uneven_steps(model), len(tilts) / 3)
    return 1 + (nominal_deg is not None) + ODDITY_PENALTY * oddities


def is_guided(model: Model, nominal_deg: Array | None) -> bool:
    """Whether the tilts follow the stage's angles or the order of the views."""
    tilts = series_tilts(model.rotations)
    return in_order(tilts) or (
        nominal_deg is not None and tilt_gap_deg(tilts, nominal_deg) < STAGE_ERROR_DEG
    )


def with_turns(model: Model, turns_deg: Array) -> Model:
    """With each view tilted further about the particle's middle."""
    middle = model.middle
    rotations = model.rotations @ tilt_rotations(turns_deg)
    shifts = model.shifts + (model.rotations - rotations)[:, :2] @ middle
    return replace(model, rotations=rotations, shifts=shifts)


def _scan(descent: Descent, fit: Fit) -> Array:
    """(len(SCAN_DEG), J) minus each view's correlation with the solid, turned further."""
    model, windows = fit.model, descent.windows
    count = len(model.gains)
    used = windows.used.reshape(count, -1)
    blocks = used.sum(axis=1).clip(1)
    signal, _, residual = draw(model, windows)
    data = (signal + residual).reshape(count, -1)
    data -= used * (data.sum(axis=1) / blocks)[:, None]

    def unlikeness(descent: Descent, turn: float) -> Array:
        descent.budget.charge(500 + 0.15 * windows.images.size)
        drawn = signals(with_turns(model, np.full(count, turn)), windows)[:, 0].reshape(count, -1)
        drawn = drawn * used
        power = np.vecdot(drawn, drawn) - drawn.sum(axis=1) ** 2 / blocks
        return np.asarray(-np.vecdot(drawn, data) / np.sqrt(power + 1e-30))

    costs = np.array(descent.each(unlikeness, SCAN_DEG))
    return costs / np.maximum(-costs.min(axis=0), 1e-30)


def even_series(descent: Descent, fit: Fit) -> list[Array]:
    """The two best ways to give each view its own tilt of an evenly stepped series."""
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
    return [
        best,
        next((each for each in rest if tilt_gap_deg(each, best) > 2 * SAME_TILT_DEG), best),
    ]


def uneven_steps(model: Model) -> int:
    """How many gaps between the sorted tilts are far from the usual one."""
    tilts = np.sort(series_tilts(model.rotations) % 360)
    gaps = np.sort(np.diff(tilts, prepend=tilts[-1] - 360))[:-1]
    return int((abs(gaps - np.median(gaps)) > max(0.55 * float(np.median(gaps)), STRAY_DEG)).sum())


def rival_tilts(descent: Descent, fit: Fit) -> Rivals:
    """Each view's best other tilts, for the shape as it is."""
    model, costs = fit.model, _scan(descent, fit)
    lowest = (costs <= np.roll(costs, 1, axis=0)) & (costs <= np.roll(costs, -1, axis=0))
    # A slope, where there is no other minimum, serves as well: it leads back and is dropped.
    costs += (
        np.ptp(costs) * ~lowest + np.where(abs(SCAN_DEG) < 1.5 * SAME_TILT_DEG, np.inf, 0)[:, None]
    )
    turns = SCAN_DEG[np.argsort(costs, axis=0)[:RIVALS]]
    penalties = np.empty_like(turns)
    starts = [with_turns(model, each) for each in turns]
    for rank, (settled, reached) in enumerate(descent.each(_settle_views, starts)):
        turns[rank] = (
            series_tilts(settled.rotations) - series_tilts(model.rotations) + 180
        ) % 360 - 180
        penalties[rank] = np.where(
            abs(turns[rank]) > SAME_TILT_DEG, reached - fit.equations.costs, np.inf
        )
    return Rivals(turns, penalties)


def _settle_views(descent: Descent, model: Model) -> tuple[Model, Array]:
    """Each view alone against a fixed shape, and the (J,) χ² that it is heading for."""
    still = np.zeros(model.shape_size + 4)
    for _ in range(3):
        equations = descent.restricted(descent.refine(model, 0))
        steps = np.linalg.solve(damped(equations.own, 1e-3), equations.own_gradient[..., None])[
            ..., 0
        ]
        steps /= np.maximum(abs(steps[:, :1]) / np.radians(SAME_TILT_DEG), 1)
        costs = equations.costs - (steps * equations.own_gradient).sum(axis=1)
        model = descent.advance(model, still, steps)
    return model, costs


def retilt(descent: Descent, fit: Fit, nominal_deg: Array | None, scan: bool = True) -> Fit:
    """With each view at a better tilt: any that a `scan` finds, or one in line with the rest."""

    def score(each: Fit) -> float:
        strays = int(np.count_nonzero(_towards_line(each.model, nominal_deg)))
        odds = descent.penalty(fit) * implausibility(each.model, nominal_deg)
        return each.cost + odds + STRAY_PENALTY * min(strays, 3)

    def first_better(proposals: list[Array]) -> Fit | None:
        for turns in proposals:
            if turns.any():
                goal = score(fit)
                trial = descent.attempt(fit, with_turns(fit.model, turns), 8, goal)
                if trial and score(trial) < score(fit) - 3:
                    return trial
        return None

    for _ in range(ROUNDS):
        if descent.budget.spent:
            break
        better = first_better([_towards_line(fit.model, nominal_deg)])
        if better is None and scan:
            rivals = rival_tilts(descent, fit)
            best = rivals.penalties.argmin(axis=0), np.arange(len(fit.model.gains))
            turns, penalties = rivals.turns_deg[best], rivals.penalties[best]
            # The shape has bent to suit the present tilt, so a rival slightly behind may win.
            singles = [j for j in np.argsort(penalties)[:2] if penalties[j] < 20]
            together = [turns * (penalties < 0)] * int((penalties < 0).sum() > 1)
            better = first_better(together + [turns * (best[1] == j) for j in singles])
        if better is None:
            break
        fit = better
    return fit


def with_open_tilts(
    descent: Descent, fit: Fit, errors_deg: Array, nominal_deg: Array | None
) -> tuple[Array, Array]:
    """(J,) turns and errors for the views whose χ² is far from a parabola in the tilt.

    Seen along a mirror plane, a crystal hardly changes as it turns. Such a view is put where the
    images and the line of the other views make it likeliest, and its error covers all that the
    images alone allow. The other views get no turn, and keep their errors.
    """
    middle, rises = len(PROBES_DEG) // 2, np.zeros((len(PROBES_DEG), len(errors_deg)))

    def climb(descent: Descent, way: int) -> None:
        for probe in range(middle + way, middle + way * (middle + 1), way):
            rises[probe] = 2 * rises[probe - way]
            if len(views := np.flatnonzero(rises[probe - way] < CLOSED)):
                turns = np.full(len(views), PROBES_DEG[probe])
                rises[probe, views] = _rises(descent, fit, views, turns)

    descent.each(climb, (-1, 1))
    far = abs(PROBES_DEG[:, None]) > 3 * errors_deg
    if not is_guided(fit.model, nominal_deg):  # Nothing has kept the shape from bending to suit.
        rises /= UNGUIDED_SLACK
    is_open = (far & (rises < OPEN)).any(axis=0)
    grid = np.linspace(PROBES_DEG[0], PROBES_DEG[-1], 81)[:, None]
    profile = PchipInterpolator(PROBES_DEG, rises)(grid[:, 0])
    likelihood = np.exp((profile.min(axis=0) - profile) / 2)
    gaps = _gaps_to_line(fit.model, nominal_deg)
    scatter = max(MAD_TO_SIGMA * float(np.median(abs(gaps))), STRAY_DEG / 4)
    posterior = likelihood * (np.exp(-(((grid - gaps) / scatter) ** 2) / 2) + NEVER_IN_LINE)
    turns = grid[posterior.argmax(axis=0), 0] * is_open * is_guided(fit.model, nominal_deg)
    spreads = np.sqrt((likelihood * (grid - turns) ** 2).sum(axis=0) / likelihood.sum(axis=0))
    return turns, np.where(is_open, np.hypot(errors_deg, spreads), errors_deg)


def lone_strays(descent: Descent, fit: Fit, nominal_deg: Array | None) -> tuple[Array, Array]:
    """The views that alone are far out of line, and the χ² that each would add in line."""
    gaps = _gaps_to_line(fit.model, nominal_deg)
    far = abs(gaps) > max(SAME_TILT_DEG, STRAY_RATIO * float(np.median(abs(gaps))))
    # Without the stage's angles, a missing view puts a whole run out of line.
    lone = np.r_[False, ~far[:-2] & ~far[2:], False] | (nominal_deg is not None)
    views = np.flatnonzero(far & lone)
    return views, _rises(descent, fit, views, gaps[views]) if len(views) else np.empty(0)


def _rises(descent: Descent, fit: Fit, views: Array, turns_deg: Array) -> Array:
    """What tilting `views` adds to their χ², once shift, gain and background have followed."""

    def lowest(equations: NormalEquations) -> Array:
        rest = slice(SHIFT.start, None)
        pull = equations.own_gradient[:, rest, None]
        steps = np.linalg.solve(damped(equations.own[:, rest, rest], 1e-6), pull)
        return np.asarray(equations.costs - (pull * steps).sum(axis=(1, 2)))

    some = replace(descent, windows=descent.windows.select(views))
    turned = some.refine(with_turns(fit.model.select(views), turns_deg), 0)
    return np.asarray(lowest(turned.equations) - lowest(fit.equations)[views])


def _gaps_to_line(model: Model, nominal_deg: Array | None) -> Array:
    """(J,) turns that would put each view in line with the stage's angles, or with even steps."""
    tilts = series_tilts(model.rotations)
    along = np.arange(len(tilts)) if nominal_deg is None else nominal_deg
    if np.ptp(along) == 0:
        return np.zeros(len(tilts))
    slope, level = siegelslopes(tilts, along)
    return np.asarray((level + slope * along - tilts + 180) % 360 - 180)


def _towards_line(model: Model, nominal_deg: Array | None) -> Array:
    """Those turns for the views that stray, if they are few."""
    turns = _gaps_to_line(model, nominal_deg)
    stray = abs(turns) > min(
        SAME_TILT_DEG, max(STRAY_DEG, STRAY_RATIO * float(np.median(abs(turns))))
    )
    return turns * stray * (stray.mean() <= 0.5)
