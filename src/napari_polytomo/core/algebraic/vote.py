"""Many views outvote the bad ones: a polyhedron from vertices too noisy to be paired outright.

No view is dropped and no pairing is fixed. Each view weighs the poses of a test polyhedron, and
the polyhedron moves to suit the weighted poses (expectation–maximisation), from many starts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress, Tick
from ..data.geometry import Geometry, complete_rotations
from ..data.stack import spread_views
from .refine import Model, centred
from .resynthesis import AXES, NUDGE, Ballot, Solid, cast_ballot
from .roots import ORDERS, Evidence

SEARCH_VIEWS, FINAL_VIEWS = 24, 300  # Starts compete on the first, the winners on the second.
STARTS, CLEAREST_VIEWS = 24, 12  # Two guesses at the depths for each of those views.
HEATS = 4  # At most. The later ones start from the leaders, with one vertex moved.
PROGRESS_PER_VIEW = 0.5  # In log-likelihood: a heat that gains less found the same solid again.
LEADERS, FINALISTS = 4, 2
SHORT_RUN, LONG_RUN = 6, 12  # Rounds: enough to tell a promising start, and to settle it.
DEPTH = 0.35  # The rms depth of a start's vertices: that of a round solid, less a plane.
FIRST_MISFIT = 0.7  # A start explains little of the moments.
LEAST_MISFIT = 0.05  # The error of a pose's linear step. It also keeps few views from overfitting.
POSE_SHARE = 1.5 / len(ORDERS)  # Of a view's residual, which its three angles absorb.
NEGLIGIBLE = 0.02  # A pose's weight, below which its derivatives are not worth their time.


@dataclass(frozen=True, eq=False)
class _Candidate:
    solid: Solid
    likelihood: float


def vote(evidence: Evidence, guess: Array | None, progress: Progress) -> Model:
    """The likeliest polyhedron and views, in px. `guess` (K, 3) is tried among the starts."""
    radius = float(np.median(abs(evidence.roots).max(axis=1)))
    views = evidence.scaled(1 / radius)
    few, many = (
        views.select(spread_views(len(views.roots), most)) for most in (SEARCH_VIEWS, FINAL_VIEWS)
    )
    sizes = np.sqrt((abs(views.moments) ** 2).mean(axis=0))
    misfits = np.full(len(ORDERS), FIRST_MISFIT)
    rng = np.random.default_rng(0)

    def tick() -> None:
        progress(done / HEATS, "Letting the views vote")

    def heat(starts: Iterable[Array]) -> list[_Candidate]:
        tried = _run([(start, sizes, misfits) for start in starts], few, SHORT_RUN, tick)
        return _run(_resumed(tried[:LEADERS]), few, LONG_RUN, tick)

    done = 0
    leaders = heat([*_lifted_views(views, rng), *([] if guess is None else [guess / radius])])
    while leaders and (done := done + 1) < HEATS:
        record = leaders[0].likelihood
        leaders = _ranked(leaders + heat(_with_a_vertex_moved(leaders[:FINALISTS], rng)))
        if leaders[0].likelihood < record + PROGRESS_PER_VIEW * len(few.roots):
            break
    finalists = _run(_resumed(leaders[:FINALISTS]), many, LONG_RUN, tick)
    if not finalists:
        raise PolytomoError("The vertices enclose no volume. Fit the images instead.")

    solid, parts = finalists[0].solid, []
    for first in range(0, len(views.roots), FINAL_VIEWS):
        tick()
        parts.append(cast_ballot(solid, views.select(slice(first, first + FINAL_VIEWS))).best_axes)
    axes = np.concatenate(parts)
    rotations = complete_rotations(np.stack([axes.real, axes.imag], axis=1))
    shifts = np.c_[evidence.centroids.real, evidence.centroids.imag]
    return centred((radius * solid.vertices, Geometry(rotations, shifts)))


def _lifted_views(views: Evidence, rng: np.random.Generator) -> Iterator[Array]:
    """The roots of the clearest views, at random depths."""
    clarity = ((1 - views.false) / np.hypot(views.errors, np.median(views.errors))).sum(axis=1)
    for roots in views.roots[np.resize(np.argsort(-clarity)[:CLEAREST_VIEWS], STARTS)]:
        plane = np.c_[roots.real, roots.imag, np.ones(len(roots))]
        depths = rng.normal(size=len(roots))
        depths -= plane @ np.linalg.lstsq(plane, depths)[0]
        yield np.c_[plane[:, :2], DEPTH * depths / depths.std()]


def _with_a_vertex_moved(leaders: list[_Candidate], rng: np.random.Generator) -> Iterator[Array]:
    for leader in leaders:
        vertices = leader.solid.vertices
        for moved in range(len(vertices)):
            start = vertices.copy()
            start[moved] = rng.normal(size=3)
            start[moved] *= np.linalg.norm(vertices, axis=1).mean() / np.linalg.norm(start[moved])
            yield start


def _resumed(candidates: list[_Candidate]) -> list[tuple[Array, Array, Array]]:
    return [(each.solid.vertices, each.solid.sizes, each.solid.misfits) for each in candidates]


def _ranked(candidates: list[_Candidate]) -> list[_Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.likelihood)


def _run(
    starts: list[tuple[Array, Array, Array]], views: Evidence, rounds: int, tick: Tick
) -> list[_Candidate]:
    """Each start after some rounds, likeliest first."""
    candidates = []
    for start in starts:
        try:
            solid = Solid.around(*start)
            for _ in range(rounds):
                tick()
                ballot = cast_ballot(solid, views)
                solid = _improved(solid, ballot)
        except PolytomoError:  # It went flat.
            continue
        candidates.append(_Candidate(solid, ballot.likelihood))
    return _ranked(candidates)


def _improved(solid: Solid, ballot: Ballot) -> Solid:
    """One Gauss–Newton step of the vertices towards the roots and the moments."""
    count, axes = len(solid.vertices), ballot.axes.reshape(-1, 3)
    weights = ballot.root_weights.sum(axis=2).reshape(-1, count)
    blocks = weights.T @ (axes[:, :, None] * axes.conj()[:, None]).real.reshape(-1, 9)
    normal = block_diag(*blocks.reshape(count, 3, 3)) + np.eye(3 * count)
    pulls = (ballot.root_weights * ballot.misses).sum(axis=2).reshape(-1, count)
    gradient = (pulls.T @ axes.conj()).real.ravel()

    kept = ballot.weights > NEGLIGIBLE
    directions, which = np.unique(ballot.directions[kept], return_inverse=True)
    moves = NUDGE * np.eye(3 * count + 1, 3 * count).reshape(-1, count, 3)
    moments = solid.moments(AXES[directions], moves)
    slopes = ((moments[:-1] - moments[-1]) / NUDGE).view(float).transpose(1, 2, 0)
    left = slopes - ballot.absorbed[directions] @ slopes
    weighted = (ballot.weights[kept, None, None] * slopes[which]).reshape(-1, 3 * count)
    normal += weighted.T @ left[which].reshape(-1, 3 * count)
    gradient += weighted.T @ ballot.residuals[kept].view(float).ravel()

    squares = (ballot.weights[..., None] * abs(ballot.residuals) ** 2).sum(axis=1).mean(axis=0)
    misfits = np.maximum(solid.misfits * np.sqrt(squares / (1 - POSE_SHARE)), LEAST_MISFIT)
    vertices = solid.vertices + np.linalg.solve(normal, gradient).reshape(-1, 3)
    return Solid.around(vertices, solid.sizes, misfits)
