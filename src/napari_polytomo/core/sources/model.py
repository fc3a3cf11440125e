"""3D point sources and their views, fitted to all pixels at once."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Indexed
from ..base.budget import Budget
from ..base.least_squares import NormalEquations
from ..base.progress import Progress
from ..data.ball import resized
from ..data.geometry import Geometry, turn_views
from ..data.kernel import Kernel
from ..data.rigid import POSE, camera_derivatives
from ..search import driver
from ..search.poses import Poses
from .detect import search_view
from .residual import Residual, filtered_residual
from .view import PointSpread, Spots, products_work, spot_products

OWN = POSE + 4  # A view's pose, gain and background plane.
GAIN = -4  # Its place among those.
VIEW_SECONDS = 0.6  # Of counted work, for one view's own spots.
NEAREST = 0.2  # Of the source's distance: how near to it a wild step may take a point.
CONVERGED = 0.02  # In χ²: a smaller gain ends a fit.


@dataclass(frozen=True, eq=False)
class Sources(Indexed):
    """The unknowns: K sources, their point-spread function, and J views.

    In a `series`, the views are one turn times tilts about the object's y axis. `cone` is one over
    a cone beam's source distance, negative for the mirror image, and is fitted if `free_cone`.
    """

    points: Annotated[Array, "K3"]
    amplitudes: Annotated[Array, "K"]
    radii: Annotated[Array, "K"]
    psf: PointSpread
    rotations: Annotated[Array, "J33"]
    shifts: Annotated[Array, "J2"]
    gains: Annotated[Array, "J"]
    background: Annotated[Array, "J3"]
    series: bool = False
    cone: float = 0.0
    free_cone: bool = False

    @property
    def geometry(self) -> Geometry:
        """The views."""
        return Geometry.in_cone(self.rotations, self.shifts, self.cone)

    def spots(self, view: int) -> Spots:
        """Return the sources as one view shows them."""
        turned = self.points @ self.rotations[view].T
        scales = 1 / np.maximum(1 + self.cone * turned[:, 2], NEAREST)
        positions = (turned[:, :2] + self.shifts[view]) * scales[:, None]
        amplitudes = self.gains[view] * self.amplitudes * scales**2
        return Spots(positions, amplitudes, self.radii * scales, self.background[view], self.psf)

    def with_poses(self, others: "Sources", turned: Array) -> "Sources":
        """Return it with the views of `others` where the (J,) booleans `turned` say."""
        return self.with_views(turned, others.of_views(turned))

    def normalised(self) -> "Sources":
        """Return it with gains of mean one and, in a parallel beam, points of mean zero."""
        centre, gain = self.points.mean(axis=0) * (not self.cone), self.gains.mean() or 1.0
        points, shifts = self.points - centre, self.shifts + self.rotations[:, :2] @ centre
        amplitudes, gains = self.amplitudes * gain, self.gains / gain
        return replace(self, points=points, shifts=shifts, amplitudes=amplitudes, gains=gains)


Fit = driver.Fit[Sources]


@dataclass(frozen=True, eq=False)
class SourceImages:
    """J images, and what a search of them shares.

    Attributes
    ----------
    images, noise
        Each view's pixels, and the standard deviation that weights them.
    numbers : (J,) array
        The views' places among the usable ones.
    psf
        What each view's own spots are searched for with.
    correlation
        How many pixels of the residual count as one.
    poses
        What the lab knows of the views. A model says whether they are a series.
    """

    images: list[Array]
    noise: Array
    numbers: Array
    psf: PointSpread
    tick: Progress
    budget: Budget
    correlation: float = 1.0
    poses: Poses = field(default_factory=Poses)
    _found: dict[int, Spots] = field(default_factory=dict)

    @property
    def size(self) -> float:
        """The number of independent pixels."""
        return len(self.images) * self.images[0].size / self.correlation

    def of_views(self, views: Array) -> "SourceImages":
        """Return only these views."""
        images, noise = [self.images[j] for j in views], self.noise[views]
        poses, numbers = self.poses.select(views), self.numbers[views]
        return replace(self, images=images, noise=noise, numbers=numbers, poses=poses)

    def smoothed(self, model: Sources, sigma: float) -> tuple["SourceImages", Sources]:
        """Return the images and their model, blurred so that rough places overlap true ones."""
        images = [ndimage.gaussian_filter(image, sigma, mode="nearest") for image in self.images]
        self.budget.charge(len(images) * images[0].size * (0.01 + 0.004 * sigma))
        wide = Kernel("gaussian", float(np.sqrt(model.psf.kernel.variance + sigma**2)))
        psf = replace(model.psf, kernel=wide, free_blur=False)
        return replace(self, images=images), replace(model, psf=psf)

    def found(self) -> list[Spots]:
        """Return the spots that each view shows on its own."""
        psf = replace(self.psf, free_blur=False)
        for number, image in zip(self.numbers.tolist(), self.images, strict=True):
            if number not in self._found:
                with self.budget.share(VIEW_SECONDS) as share:
                    self._found[number] = search_view(image, psf, self.tick, share)[0]
        return [self._found[number] for number in self.numbers.tolist()]

    def residual(self, spots: Spots, view: int) -> Residual:
        """Return what `spots` do not explain of a view."""
        self.tick(0, "Examining the residual")
        return filtered_residual(self.images[view], spots, self.budget)

    def products(self, model: Sources, view: int) -> Array:
        """Return a view's `spot_products`, for noise of unit variance."""
        self.tick(0, "Fitting the sources to the images")
        spots = model.spots(view)
        self.budget.charge(1.3 * products_work(self.images[view], spots))
        return spot_products(self.images[view], spots) / self.noise[view] ** 2

    def linearise(self, model: Sources) -> NormalEquations:
        """Return the equations, with each view's own pose, gain and background plane.

        Shared are the points, amplitudes, any squared radii, the cone and the blur's variance.
        """
        count = len(model.points)
        sizes = count if model.psf.radius else 0
        shared = 4 * count + sizes + 2
        total, rows = np.zeros((shared, shared + OWN + 1)), []
        lights = slice(2 * count, 3 * count)
        for view, rotation in enumerate(model.rotations[:, None]):
            turned = model.points @ rotation.mT
            by_points, by_pose = camera_derivatives(turned, rotation)
            depths = turned[0, :, 2:]
            scales = 1 / np.maximum(1 + model.cone * depths, NEAREST)
            inward = -(turned[0, :, :2] + model.shifts[view]) * scales**2
            moves = np.c_[by_points[0], by_pose[0]].reshape(count, 3, -1)
            moves = scales[..., None] * moves[:, :2] + model.cone * inward[..., None] * moves[:, 2:]
            moves, areas = moves.reshape(2 * count, -1), scales[:, 0] ** 2
            chain = np.zeros((3 * count + sizes + 5, shared + OWN + 1))
            chain[: 2 * count, : 3 * count] = moves[:, :-POSE]
            chain[: 2 * count, shared : shared + POSE] = moves[:, -POSE:]
            chain[: 2 * count, shared - 2] = model.free_cone * (inward * depths).ravel()
            chain[lights, 3 * count : 4 * count] = model.gains[view] * np.diag(areas)
            chain[lights, shared + POSE] = model.amplitudes * areas
            chain[3 * count : -5, 4 * count : shared - 2] = np.diag(areas[:sizes])
            chain[-5:-2, -4:-1] = np.eye(3)
            chain[-2, shared - 1], chain[-1, -1] = model.psf.free_blur, 1
            products = chain.T @ self.products(model, view) @ chain
            total += products[:shared]
            rows.append(products[shared:].copy())
        own = np.array(rows)
        costs, blocks, pulls = own[:, -1, -1], own[:, :-1, shared:-1], own[:, :-1, -1]
        coupling = own[:, :-1, :shared]
        return NormalEquations(costs, total[:, :shared], total[:, -1], blocks, pulls, coupling)

    def poses_of(self, model: Sources) -> Poses:
        """Return how the model's views may move."""
        return self.poses.moving("axis" if model.series else "free")

    def refine(
        self,
        model: Sources,
        *,
        iterations: int = 20,
        poses_only: bool = False,
        steadiness: float = np.inf,
    ) -> Fit:
        """Return the nearest minimum, and the equations there.

        Steps in the tilts of a series are damped as if each were known to `steadiness` (radians).
        """

        def linearise(model: Sources) -> NormalEquations:
            equations = self.linearise(model)
            axis = model.rotations[0, :, 1]
            equations.own[:, :3, :3] += np.outer(axis, axis) * unit(equations) / steadiness**2
            return equations

        def unit(equations: NormalEquations) -> float:
            return equations.cost / self.size

        # Correlated noise comes with a model that is not exact, which steps approach only slowly.
        tolerance = CONVERGED * self.correlation / self.size
        work = len(self.images) * products_work(self.images[0], model.spots(0))
        iterations = int(np.clip(self.budget.affords(work), 1, iterations))
        return driver.descend(
            model,
            linearise,
            _advance,
            self.poses_of(model),
            unit=unit,
            views_only=poses_only,
            iterations=iterations,
            tolerance=tolerance,
            damping=1e-5,
        )


def _advance(model: Sources, shared: Array, own: Array) -> Sources:
    count = len(model.points)
    radii = resized(model.radii, shared[4 * count : -2]) if model.psf.radius else model.radii
    return Sources(
        model.points + shared[: 3 * count].reshape(-1, 3),
        np.maximum(model.amplitudes + shared[3 * count : 4 * count], model.amplitudes / 10),
        radii,
        model.psf.moved(shared[-1], radii),
        turn_views(model.rotations, own[:, :3]),
        model.shifts + own[:, 3:POSE],
        np.maximum(model.gains + own[:, GAIN], model.gains / 10),
        model.background + own[:, GAIN + 1 :],
        model.series,
        model.cone + float(shared[-2]),
        model.free_cone,
    )
