"""What tilts are expected to be: the stage's angles, or even steps, with heavy tails.

Stages are mostly right to a degree and sometimes far off, so the gaps follow Student's t, with a
scatter that is estimated from them. A stage that is plainly wrong thus loses its pull.
"""

from dataclasses import dataclass
from math import lgamma, log, sqrt

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled
from ..base.least_squares import NormalEquations
from ..data.axis import about_mean, in_one_turn, wrapped

TAILS = 4.0  # Student's degrees of freedom.
STAGE_SCATTER_DEG, STEP_SCATTER_DEG = 0.5, 1.0  # The least that is assumed about each trend.
WRONG_STAGE = 10.0  # In χ²: the odds against angles that belong to other views.
USUAL_SPAN_DEG, SPAN_SPREAD, LEAST_SPAN_DEG = 150.0, 0.4, 5.0  # A series' range is log-normal.
OUTLIER_SIGMAS = 2.5
LOOSE_SCATTER_DEG = 5.0  # About half of a usual step.
ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Trend:
    """The likeliest account of J tilts, in degrees.

    Attributes
    ----------
    source : "stage", "order" or "sorted"
        The stage's angles, even steps through the stack, or even steps in some other order.
    gaps : (J,) array
        From each tilt to the trend.
    scatter
    cost
        −2 log of the prior, in χ². It is zero for tilts that are the stage's.
    levers, span : (J,) array and float
        Even steps are ``span * levers`` plus a constant. The stage has no levers.
    """

    source: str
    gaps: Array
    scatter: float
    cost: float
    levers: Array
    span: float

    @property
    def outliers(self) -> Array:
        """Return (J,) booleans for the tilts that the trend does not account for."""
        return abs(self.gaps) > OUTLIER_SIGMAS * self.scatter

    @property
    def is_loose(self) -> bool:
        """Return whether neither the stage nor the stack's order says where each view belongs."""
        return self.source == "sorted" or self.scatter > LOOSE_SCATTER_DEG

    def equations(self) -> NormalEquations:
        """Return the prior for each tilt, with the trend's zero and span shared, in radians."""
        count, unit = len(self.gaps), np.degrees(1)
        roots = np.sqrt((TAILS + 1) / (TAILS * self.scatter**2 + self.gaps**2))[:, None]
        columns = np.zeros((count, 2, 4))
        columns[:, 0] = (
            roots
            * np.c_[np.full(count, -unit), -unit * self.levers, np.full(count, unit), self.gaps]
        )
        if self.source != "stage":
            span = np.copysign(max(abs(self.span), LEAST_SPAN_DEG), self.span)
            columns[0, 1] = 0, unit / (SPAN_SPREAD * span), 0, -_span_sigmas(self.span)
        return NormalEquations.from_products(columns.mT @ columns, 2)


def find_trend(tilts_deg: Array, stage_deg: Array | None, places: Array | None) -> Trend:
    """Fit the stage's angles in either sense and, given the views' `places`, even steps."""
    count, rows = len(tilts_deg), []
    if stage_deg is not None:
        for sense in (1, -1):
            rows.append(
                ("stage", about_mean(tilts_deg - sense * stage_deg), np.zeros(count), 0.0, 0.0)
            )
    if places is not None:
        odds = WRONG_STAGE * (stage_deg is not None)
        order, levers = np.argsort(places), (places - places.mean()) / np.ptp(places)
        span = np.sort(wrapped(np.diff(tilts_deg[order])) / np.diff(levers[order]))[count // 2 - 1]
        rows.append(("order", about_mean(tilts_deg - span * levers), levers, span, odds))
        tilts = in_one_turn(tilts_deg)
        levers, span = tilts.argsort().argsort() / (count - 1) - 0.5, np.ptp(tilts)
        rows.append(("sorted", tilts - span * levers, levers, span, odds + 2 * lgamma(count + 1)))
    trends = []
    for source, misses, levers, span, odds in rows:
        floor = STAGE_SCATTER_DEG if source == "stage" else STEP_SCATTER_DEG
        gaps = np.sort(misses)[count // 2] - misses
        scatter, slope, cost = _fit_line(gaps, levers, floor, np.sort(abs(gaps))[count // 2])
        cost += odds + (source != "stage") * _span_sigmas(span - slope) ** 2
        trends.append(Trend(source, gaps, scatter, float(cost), levers, span - slope))
    return min(trends, key=lambda trend: trend.cost)


@compiled
def _fit_line(gaps: Array, levers: Array, floor: float, scatter: float) -> tuple[float, ...]:
    """Take a robust line out of `gaps`, in place, and return their scatter, its slope and χ²."""
    count, slope, scatter = len(gaps), 0.0, max(scatter, floor)
    for _ in range(ROUNDS):
        total = x = y = xx = xy = yy = 0.0
        for i in range(count):
            weight = (TAILS + 1) / (TAILS * scatter**2 + gaps[i] ** 2)
            total, x, y = total + weight, x + weight * levers[i], y + weight * gaps[i]
            xx, xy = xx + weight * levers[i] ** 2, xy + weight * levers[i] * gaps[i]
            yy += weight * gaps[i] ** 2
        scatter = max(scatter * sqrt(yy / count), floor)
        step = (xy - x * y / total) / (xx - x * x / total + 1e-30)
        slope += step
        for i in range(count):
            gaps[i] -= y / total + step * (levers[i] - x / total)
    cost = 2 * count * log(scatter / STAGE_SCATTER_DEG)
    for i in range(count):
        cost += (TAILS + 1) * log(1 + (gaps[i] / scatter) ** 2 / TAILS)
    return scatter, slope, cost


def _span_sigmas(span: float) -> float:
    return log(max(abs(span), LEAST_SPAN_DEG) / USUAL_SPAN_DEG) / SPAN_SPREAD
