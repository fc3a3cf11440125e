"""A tilt series' axis and angles from the images alone, for an object of any shape.

The profile along the axis is the same in every view. Across it, the nth moment of each slice is a
trigonometric polynomial of degree n in the tilt (Helgason and Ludwig), so the right tilts are
those under which the moments are likeliest. That needs no order of acquisition.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import eval_chebyu

from ..base.arrays import Array
from ..base.pixels import even_waves
from ..data.axis import tilt_gap_deg
from ..data.stack import spread_views
from ..search.orders import SPANS_DEG, shortest_path, tilt_ranks
from .silhouettes import Silhouettes

AXES_DEG = np.arange(-90.0, 90.0, 3.0)
PROFILE_WAVES = np.array([2.0, 3.5, 5.0, 6.5, 8.0])  # Radians across the object's radius.
AXIS_VIEWS = 16  # More cost time and decide nothing.
SLICES, ORDERS, HARMONICS = 14, np.arange(1, 7), np.arange(7)
SHUFFLES = 10  # Random orders tried where views are too few to be sorted by likeness.
SORTABLE_VIEWS = 9
SAME_TILTS_DEG = 6.0


def find_axis(found: Silhouettes) -> tuple[float, float]:
    """Return the likeliest tilt-axis angle in degrees, and how unlike the views are along it.

    The second is a share of their unlikeness along other lines: near 0 for a tilt series.
    """
    chosen = spread_views(len(found.patches), AXIS_VIEWS)
    axes = np.radians(AXES_DEG)
    waves = (
        np.outer(PROFILE_WAVES / found.radius, [1, 1])[:, None] * np.c_[-np.sin(axes), np.cos(axes)]
    )
    waves = waves.reshape(-1, 2)
    # The views share one grid up to a shift, which leaves only a phase.
    grid, shifts = found.points[0], found.points[chosen, 0] - found.points[0, 0]
    width = (grid[:, 1] == grid[0, 1]).sum()
    across = even_waves(grid[:width, 0], -waves[:, 0])
    down = even_waves(grid[::width, 1], -waves[:, 1])
    rows = found.patches[chosen].reshape(len(chosen), -1, width) @ across.view(float)
    lines = (rows.view(complex) * down).sum(axis=1) * np.exp(1j * shifts @ waves.T)
    lines = lines.reshape(len(chosen), len(PROFILE_WAVES), -1) * PROFILE_WAVES[:, None]
    gaps = (abs(lines[:, None] - lines) ** 2).sum(axis=2)[np.triu_indices(len(chosen), 1)]
    # The better two thirds of the pairs, since a neighbour or the frame may spoil some views.
    scores = np.sort(gaps, axis=0)[: max(3, 2 * len(gaps) // 3)].mean(axis=0)
    best = int(scores.argmin())
    before, lowest, after = scores[[best - 1, best, (best + 1) % len(scores)]]
    offset = (before - after) / (2 * (before - 2 * lowest + after) + 1e-300)
    # A rod along the axis looks alike in every line of every view, but its lines differ.
    usual = max(scores.mean(), 0.6 * lines.var(axis=2).sum(axis=1).mean())
    return float(AXES_DEG[best] + 3 * offset), float(lowest / (usual + 1e-300))


def slice_moments(found: Silhouettes, axis_deg: float) -> Array:
    """Return the (orders, J, slices) Chebyshev moments across the axis."""
    cosine, sine = np.cos(np.radians(axis_deg)), np.sin(np.radians(axis_deg))
    across, along = np.moveaxis(found.points @ [[cosine, -sine], [sine, cosine]], -1, 0)
    reach = 2 * np.sqrt((along**2 * found.patches).sum(axis=1).mean())
    middles, spacing = np.linspace(-reach, reach, SLICES, retstep=True)
    shares = np.maximum(1 - abs(along[..., None] - middles) / spacing, 0) * found.patches[..., None]
    width = 2.6 * np.sqrt(abs(across**2 * found.patches).sum(axis=1).max())
    return (eval_chebyu(ORDERS[:, None], (across / width).clip(-1, 1)[:, None]) @ shares).swapaxes(
        0, 1
    )


def guess_tilts(moments: Array, chosen: Array, rng: np.random.Generator) -> list[Array]:
    """Return tilts in degrees under which the `chosen` views' moments agree, likeliest first."""
    features = moments.swapaxes(0, 1).reshape(moments.shape[1], -1)
    ramp = np.linspace(-0.5, 0.5, len(chosen))
    starts = [span * ramp for span in SPANS_DEG]
    usual = tilt_ranks(features)[chosen] / len(features) - 0.5
    for order in (usual, ramp[shortest_path(features[chosen])]):
        if abs(np.sign(np.diff(order)).mean()) < 1:
            starts += [span * order for span in SPANS_DEG[::2]]
    if len(chosen) < SORTABLE_VIEWS:
        starts += [SPANS_DEG[0] * rng.permutation(ramp) for _ in range(SHUFFLES)]
    guesses: list[Array] = []
    minima = map(_Consistency(moments[:, chosen]).minimum, starts)
    for _, tilts in sorted(minima, key=lambda each: each[0]):
        if all(tilt_gap_deg(tilts, other) > SAME_TILTS_DEG for other in guesses):
            guesses.append(tilts)
    return guesses


class _Consistency:
    """The moments as a Gaussian process over the tilt, with only their own harmonics."""

    def __init__(self, moments: Array) -> None:
        moments = moments / (np.sqrt(moments.var(axis=1).mean()) + 1e-300)
        self.gram = moments @ moments.mT / moments.shape[2]
        allowed = (ORDERS[:, None] >= HARMONICS) & ((ORDERS[:, None] - HARMONICS) % 2 == 0)
        self.powers = allowed * 2 * moments.var(axis=1).mean(axis=1)[:, None]
        self.powers /= allowed[:, 1:].sum(axis=1, keepdims=True)
        self.powers[:, 0] = allowed[:, 0] * (moments**2).mean(axis=(1, 2))

    def covariances(self, first: Array, second: Array) -> Array:
        """Return the (orders, J, J) covariances between two sets of (J, harmonics) waves."""
        return np.asarray((first * self.powers[:, None]).view(float) @ second.view(float).T)

    def cost(self, parameters: Array) -> tuple[float, Array]:
        """Return −2 log likelihood, and its slopes by the tilts and by the log of the noise."""
        waves, noise = np.exp(1j * np.outer(parameters[:-1], HARMONICS)), np.exp(parameters[-1])
        covariances = self.covariances(waves, waves) + noise * np.eye(len(waves))
        inverses = np.linalg.inv(covariances)
        pulls = inverses - inverses @ self.gram @ inverses
        slopes = self.covariances(1j * HARMONICS * waves, waves)
        cost = np.linalg.slogdet(covariances)[1].sum() + (inverses * self.gram).sum()
        by_tilts = 2 * (pulls * slopes).sum(axis=(0, 2))
        return cost, np.append(by_tilts, noise * np.einsum("nii", pulls))

    def minimum(self, tilts_deg: Array) -> tuple[float, Array]:
        """Return the cost and the tilts at the nearest minimum."""
        limits = [(None, None)] * len(tilts_deg) + [(-9, 1)]
        start, options = np.r_[np.radians(tilts_deg), -2.0], {"maxiter": 40, "ftol": 1e-5}
        found = minimize(self.cost, start, jac=True, bounds=limits, options=options)
        return found.fun, np.degrees(found.x[:-1])
