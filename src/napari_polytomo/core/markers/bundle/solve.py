"""From tracks to the best-supported bundle: starts, choice of model, outliers."""

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array
from ...base.progress import Progress, Tick
from ...data.points import is_seen
from .adjust import Adjustment
from .model import ANGLE, PERSPECTIVE, TILT
from .start import column_start, pinned_start, starts
from .views import find_jolts, mend_views

MIN_MARKERS_PER_VIEW = 2  # One gives the shift, and a second the angle.
MIN_VIEWS_PER_MARKER = 2  # One leaves its depth free.
COLUMN_PROBES, COLUMN_SHARE = 20, 0.75  # Views looked at; the share of them that must show a line.
MIN_WITNESSES = 4  # Markers that must fit, in a view where most do not.
OUTLIER = 5.0  # Times the noise; Gaussian errors pass it four times in a million.
NEGLIGIBLE = 1e-3  # Of the extent: so small a residual is never an outlier.
PLENTY, CLOSE_FIT, AGREEMENT_DEG = 500, 0.01, 0.05  # Sightings; of the extent; rms.
MIN_THICKNESS = 0.05  # Of the width. In a thinner layer, slight deformation passes for rotation.
# A specimen that deforms, or a lens that distorts, leaves smooth residuals, part of which any
# richer model absorbs. The likelihood gained grows with the number of markers, so it proves nothing
# alone: the model must also remove much of the residual, or some of it by an effect too large to be
# a deformation. Tilt series mimic a perspective of up to 0.002 and a lean of up to 0.007.
EVIDENCE = 25.0  # In −2 log likelihood; chance gives five more parameters about 5.
DECISIVE, MARKED = 2.0, 1.2  # Factors on the noise.
CLEAR_PERSPECTIVE = 0.01  # The markers' extent over the source distance.
CLEAR_LEAN = 0.02  # Radians.


@dataclass(frozen=True, eq=False)
class Solution:
    """The final fit and what it was chosen from.

    Attributes
    ----------
    fit
    model : "parallel", "leaning" or "cone"
    supported
        The simplest of these models that explains the data, whichever was asked for.
    noise_ratio
        The final model's noise over the cone model's.
    rivals
        (J,) angles from every start that fitted about as well as the best.
    leeway : (J,) array or 0
        How far the angles move, in radians, under a richer model that fits significantly better
        but was put down to deformation.
    """

    fit: Adjustment
    model: str
    supported: str
    noise_ratio: float
    rivals: tuple[Array, ...]
    leeway: Array | float


def solve_bundle(
    positions: Array, beam: str, nominal: Array | None, progress: Progress, pinned: bool = False
) -> Solution:
    """Fit (J, K, 2) positions, NaN where unseen; `nominal` is (J,) radians or None.

    If `pinned`, the angles stay the nominal ones.
    """

    def ticker(fraction: float) -> Tick:
        return lambda: progress(fraction, "Adjusting the geometry")

    if nominal is not None and (column := _solve_column(positions, nominal, ticker(0))):
        return _choose_model(column, [], beam, ticker(0.5))
    if nominal is not None and pinned:
        start = pinned_start(positions, nominal, ticker(0)).with_model("cone").reweighted()
        return _choose_model(start.settled(ticker(0.2), rounds=12), [], beam, ticker(0.5))
    fits: list[Adjustment] = []

    def tick() -> None:
        ticker(0.14 * len(fits))()

    for start in starts(positions, nominal, tick):
        fits.append(mend_views(start.settled(tick, rounds=3), tick).settled(tick, rounds=4))
        if len(fits) > 1 and _is_confirmed(*sorted(fits, key=lambda fit: fit.score)[:2]):
            break
    cone, late = min(fits, key=lambda fit: fit.score), ticker(0.8)
    cone = find_jolts(mend_views(cone, late).settled(late, rounds=8), late).settled(late, rounds=8)
    return _choose_model(cone, fits, beam, ticker(0.85))


def _solve_column(positions: Array, nominal: Array, tick: Tick) -> Adjustment | None:
    """The cone-beam fit at the stage's angles, if the markers lie on a line and so give none."""
    views = [view[is_seen(view)] for view in positions[:: len(positions) // COLUMN_PROBES + 1]]
    if np.mean([is_collinear(points) for points in views]) < COLUMN_SHARE:
        return None
    fit = column_start(positions, nominal, tick).settled(tick, rounds=12)
    return fit if is_collinear(fit.bundle.markers[fit.fitted]) else None


def is_collinear(points: Array) -> bool:
    """Whether (K, 2 or 3) points lie nearly on a line."""
    if len(points) < 3:
        return True
    length, width, *_ = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(width < MIN_THICKNESS * length)


def _choose_model(cone: Adjustment, fits: list[Adjustment], beam: str, tick: Tick) -> Solution:
    leaning = cone.with_model("leaning").settled(tick, rounds=12)
    parallel = leaning.with_model("parallel").settled(tick, rounds=12)
    leans = _is_needed(leaning, parallel, abs(leaning.bundle.rig[TILT]) > CLEAR_LEAN)
    flat = "leaning" if leans else "parallel"
    is_clear = abs(cone.bundle.rig[PERSPECTIVE]) * cone.extent > CLEAR_PERSPECTIVE
    is_cone = all(_is_needed(cone, simpler, is_clear) for simpler in (leaning, parallel))
    supported = "cone" if is_cone else flat
    model = {"auto": supported, "parallel": flat, "cone": "cone"}[beam]
    fit = {"cone": cone, "leaning": leaning, "parallel": parallel}[model]
    rivals = tuple(rival.bundle.angles for rival in fits if rival.score < cone.score + EVIDENCE)
    moves = cone.bundle.angles - fit.bundle.angles
    deforms = model == supported and fit.score - cone.score > EVIDENCE
    leeway = abs(moves - moves[fit.placed].mean()) if deforms else 0.0
    return Solution(_finish(fit, tick), model, supported, fit.noise / cone.noise, rivals, leeway)


def _is_needed(richer: Adjustment, simpler: Adjustment, is_clear: bool) -> bool:
    """Whether a richer model gains more than chance, or than a specimen's deformation, gives."""
    gain, ratio = simpler.score - richer.score, simpler.noise / richer.noise
    if ratio > DECISIVE:
        return gain > EVIDENCE
    return is_clear and ratio > MARKED and gain > EVIDENCE * correlation_factor(richer) ** 2


def _is_confirmed(best: Adjustment, second: Adjustment) -> bool:
    """Whether two starts agree on so much well-fitted data that no more need be tried."""
    plenty = best.seen.sum() >= PLENTY and best.noise < CLOSE_FIT * best.extent
    return bool(plenty and angle_gap_deg(best.bundle.angles, second.bundle.angles) < AGREEMENT_DEG)


def angle_gap_deg(angles: Array, others: Array) -> float:
    """The rms difference of two sets of radians, whatever their zero and sense."""
    turns = (np.exp(1j * (sense * angles - others)) for sense in (1, -1))
    best = max(turns, key=lambda turn: abs(turn.sum()))
    return float(np.degrees(np.sqrt(np.mean(np.angle(best * np.conj(best.sum())) ** 2))))


def _finish(fit: Adjustment, tick: Tick) -> Adjustment:
    """Plain least squares without the outliers."""
    for _ in range(2):
        used = fit.seen & (fit.misses <= max(OUTLIER * fit.noise, NEGLIGIBLE * fit.extent))
        # Rejecting a slight miss gains precision only where enough others are left.
        used |= fit.harmless & (used.sum(axis=1) < MIN_WITNESSES)[:, None]
        used &= 2 * used.sum(axis=0) > fit.seen.sum(axis=0)  # Mostly wrong: not a fixed marker.
        # A few markers can be made to fit in a view whose others say that it is spoilt.
        counts, shown = used.sum(axis=1), (fit.seen & used.any(axis=0)).sum(axis=1)
        used[(2 * counts <= shown) & (counts < MIN_WITNESSES)] = False
        if not well_connected(used).any():
            used = fit.seen
        fit = replace(fit, weights=well_connected(used) * 1.0).settled(tick, 6, robust=False)
    # A stage that visibly moves may also drift, and then its J departures are not independent
    # evidence about the geometry. Widening their prior by √J makes them count as one.
    moving = fit.view_widths * fit.levers > fit.noise
    moving[ANGLE] = False
    widths = fit.view_widths * np.where(moving, np.sqrt(len(fit.seen)), 1)
    return replace(fit, view_widths=widths).solved(tick, iterations=40, tolerance=1e-8)


def well_connected(seen: Array) -> Array:
    """(J, K) `seen` without the views and markers that have too few sightings to be placed."""
    while True:
        views = seen.sum(axis=1) >= MIN_MARKERS_PER_VIEW
        kept = seen & views[:, None] & (seen.sum(axis=0) >= MIN_VIEWS_PER_MARKER)
        if (kept == seen).all():
            return kept
        seen = kept


def correlation_factor(fit: Adjustment) -> float:
    """How many neighbouring views count as one, since their residuals are alike; 1 or more.

    A specimen that deforms or a detector that distorts leaves such residuals.
    """
    order = np.argsort(fit.bundle.angles % (2 * np.pi))
    series = (fit.residuals * np.minimum(fit.weights, 1)[:, None])[order]
    power = (series**2).sum()
    correlation = np.clip((series[1:] * series[:-1]).sum() / power, 0, 0.99) if power else 0.0
    return float(min((1 + correlation) / (1 - correlation), len(order)))
