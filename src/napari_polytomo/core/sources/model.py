"""3D point sources and their views, fitted to all pixels at once."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, minimise
from ..base.progress import Progress
from ..data.blur import widened
from ..data.geometry import Geometry, turn_views
from ..data.kernel import Kernel
from ..data.rigid import POSE, camera_derivatives
from .view import Leftover, Spots, leftover, spot_products

OWN = POSE + 4  # A view's pose, gain and background plane.
CONVERGED = 0.02  # In χ²: a smaller gain ends a fit.


@dataclass(frozen=True, eq=False)
class Sources:
    """The unknowns: (K, 3) points, (K,) amplitudes, a kernel, and each view's own numbers."""

    points: Array
    amplitudes: Array
    kernel: Kernel
    rotations: Array
    shifts: Array
    gains: Array
    background: Array

    @property
    def geometry(self) -> Geometry:
        """The views."""
        return Geometry(self.rotations, self.shifts)

    def spots(self, view: int) -> Spots:
        """The sources as one view shows them."""
        positions = self.points @ self.rotations[view, :2].T + self.shifts[view]
        amplitudes = self.gains[view] * self.amplitudes
        return Spots(positions, amplitudes, self.background[view], self.kernel)

    def of_views(self, views: Array) -> "Sources":
        """With only some views."""
        own = self.rotations, self.shifts, self.gains, self.background
        return Sources(self.points, self.amplitudes, self.kernel, *(each[views] for each in own))

    def of_points(self, keep: Array) -> "Sources":
        """With only some sources."""
        return replace(self, points=self.points[keep], amplitudes=self.amplitudes[keep])

    def normalised(self) -> "Sources":
        """The same images, from points of mean zero and gains of mean one."""
        centre, gain = self.points.mean(axis=0), self.gains.mean() or 1.0
        return replace(
            self,
            points=self.points - centre,
            shifts=self.shifts + self.rotations[:, :2] @ centre,
            amplitudes=self.amplitudes * gain,
            gains=self.gains / gain,
        )


Fit = tuple[Sources, NormalEquations]
"""A minimum and the equations there."""


@dataclass(frozen=True, eq=False)
class SourceImages:
    """J images, their (J,) noise, whether the kernel is being estimated, and where to report."""

    images: list[Array]
    noise: Array
    free_blur: bool
    tick: Progress

    @property
    def size(self) -> int:
        """The number of pixels."""
        return len(self.images) * self.images[0].size

    def of_views(self, views: Array) -> "SourceImages":
        """Only some views, by index."""
        return replace(self, images=[self.images[j] for j in views], noise=self.noise[views])

    def leftover(self, model: Sources, view: int) -> Leftover:
        """What the model does not explain of a view."""
        self.tick(0, "Examining the residual")
        return leftover(self.images[view], model.spots(view))

    def products(self, model: Sources, view: int) -> Array:
        """A view's `spot_products`, for noise of unit variance."""
        self.tick(0, "Fitting the sources to the images")
        return spot_products(self.images[view], model.spots(view)) / self.noise[view] ** 2

    def linearise(self, model: Sources) -> NormalEquations:
        """Shared: the points, amplitudes and kernel's variance. Own: pose, gain and background."""
        count = len(model.points)
        shared = 4 * count + 1
        total, rows = np.zeros((shared, shared + OWN + 1)), []
        flat = np.arange(3 * count) % 3 < 2
        for view, rotation in enumerate(model.rotations[:, None]):
            by_points, by_pose = camera_derivatives(model.points @ rotation.mT, rotation)
            chain = np.zeros((3 * count + 5, shared + OWN + 1))
            chain[: 2 * count, : 3 * count] = by_points[0, flat]
            chain[: 2 * count, shared : shared + POSE] = by_pose[0, flat]
            chain[2 * count : -5, 3 * count : 4 * count] = model.gains[view] * np.eye(count)
            chain[2 * count : -5, shared + POSE] = model.amplitudes
            chain[-5:-2, -4:-1] = np.eye(3)
            chain[-2, shared - 1], chain[-1, -1] = self.free_blur, 1
            products = chain.T @ self.products(model, view) @ chain
            total += products[:shared]
            rows.append(products[shared:].copy())
        own = np.array(rows)
        return NormalEquations(
            own[:, -1, -1],
            total[:, :shared],
            total[:, -1],
            own[:, :-1, shared:-1],
            own[:, :-1, -1],
            own[:, :-1, :shared],
        )

    def refine(self, model: Sources, *, iterations: int = 20, poses_only: bool = False) -> Fit:
        """The nearest minimum, and the equations there."""

        def linearise(model: Sources) -> NormalEquations:
            equations = self.linearise(model)
            if not poses_only:
                return equations
            still = 0 * equations.shared_gradient
            return replace(equations, coupling=0 * equations.coupling, shared_gradient=still)

        def advance(model: Sources, shared: Array, own: Array) -> Sources:
            count = len(model.points)
            return Sources(
                model.points + shared[: 3 * count].reshape(-1, 3),
                np.maximum(model.amplitudes + shared[3 * count : -1], model.amplitudes / 10),
                widened(model.kernel, shared[-1]) if self.free_blur else model.kernel,
                turn_views(model.rotations, own[:, :3]),
                model.shifts + own[:, 3:POSE],
                np.maximum(model.gains + own[:, POSE], model.gains / 10),
                model.background + own[:, POSE + 1 :],
            )

        tolerance = CONVERGED / self.size
        return minimise(
            model, linearise, advance, iterations=iterations, tolerance=tolerance, damping=1e-5
        )
