"""Many trial polyhedra for one view, fitted to its spectrum side by side.

A view shows each vertex's x and y, but of the depths only the thickness between front and back.
Any shear or stretch along the rays, or a mirror in depth, fits equally, and none moves x or y.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.progress import Tick
from ..polyhedra.hull import quick_faces
from ..polyhedra.spectra import Spectra
from ..polyhedra.transform import pose_products

FIRST_DAMPING, LEAST_DAMPING = 3e-2, 1e-7
SETTLED = 0.05  # In χ²: a step that promises less moves no vertex by much of its error.
SETTLED_SHARE = 1e-3  # Of χ²: a trial that is far from fitting need not be placed exactly.
ONLY_VIEW = np.zeros(1, np.int64)


@dataclass(frozen=True, eq=False)
class Trials:
    """B polyhedra of K vertices.

    Attributes
    ----------
    vertices : (B, K, 3) array
        In the view's own axes, px from its centroid.
    blurs : (B,) array
        Variance (px²) of a Gaussian, in place of an unknown kernel.
    costs : (B,) array
        χ² when they were last fitted.
    """

    vertices: Array
    blurs: Array
    costs: Array

    def select(self, which: Array | slice) -> "Trials":
        """Only these trials."""
        return Trials(self.vertices[which], self.blurs[which], self.costs[which])

    def joined(self, other: "Trials") -> "Trials":
        """These and `other`, which have as many vertices, best first."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = Trials(*(np.concatenate(pair) for pair in pairs))
        return both.select(both.costs.argsort(kind="stable"))


@dataclass(frozen=True, eq=False)
class View:
    """One view's spectrum, the density that sets the unit of depth, and a progress report."""

    spectra: Spectra
    density: float
    tick: Tick

    def at(self, coefficients: int) -> "View":
        """At a coarser resolution."""
        return replace(self, spectra=self.spectra.coarsest(coefficients))

    def products(self, vertices: Array, blurs: Array) -> Array:
        """(B, 3K + 3, 3K + 3) MᵀM, for M's columns (vertices, blur, gain, residual)."""
        self.tick()
        spectra, density = self.spectra, np.array([self.density])
        squares = (spectra.frequencies**2).reshape(len(spectra.transfer), 2, -1).sum(axis=1)
        transfers = spectra.transfer * np.exp(-blurs[:, None, None] / 2 * squares)
        return np.concatenate(
            [
                pose_products(
                    one[None],
                    quick_faces(one),
                    spectra.frequencies,
                    transfer,
                    density,
                    spectra.data,
                    ONLY_VIEW,
                )
                for one, transfer in zip(vertices, transfers, strict=True)
            ]
        )

    def refine(self, trials: Trials, iterations: int) -> Trials:
        """Levenberg–Marquardt on each trial, with a damping of its own. The best comes first."""
        vertices, blurs = trials.vertices.copy(), trials.blurs.copy()
        n = vertices[0].size
        free = n + (not self.spectra.blur_known)
        products = self.products(vertices, blurs)
        damping, active = np.full(len(blurs), FIRST_DAMPING), np.arange(len(blurs))
        for _ in range(iterations):
            normal, gradient = products[active, :free, :free], products[active, :free, -1]
            diagonal = np.einsum("bii->bi", normal)
            # A vertex on a flat part slides freely. Damping all alike keeps it from running off.
            stiffness = diagonal + 1e-12
            stiffness[:, :n] = stiffness[:, :n].mean(axis=1, keepdims=True)
            diagonal += damping[active, None] * stiffness
            steps = np.linalg.solve(normal, gradient[..., None])[..., 0]
            moved = vertices[active] + steps[:, :n].reshape(len(active), -1, 3)
            blurred = np.maximum(blurs[active] + steps[:, n:].sum(axis=1), 0)
            tried = self.products(moved, blurred)
            better = tried[:, -1, -1] < products[active, -1, -1]
            taken = active[better]
            vertices[taken], blurs[taken] = moved[better], blurred[better]
            products[taken] = tried[better]
            damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 8), LEAST_DAMPING)
            small = SETTLED + SETTLED_SHARE * (products[active, -1, -1] - self.spectra.size).clip(0)
            active = active[(steps * gradient).sum(axis=1) > small]
            if not len(active):
                break
        costs = products[:, -1, -1]
        return Trials(vertices, blurs, costs).select(costs.argsort(kind="stable"))
