"""Many views outvote the bad ones: a polyhedron from vertices too noisy to be paired outright.

No view is dropped and no pairing is fixed. Each view weighs the poses of a test polyhedron, and
the polyhedron moves to suit the weighted poses (expectation–maximisation), from many starts.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress, Tick
from ..data.metrics import compare
from ..data.points import Detections
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark
from ..data.stack import spread_views
from .factorisation import Structure, factorise
from .pairing import pair_vertices
from .poses import complex_views
from .refine import Model, centred
from .resynthesis import AXES, NUDGE, ORDERS, Ballot, Evidence, Roots, Solid, cast_ballot

MAX_VOTED = 10  # Vertices. Five moments say little of more, and the time grows with their square.
SAME_DIRECTIONS = 1e-3  # In E_direction: 2.5° rms, about the precision of the vote.
VOTED = Remark(
    "voted",
    "The vertices are too noisy to pair outright, so the views voted on the shape and the "
    "directions. The answer is rough, and a view may be in a wrong pose. Fit the images instead.",
)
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


def pair_and_factorise(detections: Detections, shape: str, progress: Progress) -> Reconstruction:
    """Return the factorisation if it is reliable. Otherwise section IV's vertices go to a vote."""
    if not isinstance(detections, Roots) or detections.evidence.roots.shape[1] > MAX_VOTED:
        return factorise(pair_vertices(detections, progress=progress), shape=shape)
    try:
        paired = factorise(pair_vertices(detections, progress=progress.part(0, 0.3)))
    except PolytomoError:  # Too few of the points could be paired.
        paired = None
    if paired is None or len(paired.vertices) != detections.evidence.roots.shape[1]:
        return _by_vote(detections, None, progress.part(0.3, 1))
    if paired.reliable:
        return paired
    voted = _by_vote(detections, paired.vertices, progress.part(0.3, 1))
    # A factorisation that the vote upholds has standard errors, and says what is in doubt.
    same_views = paired.excluded_views == voted.excluded_views
    return paired if same_views and compare(paired, voted).direction < SAME_DIRECTIONS else voted


def _by_vote(detections: Roots, guess: Array | None, progress: Progress) -> Reconstruction:
    placed = np.array([len(view) > 0 for view in detections.positions])
    voted = Structure.of(*vote(detections.evidence, guess, progress), placed)
    return Reconstruction(
        shape="polyhedron",
        method="analytic",
        vertices=voted.points,
        rotations=voted.geometry.rotations,
        shifts=voted.geometry.shifts,
        frame=detections.frame,
        excluded_views=tuple(np.flatnonzero(~placed).tolist()),
        doubts=(VOTED,),
        notes=detections.warnings,
    )


def vote(evidence: Evidence, guess: Array | None, progress: Progress) -> Model:
    """Return the likeliest polyhedron and views, in px. A (K, 3) `guess` is one of the starts."""
    radius = float(np.median(abs(evidence.roots).max(axis=1)))
    views = evidence.scaled(1 / radius)
    few, many = (
        views.of_views(spread_views(len(views.roots), most)) for most in (SEARCH_VIEWS, FINAL_VIEWS)
    )
    sizes = np.sqrt((abs(views.moments) ** 2).mean(axis=0))
    misfits = np.full(len(ORDERS), FIRST_MISFIT)
    rng = np.random.default_rng(0)

    def tick() -> None:
        progress(done / HEATS, "Letting the views vote")

    def heat(starts: Iterable[Array]) -> list[Solid]:
        solids = (Solid(start, sizes, misfits) for start in starts)
        return _run(_run(solids, few, SHORT_RUN, tick)[:LEADERS], few, LONG_RUN, tick)

    done = 0
    leaders = heat([*_lifted_views(views, rng), *([] if guess is None else [guess / radius])])
    while leaders and (done := done + 1) < HEATS:
        record = leaders[0].likelihood
        leaders = _ranked(leaders + heat(_with_a_vertex_moved(leaders[:FINALISTS], rng)))
        if leaders[0].likelihood < record + PROGRESS_PER_VIEW * len(few.roots):
            break
    finalists = _run(leaders[:FINALISTS], many, LONG_RUN, tick)
    if not finalists:
        raise PolytomoError("The vertices enclose no volume. Fit the images instead.")

    solid, parts = finalists[0], []
    for some in np.array_split(np.arange(len(views.roots)), len(views.roots) // FINAL_VIEWS + 1):
        tick()
        parts.append(cast_ballot(solid, views.of_views(some)).best_axes)
    geometry = complex_views(np.concatenate(parts), evidence.centroids)
    return centred((radius * solid.centred, geometry))


def _lifted_views(views: Evidence, rng: np.random.Generator) -> Iterator[Array]:
    """Yield the roots of the clearest views, at random depths."""
    clarity = ((1 - views.false) / np.hypot(views.errors, np.median(views.errors))).sum(axis=1)
    for roots in views.roots[np.resize(np.argsort(-clarity)[:CLEAREST_VIEWS], STARTS)]:
        plane = np.c_[roots.real, roots.imag, np.ones(len(roots))]
        depths = rng.normal(size=len(roots))
        depths -= plane @ np.linalg.lstsq(plane, depths)[0]
        yield np.c_[plane[:, :2], DEPTH * depths / depths.std()]


def _with_a_vertex_moved(leaders: list[Solid], rng: np.random.Generator) -> Iterator[Array]:
    for leader in leaders:
        vertices = leader.centred
        for moved in range(len(vertices)):
            start = vertices.copy()
            start[moved] = rng.normal(size=3)
            start[moved] *= np.linalg.norm(vertices, axis=1).mean() / np.linalg.norm(start[moved])
            yield start


def _ranked(solids: list[Solid]) -> list[Solid]:
    return sorted(solids, key=lambda solid: -solid.likelihood)


def _run(starts: Iterable[Solid], views: Evidence, rounds: int, tick: Tick) -> list[Solid]:
    """Return each start after some rounds, likeliest first."""
    solids = []
    for solid in starts:
        with suppress(PolytomoError):  # It went flat.
            for _ in range(rounds):
                tick()
                solid = _improved(solid, cast_ballot(solid, views))
            solids.append(solid)
    return _ranked(solids)


def _improved(solid: Solid, ballot: Ballot) -> Solid:
    """Return the solid after one Gauss–Newton step towards the roots and the moments."""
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
    vertices = solid.centred + np.linalg.solve(normal, gradient).reshape(-1, 3)
    return Solid(vertices, solid.sizes, misfits, ballot.likelihood)
