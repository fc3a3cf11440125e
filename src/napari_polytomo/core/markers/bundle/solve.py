"""From tracks to the best-supported bundle: starts, choice of model, outliers.

The paper's factorisation (sections III-C and V-D) needs no order in the views, and is tried on
several small samples of them so that an outlier or a gap spoils only some. Evenly spaced angles
stand in where it fails, as it does for markers in a plane.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...algebraic.factorisation import factorise_positions
from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.progress import Progress, Tick
from ...data.axis import nearest_series, tilt_gap_deg
from ...data.points import is_seen
from .adjust import MIN_NOISE, Adjustment, robust_weights
from .model import ANGLE, PERSPECTIVE, TILT, Bundle
from .views import find_jolts, mend_views, search_views, triangulate

N_SAMPLES, SAMPLES_KEPT = 8, 2  # Tried, and adjusted; a few suffice for one to be free of outliers.
SAMPLE_VIEWS, SAMPLE_MARKERS = 6, 30  # Small, since a sample must have no gaps.
MIN_SHARED = 4  # Markers; the factorisation's rank needs as many, and so does placing a view.
WELL_SHARED = 0.6  # Of the most markers that any other view shares with a sample.
DEPTH_SPREAD = np.radians(8)  # A marker seen from directions this far apart has a known depth.
TRIAL_ARCS_DEG = (360, 180, 100)  # A CT scan, half of one, and a tilt series.
PLENTY, CLOSE_FIT, AGREEMENT_DEG = 500, 0.01, 0.05  # Sightings; of the extent; rms.
COLUMN_PROBES, COLUMN_SHARE = 20, 0.75  # Views looked at; the share of them that must show a line.
MIN_THICKNESS = 0.05  # Of the width. In a thinner layer, slight deformation passes for rotation.

MIN_MARKERS_PER_VIEW = 2  # One gives the shift, and a second the angle.
MIN_VIEWS_PER_MARKER = 2  # One leaves its depth free.
MIN_WITNESSES = 4  # Markers that must fit, in a view where most do not.
OUTLIER = 5.0  # Times the noise; Gaussian errors pass it four times in a million.
NEGLIGIBLE = 1e-3  # Of the extent: so small a residual is never an outlier.

# A specimen that deforms, or a lens that distorts, leaves smooth residuals, part of which any
# richer model absorbs. The likelihood gained grows with the number of markers, so it proves nothing
# alone: the model must also remove much of the residual, or some of it by an effect too large to be
# a deformation. Tilt series mimic a perspective of up to 0.002 and a lean of up to 0.007.
EVIDENCE = 25.0  # In −2 log likelihood; chance gives five more parameters about 5.
DECISIVE, MARKED = 2.0, 1.2  # Factors on the noise.
CLEAR_PERSPECTIVE = 0.01  # The markers' extent over the source distance.
CLEAR_LEAN = 0.02  # Radians.
MESSAGE = "Adjusting the geometry"


@dataclass(frozen=True, eq=False)
class Solution:
    """The final fit and what it was chosen from."""

    fit: Adjustment
    supported: str  # The simplest model that explains the data, whichever was asked for.
    noise_ratio: float  # The final model's noise over the cone model's.
    alternatives: list[Array]  # (J,) angles from every start that fitted about as well as the best.
    leeway: Array | float  # Radians by which a better fit, put down to deformation, moves angles.


def solve_bundle(
    positions: Array, beam: str, nominal: Array | None, progress: Progress, pinned: bool = False
) -> Solution:
    """Fit (J, K, 2) positions, NaN where unseen; `nominal` is (J,) radians or None.

    The angles stay the nominal ones if `pinned`, or if the markers lie on a line and so give none.
    """
    tick, late = progress.tick(0, MESSAGE), progress.tick(0.8, MESSAGE)
    probes = [view[is_seen(view)] for view in positions[:: len(positions) // COLUMN_PROBES + 1]]
    if nominal is not None and np.mean([is_collinear(view) for view in probes]) >= COLUMN_SHARE:
        fit = _at_angles(positions, nominal, tick, steady=True).solved(tick, 10)
        fit = fit.reweighted().settled(tick, rounds=12)
        if is_collinear(fit.bundle.markers[fit.fitted]):
            return _choose_model(fit, [], beam, late)
    if nominal is not None and pinned:
        fit = _at_angles(positions, nominal, tick).reweighted().settled(tick, rounds=12)
        return _choose_model(fit, [], beam, late)
    fits: list[Adjustment] = []
    for start in _starts(positions, nominal, lambda: progress(0.14 * len(fits), MESSAGE)):
        tick = progress.tick(0.14 * len(fits), MESSAGE)
        fits.append(mend_views(start.reweighted().settled(tick, 3), tick).settled(tick, 4))
        fits.sort(key=lambda fit: fit.score)
        if len(fits) > 1 and _is_confirmed(*fits[:2]):
            break
    fit = find_jolts(mend_views(fits[0], late).settled(late, 8), late).settled(late, 8)
    return _choose_model(fit, fits, beam, late)


def is_collinear(points: Array) -> bool:
    """Return whether (K, 2 or 3) points lie nearly on a line."""
    if len(points) < 3:
        return True
    length, width, *_ = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(width < MIN_THICKNESS * length)


def well_connected(seen: Array) -> Array:
    """Return (J, K) `seen` without the views and markers that have too few sightings."""
    while True:
        views = seen.sum(axis=1) >= MIN_MARKERS_PER_VIEW
        kept = seen & views[:, None] & (seen.sum(axis=0) >= MIN_VIEWS_PER_MARKER)
        if (kept == seen).all():
            return kept
        seen = kept


def correlation_factor(fit: Adjustment) -> float:
    """Return how many neighbouring views count as one, since their residuals are alike.

    A specimen that deforms or a detector that distorts leaves such residuals.
    """
    order = np.argsort(fit.bundle.angles % (2 * np.pi))
    series = (fit.residuals * np.minimum(fit.weights, 1)[:, None])[order]
    correlation = np.clip((series[1:] * series[:-1]).sum() / ((series**2).sum() or 1), 0, 0.99)
    return float(min((1 + correlation) / (1 - correlation), len(order)))


def _starts(positions: Array, nominal: Array | None, tick: Tick) -> Iterator[Adjustment]:
    """Yield independent rough fits."""
    rng = np.random.default_rng(0)
    fits = filter(None, [_from_sample(positions, rng, tick) for _ in range(N_SAMPLES)])
    yield from sorted(fits, key=lambda fit: np.median(fit.misses[fit.seen]))[:SAMPLES_KEPT]
    guesses = [np.radians(np.linspace(0, arc, len(positions), False)) for arc in TRIAL_ARCS_DEG]
    for angles in guesses if nominal is None else [nominal, guesses[0]]:
        yield Adjustment.begin(_at_angles(positions, angles, tick).bundle, positions)


def _at_angles(positions: Array, angles: Array, tick: Tick, steady: bool = False) -> Adjustment:
    """Return a rough fit with the angles fixed at (J,) radians, and perhaps a `steady` stage."""
    # Markers move across the axis. Unless the stage is steady, only their relative motion shows it.
    strides = {1, max(len(positions) // 12, 1)}
    moves = np.concatenate([positions[n:] - positions[:-n] for n in strides]) @ [1, 1j]
    moves = moves if steady else np.array([moves - np.roll(moves, lag, axis=1) for lag in (1, 2)])
    moves, axis = moves[np.isfinite(moves) & (moves != 0)], 0.0
    if len(moves):
        weights = np.minimum(abs(moves), np.quantile(abs(moves), 0.7)) ** 2
        axis = float(np.angle(weights @ (moves / abs(moves)) ** 2) / 2)
    markers, centre = np.zeros((positions.shape[1], 3)), np.nanmedian(positions, axis=(0, 1))
    fit = Adjustment.begin(Bundle.steady(markers, centre, axis, angles), positions)
    fixed = MIN_NOISE * fit.extent / fit.levers
    widths = fixed if steady else np.r_[fixed[ANGLE], fit.view_widths[1:]]
    fit = replace(fit, model="parallel", view_widths=widths, expected_angles=angles, steady=steady)
    return fit.solved(tick, iterations=3).with_model("cone")


def _from_sample(positions: Array, rng: np.random.Generator, tick: Tick) -> Adjustment | None:
    """Factorise a few random views and the markers that all of them show, and add the rest."""
    seen = is_seen(positions)
    counts = seen.sum(axis=1)
    views = [rng.choice(len(seen), p=counts**2 / (counts**2).sum())]
    for _ in range(SAMPLE_VIEWS - 1):
        shared = seen[:, seen[views].all(axis=0)].sum(axis=1)
        shared[views] = 0
        if len(choices := np.flatnonzero(shared >= max(MIN_SHARED, WELL_SHARED * shared.max()))):
            views.append(rng.choice(choices))
    markers = rng.permutation(np.flatnonzero(seen[views].all(axis=0)))[:SAMPLE_MARKERS]
    try:
        structure = factorise_positions(positions[views][:, markers], refine=False)
        series = nearest_series(structure.geometry.rotations)
    except (PolytomoError, np.linalg.LinAlgError):
        return None
    points, shift = np.zeros((seen.shape[1], 3)), structure.geometry.shifts.mean(axis=0)
    points[markers] = np.nan_to_num(structure.points @ series.turn.T)
    bundle = Bundle.steady(points, shift, np.radians(series.axis_deg), np.zeros(len(seen)))
    fit = Adjustment.begin(bundle, positions)

    # Place the views that show known markers, then the markers that they show, and so on.
    known, waiting = np.isin(np.arange(len(points)), markers), np.ones(len(seen), bool)
    while waiting.any():
        tick()
        counts = (seen & known).sum(axis=1) * waiting
        ready = waiting & (counts >= min(MIN_SHARED, counts.max()))
        bundle.views[ready] = search_views(bundle, fit.positions[ready], (seen & known)[ready])[0]
        waiting &= ~ready
        weights = usable = seen * 1.0 * ~waiting[:, None]
        for _ in range(3):
            bundle = triangulate(bundle, fit.positions, weights, rounds=1)
            weights = usable * robust_weights(replace(fit, bundle=bundle).misses / fit.noise)
        known |= abs(np.exp(2j * bundle.angles) @ usable) < np.cos(DEPTH_SPREAD) * usable.sum(0)
    return replace(fit, bundle=bundle)


def _is_confirmed(best: Adjustment, second: Adjustment) -> bool:
    """Return whether two starts agree on so much well-fitted data that no more need be tried."""
    gap = tilt_gap_deg(np.degrees(best.bundle.angles), np.degrees(second.bundle.angles))
    is_precise = best.seen.sum() >= PLENTY and best.noise < CLOSE_FIT * best.extent
    return bool(is_precise and gap < AGREEMENT_DEG)


def _choose_model(cone: Adjustment, fits: list[Adjustment], beam: str, tick: Tick) -> Solution:
    leaning = cone.with_model("leaning").settled(tick, rounds=12)
    parallel = leaning.with_model("parallel").settled(tick, rounds=12)
    leans = _is_needed(leaning, parallel, abs(leaning.bundle.rig[TILT]) > CLEAR_LEAN)
    is_clear = abs(cone.bundle.rig[PERSPECTIVE]) * cone.extent > CLEAR_PERSPECTIVE
    is_cone = all(_is_needed(cone, simpler, is_clear) for simpler in (leaning, parallel))
    flat = leaning if leans else parallel
    supported = cone if is_cone else flat
    fit = {"auto": supported, "parallel": flat, "cone": cone}[beam]
    close = [other.bundle.angles for other in fits if other.score < cone.score + EVIDENCE]
    moves = cone.bundle.angles - fit.bundle.angles
    deforms = fit is supported and fit.score - cone.score > EVIDENCE
    leeway = abs(moves - moves[fit.placed].mean()) if deforms else 0.0
    return Solution(_finish(fit, tick), supported.model, fit.noise / cone.noise, close, leeway)


def _is_needed(richer: Adjustment, simpler: Adjustment, is_clear: bool) -> bool:
    """Return whether a richer model gains more than chance, or a specimen's deformation, gives."""
    gain, ratio = simpler.score - richer.score, simpler.noise / richer.noise
    if ratio > DECISIVE:
        return gain > EVIDENCE
    return is_clear and ratio > MARKED and gain > EVIDENCE * correlation_factor(richer) ** 2


def _finish(fit: Adjustment, tick: Tick) -> Adjustment:
    """Return the plain least-squares fit without the outliers."""
    for _ in range(2):
        used = fit.seen & (fit.misses <= max(OUTLIER * fit.noise, NEGLIGIBLE * fit.extent))
        # Rejecting a slight miss gains precision only where enough others are left.
        used |= fit.harmless & (used.sum(axis=1) < MIN_WITNESSES)[:, None]
        used &= 2 * used.sum(axis=0) > fit.seen.sum(axis=0)  # Mostly wrong: not a fixed marker.
        # A few markers can be made to fit in a view whose others say that it is spoilt.
        counts, shown = used.sum(axis=1), (fit.seen & used.any(axis=0)).sum(axis=1)
        used[(2 * counts <= shown) & (counts < MIN_WITNESSES)] = False
        used = well_connected(used if well_connected(used).any() else fit.seen)
        fit = replace(fit, weights=used * 1.0).settled(tick, 6, robust=False)
    # A stage that visibly moves may also drift, and then its J departures are not independent
    # evidence about the geometry. Widening their prior by √J makes them count as one.
    moving = fit.view_widths * fit.levers > fit.noise
    moving[ANGLE] = False
    widths = fit.view_widths * np.where(moving, np.sqrt(len(fit.seen)), 1)
    return replace(fit, view_widths=widths).solved(tick, iterations=40, tolerance=1e-8)
