"""The search for the poses of up to a hundred views, from coarse to fine."""

from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np
from scipy import linalg, ndimage

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress, Tick
from ..data.remark import Remark, has_code
from ..data.stack import MIN_VIEWS
from ..search.trend import SPAN_SPREAD, STEP_SCATTER_DEG, TAILS, find_trend
from .levels import Views
from .planes import STEEPEST, Group, Planes, grouped, refined
from .poses import ACROSS, ALONG, ANGLE, HELD, Model, Poses, newton
from .start import NEIGHBOURS, Neighbours
from .volume import Volume, bounding_radius

MIN_LIKENESS = 0.25  # The correlation of neighbouring views that show one specimen.
UNLIKE = 0.5  # Of the neighbours' correlations; a view with less shows something else.
OUTLIER, LEAST_MISFIT = 5.0, 0.002  # Times the neighbours' misfit; and a misfit that does no harm.
VOLUME_SIDES = 18, 30, 42
VOLUME_ERROR = 0.01  # Of the radius: how far an uneven background may displace a view.
MOST_SAMPLES = 3200  # Of a slice in all views. The work grows with their square.
SPANS = np.radians(40) * 1.2 ** np.arange(13)
FLAT_ODDS, CLOSED_ODDS = 0.93, 0.8  # Of the best score. A false closure reaches about 0.65.
CLOSE, TIE = 0.15, 0.03  # Shares of the best start's score by which another may fall short.
SMOOTH_ARC = np.radians(45)
# The gain in score for which the angles' smooth part leaves the stage's. Sound ones reach 0.15.
WRONG_STAGE = 0.25
SPAN_BIAS = 0.05  # Flaws in the model bend the span by so much, unless views lie nearly opposite.
CLOSED = np.radians(170)
OTHER_AXES, SAME_AXIS = np.radians(range(30, 180, 30)), np.radians(14)  # From the likeliest.
NOTHING_SHARED = (
    "Neighbouring views have nothing in common: they show only noise, or different specimens. "
    "Check that this is one tilt series, and that its angles are in the views' order."
)


@dataclass(eq=False)
class Alignment:
    """The state of the search.

    While it is `guided`, the smooth part of the angles is the stage's. The images fix a view well
    against its neighbours, but any flaw in the model bends that part.
    """

    views: Views  # Those that still take part, in order of angle.
    numbers: Array  # Their indices in the stack.
    stage: Array | None  # Their stage angles, radians.
    held: bool  # Whether those stay as they are.
    guided: bool
    poses: Poses
    groups: list[Group] = field(default_factory=list)
    radius: float | None = None  # Of a specimen with empty space on both sides.
    flat: bool = False  # Whether it is a section.
    likeness: float = 1.0  # The usual correlation of neighbouring views.
    doubts: tuple[Remark, ...] = ()  # Those that the views gave rise to before any fit.
    has_other_axis: bool = False  # Whether another tilt-axis angle fits about as well.
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))  # As `newton` gives it.
    wander: Array | float = 0.0  # How far the angles moved at the last change of resolution.
    score: float = 0.0  # As in `Evidence`, like the next.
    excess: float = 0.0

    @property
    def shows_span(self) -> bool:
        """Whether the model ties distant views together, as the span needs."""
        return bool(self.flat or self.radius or np.ptp(self.poses.angles) > CLOSED)

    def smooth(self) -> Array:
        """Return orthonormal columns that span what varies slowly with the angle."""
        angles = self.poses.angles if self.stage is None else self.stage
        degree = min(2 + int(np.ptp(angles) / SMOOTH_ARC), len(angles) // 4)
        places = 2 * (angles - angles.min()) / np.ptp(angles) - 1
        return linalg.orth(np.polynomial.legendre.legvander(places, degree))

    def keep(self, kept: Array) -> None:
        """Leave out all but the (J,) `kept` views."""
        if kept.sum() < MIN_VIEWS:
            raise PolytomoError(NOTHING_SHARED)
        self.poses, places = self.poses.select(kept), np.cumsum(kept) - 1
        self.views, self.numbers = self.views.select(kept), self.numbers[kept]
        self.stage = None if self.stage is None else self.stage[kept]
        groups = (replace(each, views=places[each.views[kept[each.views]]]) for each in self.groups)
        self.groups = [group for group in groups if len(group.views) >= MIN_VIEWS]

    def refine(self, number: int, steps: int, tick: Tick, even: bool) -> Array:
        """Refine at one resolution, and return the misfits. `even` angles keep to their trend."""
        poses, count = self.poses, len(self.numbers)
        model: Model
        if self.radius is None:
            model = Planes(self.views, number, self.groups)
            self.groups = model.groups
        else:
            most = min(int(2 * self.radius / self.views.binning), MOST_SAMPLES // count)
            model = Volume(self.views, poses, self.radius, min(VOLUME_SIDES[number], most))
        prior, angles = np.zeros((3 * count + 1,) * 2), slice(ANGLE, 3 * count, 3)
        expected, free = self.stage, 0
        if not self.guided or expected is None:  # The trend is even, or the stage's times a factor.
            order = self.numbers if self.stage is None else self.stage
            expected = np.polyval(np.polyfit(order, poses.angles, 1), order)
            free = np.outer(*[SPAN_SPREAD * (expected - expected.mean())] * 2)
        trend = find_trend(np.degrees(poses.angles), np.degrees(expected), None)
        scatter = max(trend.scatter, STEP_SCATTER_DEG * (self.stage is None))
        scatters = np.radians(np.sqrt((TAILS * scatter**2 + trend.gaps**2) / (TAILS + 1)))
        scatters = np.full(count, HELD) if self.held or even else scatters
        prior[angles, angles] = linalg.inv(np.diag(scatters**2) + free)
        if self.guided:
            prior[angles, angles] += self.smooth() @ self.smooth().T / HELD**2
        # The origin is arbitrary, and would wander. Only a cone beam shows where it is in a slice.
        prior[ALONG:-1:3, ALONG:-1:3] = (count * HELD * model.reach) ** -2
        if not poses.convergence:
            circling = np.c_[np.cos(poses.angles), np.sin(poses.angles)]
            prior[ACROSS:-1:3, ACROSS:-1:3] = circling @ circling.T * prior[ALONG, ALONG]
        centre = replace(poses, angles=expected).levelled()
        self.poses, evidence, self.covariance = newton(model, poses, centre, prior, steps, tick)
        self.score, self.excess = evidence.score, evidence.excess
        self.wander = self.poses.angles - poses.angles
        return evidence.misfits

    def settle(self, number: int, steps: int, tick: Tick) -> None:
        """Refine at one resolution, and leave out the views that do not fit."""
        for attempt in range(3):
            misfits = self.refine(number, steps, tick, even=not number)
            usual = ndimage.median_filter(misfits, NEIGHBOURS, mode="mirror")
            ratios = misfits / (OUTLIER * usual + LEAST_MISFIT)
            # A bad view spoils its neighbours' predictions too, so only the worst goes.
            bad = (ratios > 1) & (ratios == ndimage.maximum_filter1d(ratios, 5))
            if not bad.any() or attempt == 2:
                return
            self.keep(~bad)


def align_views(
    state: Alignment, starts: list[Poses], recorded: list[float], progress: Progress
) -> Alignment:
    """Align views that are in order of angle. `starts` and `recorded` axes are tried as well."""
    neighbours = Neighbours(state.views.detail(1))
    pairs = [(neighbours.likeness(lag), lag) for lag in (1, 2)]
    likeness = np.max([np.pad(x, ends) for x, lag in pairs for ends in ((0, lag), (lag, 0))], 0)
    state.likeness = float(np.median(likeness))
    if state.likeness < MIN_LIKENESS:
        raise PolytomoError(NOTHING_SHARED)
    kept = likeness > UNLIKE * ndimage.median_filter(likeness, NEIGHBOURS, mode="mirror")
    state.keep(kept)
    starts = [each.select(kept) for each in starts]
    state = _choose_start(state, starts, recorded, progress.tick(0.1, "Looking for the axis"))

    count = len(VOLUME_SIDES) if state.radius else state.views.finest + 1
    for number in range(count):
        tick = progress.part(0.3, 0.8).tick(number / count, "Aligning the views")
        state.settle(number, max(8 - 2 * number, 3), tick)
        if number == 1 and state.guided and state.shows_span and not state.held:
            free = replace(state, guided=False)
            free.settle(number, 10, tick)
            factor = np.ptp(free.poses.angles) / np.ptp(state.poses.angles)
            # A wrong span may fit nearly as well, unless it brings opposite views together.
            is_far = abs(np.log(factor)) > 3 * SPAN_BIAS and np.ptp(state.poses.angles) < CLOSED
            state = free if is_far or free.score - state.score > WRONG_STAGE else state
    if radius := state.radius:  # A volume is coarse, so the shifts are fitted to the fine detail.
        views, poses, smooth = state.views, state.poses, state.smooth()
        spreads = np.tile([VOLUME_ERROR * radius] * 2 + [HELD], len(state.numbers))
        prior = np.diag(np.r_[spreads, HELD] ** -2)
        if poses.convergence:  # Planes only approximate a cone, and bend what varies slowly.
            for axis in (ACROSS, ALONG):
                prior[axis:-1:3, axis:-1:3] += smooth @ smooth.T / (HELD * radius) ** 2
        groups, levels = grouped(poses, 4 * radius, False), range(views.finest + 1)[-2:]
        state.poses = refined(views, poses, groups, prior, levels, 3, progress.part(0.8, 1))
    return state


def _choose_start(
    state: Alignment, starts: list[Poses], recorded: list[float], tick: Tick
) -> Alignment:
    """Return the state with the axis's direction, the kind of specimen and the span chosen."""
    views, neighbours = state.views, Neighbours(state.views.detail(1))
    places = state.numbers if state.stage is None else state.stage
    state.doubts = tuple(neighbours.judge_changes(state.numbers, places))
    state.held |= state.stage is not None and has_code(state.doubts, "no-rotation")
    chained = replace(state.poses, shifts=neighbours.chained())
    found = neighbours.steadiest_axes(chained.shifts)
    axes = [*recorded, *found[:2], *(found[0] + OTHER_AXES)]
    axes = [axis for i, axis in enumerate(axes) if all(_apart(axis, other) for other in axes[:i])]
    starts += [replace(chained, axis=axis).levelled() for axis in axes]

    def tried(
        poses: Poses, flat: bool, radius: float | None, steps: int = 4, number: int = 0
    ) -> Alignment:
        if not (groups := grouped(poses, max(views.frame), flat)):
            raise PolytomoError("The views are too far apart in angle to align without markers.")
        trial = replace(state, poses=poses, groups=groups, flat=flat, radius=radius)
        trial.refine(number, steps, tick, even=True)
        trial.score += 2 * TIE * any(not _apart(trial.poses.axis, axis) for axis in recorded)
        return trial

    score, may_be_flat = attrgetter("score"), bool(np.ptp(state.poses.angles) <= 2 * STEEPEST)
    trials = [tried(poses, may_be_flat, None, 2) for poses in starts]
    top, bounded = max(map(score, trials)), []
    for start, trial in zip(starts, trials, strict=True):
        # Planes may have bent the shifts of an outline, so a volume starts afresh but for the axis.
        poses = replace(start, axis=trial.poses.axis)
        if top - trial.score <= CLOSE * abs(top) and (radius := bounding_radius(views, poses)):
            bounded.append(tried(poses.levelled(), False, radius, 5))
    # Planes need finer detail to tell directions apart.
    trials = bounded or [tried(t.poses, t.flat, None, 3, 1) for t in sorted(trials, key=score)[-3:]]
    best = max(trials, key=score)
    ties = (each for each in trials if each.score > best.score - TIE * min(abs(best.score), 1))
    has_other_axis = any(_apart(each.poses.axis, best.poses.axis) for each in ties)
    poses, options = best.poses, [best.poses]
    if state.stage is None:
        unit = (poses.angles - poses.angles.mean()) / np.ptp(poses.angles)
        options = [replace(poses, angles=span * unit) for span in SPANS]
    if not bounded:
        thin = [tried(p, True, None) for p in options if np.ptp(p.angles) <= 2 * STEEPEST]
        # Without a common plane, only views that close on their mirror images show a span.
        wide = [p for p in options if np.ptp(p.angles) > STEEPEST * 1.5] or options
        best = max(thin + [tried(p, False, None) for p in wide], key=_tied_together)
    elif state.stage is None:
        best = max((tried(p, False, best.radius) for p in options), key=score)
    if poses.convergence:  # A cone beam shows which way the specimen turns.
        senses = best.poses, replace(best.poses, axis=best.poses.axis + np.pi)
        best = max((tried(each, best.flat, best.radius) for each in senses), key=score)
    radius = best.radius and (bounding_radius(views, best.poses) or best.radius)
    return replace(best, radius=radius, has_other_axis=has_other_axis)


def _tied_together(trial: Alignment) -> float:
    """Return the score, with odds for planes that tie more views together and so risk more."""
    is_closed = np.ptp(trial.poses.angles) > CLOSED
    return trial.score / (CLOSED_ODDS if is_closed else FLAT_ODDS if trial.flat else 1)


def _apart(axis: float, other: float) -> bool:
    return bool(abs(np.sin(axis - other)) > np.sin(SAME_AXIS))
