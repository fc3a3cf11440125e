"""The search for the poses of up to a hundred views, from coarse to fine."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, ndimage

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress, Tick
from ..data.remark import Remark, has_code
from ..data.stack import MIN_VIEWS
from ..search.trend import SPAN_SPREAD, STEP_SCATTER_DEG, TAILS, USUAL_SPAN_DEG, find_trend
from .levels import Views
from .planes import STEEPEST, Group, Planes, grouped
from .poses import ACROSS, ALONG, ANGLE, Fit, Model, Poses, refine
from .start import NEIGHBOURS, Neighbours
from .volume import Volume, bounding_radius

MIN_LIKENESS = 0.25  # The correlation of neighbouring views that show one specimen.
UNLIKE = 0.5  # Of the neighbours' correlations; a view with less shows something else.
OUTLIER, LEAST_MISFIT = 5.0, 0.002  # Times the neighbours' misfit; and a misfit that does no harm.
VOLUME_SIDES = 18, 30, 42
MOST_SAMPLES = 3200  # Of a slice in all views. The work grows with their square.
SPANS_DEG = 40 * 1.2 ** np.arange(13)
FLAT_ODDS = 0.95  # One plane ties all views together, so it is kept at this share of the score.
CONTENDER = 0.85  # Of the best score among the starts.
SMOOTH_ARC = np.radians(45)
# The gain in score for which the angles' smooth part leaves the stage's. Real stages give 0.01.
WRONG_STAGE = 0.04
SPAN_BIAS = 0.05  # Flaws in the model bend the span by so much, unless views lie nearly opposite.
HELD = 1e-4  # The standard deviation of what may not move: radians, or of the frame.
NOTHING_SHARED = (
    "Neighbouring views have nothing in common: they show only noise, or different specimens. "
    "Check that this is one tilt series, and that its angles are in the views' order."
)


@dataclass(eq=False)
class Alignment:
    """The state of the search.

    Attributes
    ----------
    views, numbers
        The views that still take part, in order of angle, and their indices in the stack.
    stage : (J,) array or None
        Their stage angles, radians.
    held
        Whether those stay as they are.
    poses, groups
    radius
        Of a specimen with empty space on both sides, and else None.
    flat
        Whether it is a section.
    covariance
        Of the views' parameters and the roll.
    likeness
        The usual correlation of neighbouring views.
    wander : (J,) array
        How far the angles moved at the last change of resolution.
    rival
        Another roll that fits about as well, or None.
    guided
        Whether the smooth part of the angles is the stage's. The images fix a view well against
        its neighbours, but any flaw in the model bends that part.
    excess
        As in `Evidence`.
    doubts
        Those that the views gave rise to before any fit.
    """

    views: Views
    numbers: Array
    stage: Array | None
    held: bool
    poses: Poses
    groups: list[Group]
    radius: float | None = None
    flat: bool = False
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))
    likeness: float = 1.0
    wander: Array | float = 0.0
    rival: float | None = None
    guided: bool = False
    excess: float = 0.0
    doubts: tuple[Remark, ...] = ()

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
        poses, places = self.poses, np.cumsum(kept) - 1
        self.views, self.numbers = self.views.select(kept), self.numbers[kept]
        self.stage = None if self.stage is None else self.stage[kept]
        self.poses = replace(poses, angles=poses.angles[kept], shifts=poses.shifts[kept])
        groups = (replace(each, views=places[each.views[kept[each.views]]]) for each in self.groups)
        self.groups = [group for group in groups if len(group.views) >= MIN_VIEWS]

    def model(self, number: int, poses: Poses) -> Model:
        """Return the volume of this number if the specimen has one, and else its planes."""
        if self.radius is None:
            return Planes(self.views, number, self.groups)
        side = min(
            VOLUME_SIDES[number],
            int(2 * self.radius / self.views.binning),
            MOST_SAMPLES // len(self.numbers),
        )
        return Volume(self.views, poses, self.radius, side)

    def refined(
        self, model: Model, poses: Poses, steps: int, tick: Tick, rough: bool = False
    ) -> Fit:
        """Return `poses` refined. If `rough`, the angles only follow their trend."""
        count = len(poses.angles)
        prior, angles = np.zeros((3 * count + 1,) * 2), slice(ANGLE, 3 * count, 3)
        expected, free = self.stage, 0
        if not self.guided or expected is None:  # The trend is even, or the stage's times a factor.
            order = self.numbers if self.stage is None else self.stage
            expected = np.polyval(np.polyfit(order, poses.angles, 1), order)
            free = np.outer(*[SPAN_SPREAD * (expected - expected.mean())] * 2)
        trend = find_trend(np.degrees(poses.angles), np.degrees(expected), None)
        scatter = max(trend.scatter, STEP_SCATTER_DEG * (self.stage is None))
        scatters = np.radians(np.sqrt((TAILS * scatter**2 + trend.gaps**2) / (TAILS + 1)))
        prior[angles, angles] = linalg.inv(
            np.diag(np.full(count, HELD) if rough or self.held else scatters) ** 2 + free
        )
        if self.guided:
            smooth = self.smooth()
            prior[angles, angles] += smooth @ smooth.T / HELD**2
        # The origin stays level with the frame's middle, which a cone's source is taken to face.
        prior[ALONG:-1:3, ALONG:-1:3] = (count * HELD * model.reach) ** -2
        return refine(
            model,
            poses,
            replace(poses, angles=expected, shifts=0 * poses.shifts),
            prior,
            steps,
            tick,
        )

    def settle(self, number: int, steps: int, tick: Tick) -> float:
        """Refine at one resolution, leave out the views that do not fit, and return the score."""
        for attempt in range(3):
            model = self.model(number, self.poses)
            fit = self.refined(model, self.poses, steps, tick, rough=number == 0)
            self.wander = fit.poses.angles - self.poses.angles
            self.poses, self.covariance, self.excess = (
                fit.poses,
                fit.covariance,
                fit.evidence.excess,
            )
            if isinstance(model, Planes):
                self.groups = model.groups
            misfits = fit.evidence.misfits
            usual = ndimage.median_filter(misfits, NEIGHBOURS, mode="mirror")
            excess = misfits / (OUTLIER * usual + LEAST_MISFIT)
            # A bad view spoils its neighbours' predictions too, so only the worst goes.
            bad = (excess > 1) & (excess == ndimage.maximum_filter1d(excess, 5))
            if not bad.any() or attempt == 2:
                break
            self.keep(~bad)
        return fit.evidence.score


def align_views(
    views: Views,
    numbers: Array,
    stage: Array | None,
    held: bool,
    starts: list[Poses],
    rolls: list[float],
    convergence: float,
    progress: Progress,
) -> Alignment:
    """Align views that are in order of angle. `starts` and `rolls` add to the images' own."""
    even = np.radians(USUAL_SPAN_DEG) * ((numbers - numbers[0]) / np.ptp(numbers) - 0.5)
    poses = Poses(even if stage is None else stage, np.zeros((len(numbers), 2)), 0.0, convergence)
    state = Alignment(views, numbers, stage, held, poses, [], guided=stage is not None)
    neighbours = Neighbours(views.detail(1))
    pairs = [(neighbours.likeness(lag), lag) for lag in (1, 2)]
    likeness = np.max(
        [np.pad(x, ends) for x, lag in pairs for ends in ((0, lag), (lag, 0))], axis=0
    )
    if np.median(likeness) < MIN_LIKENESS:
        raise PolytomoError(NOTHING_SHARED)
    kept = likeness > UNLIKE * ndimage.median_filter(likeness, NEIGHBOURS, mode="mirror")
    state.keep(kept)
    state.likeness = float(np.median(likeness))
    starts = [replace(each, angles=each.angles[kept], shifts=each.shifts[kept]) for each in starts]
    _choose_start(state, starts, rolls, lambda: progress(0.1, "Looking for the axis"))

    count = len(VOLUME_SIDES) if state.radius else state.views.finest + 1
    for number in range(count):
        tick = progress.part(0.3, 0.8).tick(number / count, "Aligning the views")
        score = state.settle(number, max(8 - 2 * number, 3), tick)
        if number == 1 and state.guided and not state.held:
            free = replace(state, guided=False)
            gain = free.settle(number, 4, tick) - score
            factor = np.ptp(free.poses.angles) / np.ptp(state.poses.angles)
            is_far = abs(np.log(factor)) > 3 * SPAN_BIAS
            state = free if gain > WRONG_STAGE * (0.4 if is_far else 1) else state
    if state.radius and state.radius / VOLUME_SIDES[-1] > 2 * views.binning:
        state.poses = _sharpened(state, progress.part(0.8, 1))
    return state


def _choose_start(state: Alignment, starts: list[Poses], rolls: list[float], tick: Tick) -> None:
    """Settle the axis's direction, the kind of specimen and, without a stage, the span."""
    views, side = state.views, max(state.views.frame)
    neighbours = Neighbours(views.detail(1))
    places = state.numbers if state.stage is None else state.stage
    state.doubts = tuple(neighbours.judge_changes(state.numbers, places))
    state.held |= state.stage is not None and has_code(state.doubts, "no-rotation")
    shifts = neighbours.chained()
    found = neighbours.steadiest_rolls(shifts)
    rolls = [*rolls, *found[:2], *(found[0] + np.radians(range(30, 180, 30)))]
    distinct = [r for i, r in enumerate(rolls) if all(_apart(r, other) for other in rolls[:i])]
    starts = [
        *starts,
        *(replace(state.poses, shifts=shifts, roll=roll).levelled() for roll in distinct),
    ]
    may_be_flat = np.ptp(state.poses.angles) <= 2 * STEEPEST

    def tried(
        poses: Poses, flat: bool, radius: float | None, steps: int
    ) -> tuple[float, Alignment]:
        trial = replace(state, groups=grouped(poses, side, flat), flat=flat, radius=radius)
        if not trial.groups:
            raise PolytomoError("The views are too far apart in angle to align without markers.")
        model = trial.model(0, poses)
        fit = trial.refined(model, poses, steps, tick, rough=True)
        trial.poses, trial.groups = fit.poses, getattr(model, "groups", trial.groups)
        return fit.evidence.score, trial

    def ranked(trials: list[tuple[float, Alignment]]) -> list[tuple[float, Alignment]]:
        return sorted(trials, key=lambda trial: -trial[0])

    trials = ranked([tried(poses, bool(may_be_flat), None, 2) for poses in starts])
    contenders = [trial for score, trial in trials if score >= CONTENDER * trials[0][0]] or [
        trials[0][1]
    ]
    radii = [(each.poses, bounding_radius(views, each.poses)) for each in contenders]
    if any(radius for _, radius in radii):
        trials = ranked([tried(poses, False, radius, 5) for poses, radius in radii if radius])
    elif may_be_flat:
        (flat, one), (thick, other) = (tried(trials[0][1].poses, f, None, 4) for f in (True, False))
        trials[0] = (flat, one) if flat > FLAT_ODDS * thick else (thick, other)
    best = trials[0][1]
    if state.stage is None:
        unit = (best.poses.angles - best.poses.angles.mean()) / np.ptp(best.poses.angles)
        spans = np.radians(SPANS_DEG)
        spans = spans[spans < 2 * STEEPEST] if best.flat else spans
        best = ranked(
            [tried(replace(best.poses, angles=s * unit), best.flat, best.radius, 4) for s in spans]
        )[0][1]
    if state.poses.convergence:  # A cone beam shows which way the specimen turns.
        senses = best.poses, replace(best.poses, roll=best.poses.roll + np.pi)
        best = ranked([tried(poses, best.flat, best.radius, 4) for poses in senses])[0][1]
    state.poses, state.groups, state.flat = best.poses, best.groups, best.flat
    state.radius = best.radius and (bounding_radius(views, best.poses) or best.radius)
    rivals = (
        t
        for s, t in trials
        if s > trials[0][0] - 0.03 * min(abs(s), 1) and _apart(t.poses.roll, best.poses.roll)
    )
    state.rival = next((trial.poses.roll for trial in rivals), None)


def _apart(roll: float, other: float) -> bool:
    return bool(abs(np.sin(roll - other)) > np.sin(np.radians(14)))


def _sharpened(state: Alignment, progress: Progress) -> Poses:
    """Return a volume's poses with each view's shift fitted to its neighbours' fine detail."""
    poses, count = state.poses, len(state.numbers)
    assert state.radius
    smooth = state.smooth()
    prior = np.eye(3 * count + 1) / HELD**2
    for axis in (ACROSS, ALONG):
        prior[axis:-1:3, axis:-1:3] = smooth @ smooth.T / (HELD * state.radius) ** 2
    groups, finest = grouped(poses, 4 * state.radius, False), state.views.finest
    for number in range(max(finest - 1, 0), finest + 1):
        model = Planes(state.views, number, groups)
        tick = progress.tick(number / (finest + 1), "Aligning the fine detail")
        poses, groups = refine(model, poses, state.poses, prior, 2, tick).poses, model.groups
    return poses
