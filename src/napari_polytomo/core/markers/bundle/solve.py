"""From tracks to the best-supported bundle: starts, choice of model, outliers."""

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array
from ...base.progress import Progress, Tick
from .adjust import Adjustment
from .model import ANGLE
from .start import starts
from .views import find_jolts, mend_views

MIN_MARKERS_PER_VIEW = 2
MIN_VIEWS_PER_MARKER = 2
OUTLIER = 5.0  # Times the noise; Gaussian errors pass it four times in a million.
NEGLIGIBLE = 1e-3  # Of the extent: so small a residual is never an outlier.
# Most reconstruction programs cannot use a leaning axis, so it must cut the noise by this factor.
LEAN = 1.2
PLENTY, CLOSE_FIT, AGREEMENT_DEG = 500, 0.01, 0.05  # Sightings; of the extent; rms.
DECISIVE = 1.5  # A factor on the noise that no model gains by mimicking deformation.
EVIDENCE = 25.0  # In −2 log likelihood; chance gives four more parameters about 4.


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
    """

    fit: Adjustment
    model: str
    supported: str
    noise_ratio: float
    rivals: tuple[Array, ...]


def solve_bundle(
    positions: Array, beam: str, nominal: Array | None, progress: Progress
) -> Solution:
    """Fit (J, K, 2) positions, NaN where unseen; `nominal` is (J,) radians or None."""

    def ticker(fraction: float) -> Tick:
        return lambda: progress(fraction, "Adjusting the geometry")

    fits: list[Adjustment] = []
    for start in starts(positions, nominal, lambda: ticker(0.14 * len(fits))()):
        tick = ticker(0.14 * len(fits))
        fits.append(mend_views(start.settled(tick, rounds=3), tick).settled(tick, rounds=4))
        if len(fits) > 1 and _is_confirmed(*sorted(fits, key=lambda fit: fit.score)[:2]):
            break
    tick = ticker(0.8)
    cone = min(fits, key=lambda fit: fit.score)
    cone = find_jolts(mend_views(cone, tick).settled(tick, rounds=8), tick).settled(tick, rounds=8)
    leaning = cone.with_model("leaning").settled(tick, rounds=12)
    parallel = leaning.with_model("parallel").settled(tick, rounds=12)

    leans = _is_needed(leaning, parallel) and parallel.noise > LEAN * leaning.noise
    flat = "leaning" if leans else "parallel"
    supported = "cone" if _is_needed(cone, leaning) and _is_needed(cone, parallel) else flat
    model = {"auto": supported, "parallel": flat, "cone": "cone"}[beam]
    fit = {"cone": cone, "leaning": leaning, "parallel": parallel}[model]
    rivals = tuple(rival.bundle.angles for rival in fits if rival.score < cone.score + EVIDENCE)
    return Solution(finish(fit, ticker(0.9)), model, supported, fit.noise / cone.noise, rivals)


def _is_needed(richer: Adjustment, simpler: Adjustment) -> bool:
    """Whether a richer model gains more than chance, or than a specimen's deformation, gives."""
    gain = simpler.score - richer.score
    beyond_doubt = simpler.noise > DECISIVE * richer.noise
    return gain > EVIDENCE * (1 if beyond_doubt else correlation_factor(richer) ** 2)


def _is_confirmed(best: Adjustment, second: Adjustment) -> bool:
    """Whether two starts agree on so much well-fitted data that no more need be tried."""
    plenty = best.seen.sum() >= PLENTY and best.noise < CLOSE_FIT * best.extent
    return bool(plenty and angle_gap_deg(best.bundle.angles, second.bundle.angles) < AGREEMENT_DEG)


def angle_gap_deg(angles: Array, others: Array) -> float:
    """The rms difference of two sets of radians, whatever their zero and sense."""
    turns = (np.exp(1j * (sense * angles - others)) for sense in (1, -1))
    best = max(turns, key=lambda turn: abs(turn.sum()))
    return float(np.degrees(np.sqrt(np.mean(np.angle(best * np.conj(best.sum())) ** 2))))


def finish(fit: Adjustment, tick: Tick) -> Adjustment:
    """Plain least squares without the outliers."""
    for _ in range(2):
        used = fit.seen & (fit.misses <= max(OUTLIER * fit.noise, NEGLIGIBLE * fit.extent))
        used &= 2 * used.sum(axis=0) > fit.seen.sum(axis=0)  # Mostly wrong: not a fixed marker.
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
