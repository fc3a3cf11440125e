"""Where the vertices lie in one view.

A view of point sources is a sum of K spikes, and a view of a polygon is a sum of K ramps, so
that its second derivative is such a sum too. We call the spikes knots.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, label

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, minimise
from ..data.ball import resized
from ..data.blur import widened
from ..data.kernel import Kernel
from .model import blurred, source_profiles
from .sinogram import MAX_VERTICES, Sinogram

INTEGRALS = {"points": 0, "polygon": 2}  # How often the spikes are integrated to give a view.
CANDIDATES = 96  # Places tried for each new knot.
SPIKE_NUMBERS, DISC_NUMBERS = 2.5, 3.5  # What a knot pays for, with half a number for its search.
FWHM_SIGMAS = np.sqrt(8 * np.log(2))


@dataclass(frozen=True, eq=False)
class Knots:
    """(K,) positions (px) and weights of one view's spikes, their kernel, and any radii."""

    positions: Array
    weights: Array
    kernel: Kernel
    radii: Array | None = None

    def select(self, keep: Array) -> "Knots":
        """Some of the knots, which may repeat."""
        radii = None if self.radii is None else self.radii[keep]
        return Knots(self.positions[keep], self.weights[keep], self.kernel, radii)

    def joined(self, more: "Knots") -> "Knots":
        """These and `more`."""
        positions, weights = (
            np.r_[self.positions, more.positions],
            np.r_[self.weights, more.weights],
        )
        radii = None if self.radii is None else np.r_[self.radii, more.radii]
        return Knots(positions, weights, self.kernel, radii)

    def profiles(self, grid: Array, order: int, derivatives: int = 0) -> list[Array]:
        """The spikes integrated `order` times, laid out as `source_profiles` has them."""
        offsets = grid - self.positions[:, None]
        if not order:
            return source_profiles(self.kernel, offsets, self.radii, derivatives)
        ramps = blurred(self.kernel, offsets, order)
        if not derivatives:
            return [ramps]
        return [ramps, -blurred(self.kernel, offsets, order - 1), 0 * ramps]


def knots_by_fit(
    view: Sinogram, shape: str, count: int | None, first: Knots, free_blur: bool, floor: float
) -> tuple[float, Knots]:
    """Add knots to one view while the fit gains by them, then drop those that it does not need.

    `first` has none, and gives the kernel and whether they are discs. At most `count` remain. A
    misfit under `floor` (rms) counts as none. Returns their penalised −2 log-likelihood too.
    """
    order, grid = INTEGRALS[shape], view.grid
    samples = view.flattened(view.data[0])
    penalty = (SPIKE_NUMBERS if first.radii is None else DISC_NUMBERS) * np.log(len(grid))

    def columns(knots: Knots) -> tuple[Array, Array]:
        spikes, *rest = (view.flattened(each) for each in knots.profiles(grid, order, 3))
        slopes, widening, *growth = (knots.weights[:, None] * each for each in rest)
        rows = [slopes, spikes, *growth, np.ones((1, len(grid)))]
        if free_blur and len(spikes):
            rows.append(widening.sum(axis=0, keepdims=True))
        residual = samples - knots.weights @ spikes
        view.budget.charge(350 + (0.05 + 0.1 * len(growth)) * spikes.size)
        return residual - residual.mean(), np.concatenate(rows).T

    def linearise(knots: Knots) -> NormalEquations:
        residual, derivatives = columns(knots)
        return NormalEquations.from_jacobians(
            residual[None], derivatives[None], derivatives[None, :, :0]
        )

    def advance(knots: Knots, step: Array, _: Array) -> Knots:
        n = len(knots.positions)
        blur = widened(knots.kernel, step[-1]) if free_blur else knots.kernel
        radii = None if knots.radii is None else resized(knots.radii, step[2 * n : 3 * n])
        return Knots(knots.positions + step[:n], knots.weights + step[n : 2 * n], blur, radii)

    def settle(knots: Knots) -> tuple[float, Knots]:
        spikes = view.flattened(knots.profiles(grid, order)[0])
        weights = np.linalg.lstsq(np.c_[spikes.T, np.ones(len(grid))], samples)[0][:-1]
        start = replace(knots, weights=weights)
        knots, equations = minimise(
            start, linearise, advance, iterations=25, tolerance=1e-3, damping=1e-6
        )
        misfit = np.log(equations.cost / len(grid) + floor**2)
        return view.size * misfit + penalty * len(weights), knots

    def best_addition(knots: Knots) -> Knots:
        residual, derivatives = columns(knots)
        if shape == "points":
            places = grid[np.argsort(gaussian_filter1d(residual, 1))[-CANDIDATES:]]
        else:
            places = np.linspace(grid[1], grid[-2], CANDIDATES)
        radii = None if knots.radii is None else np.resize(_trial_radii(len(grid)), len(places))
        trials = Knots(places, np.zeros(len(places)), knots.kernel, radii)
        spikes = view.flattened(trials.profiles(grid, order)[0])
        basis = np.linalg.qr(derivatives)[0]
        spikes -= spikes @ basis @ basis.T
        gains = spikes @ residual / (np.linalg.norm(spikes, axis=1) + 1e-9)
        return knots.joined(trials.select(np.r_[np.argmax(abs(gains) if order else gains)]))

    def misfit(knots: Knots) -> float:
        """What is left after a linear step in the weights and positions."""
        rows = view.flattened(np.concatenate(knots.profiles(grid, order, 1)[:2]))
        design = np.c_[rows.T, np.ones(len(grid))]
        view.budget.charge(200 + 0.1 * design.size)
        return float(np.linalg.norm(samples - design @ np.linalg.lstsq(design, samples)[0]))

    most = min(count or MAX_VERTICES, len(grid) // 4)
    trail = [settle(best_addition(first))]
    # Two knots may gain little until both are there, so look two past the best.
    while len(trail) < most + 2 and np.argmin([s for s, _ in trail[::-1]]) < 2:
        if view.budget.spent:
            break
        trail.append(settle(best_addition(trail[-1][1])))
    while (size := len(trail[-1][1].positions)) > 1 and not view.budget.spent:
        fewer = [trail[-1][1].select(keep) for keep in ~np.eye(size, dtype=bool)]
        trail.append(settle(min(fewer, key=misfit)))
        if size - 1 <= most and trail[-1][0] > min(s for s, _ in trail):
            break
    return min((item for item in trail if len(item[1].positions) <= most), key=lambda x: x[0])


def no_knots(view: Sinogram, shape: str, kernel: Kernel | None, discs: bool = False) -> Knots:
    """Where `knots_by_fit` starts; without a kernel, from a guess at the blur."""
    sigma = 1.0
    if shape == "points" and not discs:
        samples = view.flattened(view.data[0])
        runs = label(samples >= samples.max() / 2)[0]
        sigma = max((runs == runs[samples.argmax()]).sum() / FWHM_SIGMAS, 0.5)
    nothing = np.empty(0)
    return Knots(nothing, nothing, kernel or Kernel("gaussian", sigma), nothing if discs else None)


def _trial_radii(width: int) -> Array:
    return np.geomspace(2, max(width / 24, 3), 5)
