"""What tilts are expected to be: the stage's angles, or even steps, with heavy tails.

Stages are mostly right to a degree and sometimes far off, so the gaps follow Student's t, with a
scatter that is estimated from them. A stage that is plainly wrong thus loses its pull.
"""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from ..base.arrays import Array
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
        roots = np.sqrt(_weights(self.gaps, self.scatter))[:, None]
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
        span = np.median(wrapped(np.diff(tilts_deg[order])) / np.diff(levers[order]))
        rows.append(("order", about_mean(tilts_deg - span * levers), levers, span, odds))
        tilts = in_one_turn(tilts_deg)
        levers, span = tilts.argsort().argsort() / (count - 1) - 0.5, np.ptp(tilts)
        rows.append(("sorted", tilts - span * levers, levers, span, odds + 2 * lgamma(count + 1)))
    sources, misses, levers, spans, costs = map(np.array, zip(*rows, strict=True))
    floors = np.where(sources == "stage", STAGE_SCATTER_DEG, STEP_SCATTER_DEG)[:, None]
    misses -= np.median(misses, axis=1, keepdims=True)
    scatters = np.maximum(np.median(abs(misses), axis=1, keepdims=True), floors)
    for _ in range(ROUNDS):
        weights = _weights(misses, scatters)
        scatters = np.maximum(
            scatters * np.sqrt(np.vecdot(weights, misses**2)[:, None] / count), floors
        )
        weights /= weights.sum(axis=1, keepdims=True)
        arms = levers - np.vecdot(weights, levers)[:, None]
        slopes = np.vecdot(weights * arms, misses) / (np.vecdot(weights * arms, arms) + 1e-30)
        misses -= np.vecdot(weights, misses)[:, None] + slopes[:, None] * arms
        spans += slopes
    costs += (TAILS + 1) * np.log1p((misses / scatters) ** 2 / TAILS).sum(axis=1)
    costs += 2 * count * np.log(scatters[:, 0] / STAGE_SCATTER_DEG)
    costs += (sources != "stage") * _span_sigmas(spans) ** 2
    best = costs.argmin()
    return Trend(
        str(sources[best]), -misses[best], scatters[best, 0], costs[best], levers[best], spans[best]
    )


def _weights(gaps: Array, scatter: Array | float) -> Array:
    return (TAILS + 1) / (TAILS * scatter**2 + gaps**2)


def _span_sigmas(span: Array | float) -> Array:
    return np.log(np.maximum(np.abs(span), LEAST_SPAN_DEG) / USUAL_SPAN_DEG) / SPAN_SPREAD
