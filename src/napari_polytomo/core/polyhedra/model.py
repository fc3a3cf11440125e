"""A polyhedron with its views, and its least-squares fit to their spectra."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.least_squares import NormalEquations
from ..data.geometry import turn_views
from ..data.rigid import POSE
from ..search import driver
from ..search.poses import Poses
from .effort import Effort
from .hull import quick_faces
from .kernels import BLOCK, BLUR, TAIL
from .spectra import Spectra
from .transform import derivative_products

OWN = POSE + 1  # A view's pose, then the log of its gain.
MAX_GAIN_STEP = 1.0
# χ² has a kink where a flat facet folds the other way. Only well damped steps get past one,
# and it is not worth creeping along one for less than this much χ² a coordinate.
RETREAT, AT_A_KINK = 1e-2, 0.05
FIRST_DAMPING = 1e-3
REACH = 4.0  # Times what the next step promises: the most that all further steps gain.


@dataclass(frozen=True, eq=False)
class Model:
    """What the fit varies.

    Attributes
    ----------
    vertices : (K, 3) array
    rotations : (J, 3, 3) array
    shifts : (J, 2) array
        From each view's centroid.
    densities : (J,) array
        In the units of that view's `Spectra.data`.
    blur
        Variance (px²) of a Gaussian, in place of an unknown kernel. Noise can make it negative.
    """

    vertices: Array
    rotations: Array
    shifts: Array
    densities: Array
    blur: float = 0.0

    def select(self, views: Array) -> "Model":
        """Only these views."""
        return replace(
            self,
            rotations=self.rotations[views],
            shifts=self.shifts[views],
            densities=self.densities[views],
        )

    def with_views(self, views: Array, other: "Model") -> "Model":
        """With these views replaced by those of `other`."""
        rotations, shifts, densities = (
            self.rotations.copy(),
            self.shifts.copy(),
            self.densities.copy(),
        )
        rotations[views], shifts[views], densities[views] = (
            other.rotations,
            other.shifts,
            other.densities,
        )
        return replace(self, rotations=rotations, shifts=shifts, densities=densities)

    def moved(self, shared: Array, own: Array) -> "Model":
        """After a step in the vertices and blur, and in each view's own parameters."""
        return Model(
            self.vertices + shared[:-1].reshape(-1, 3),
            turn_views(self.rotations, own[:, :3]),
            self.shifts + own[:, 3:POSE],
            self.densities * np.exp(own[:, POSE].clip(-MAX_GAIN_STEP, MAX_GAIN_STEP)),
            self.blur + shared[-1],
        )


Fit = driver.Fit[Model]


def view_products(
    model: Model,
    spectra: Spectra,
    faces: Array,
    views: Array | None = None,
    by_vertices: bool = True,
) -> Array:
    """Each pose's MᵀM, for M's columns (vertices if asked for, blur, own parameters, residual).

    Pose j is compared with view ``views[j]``, so that one view can try several poses.
    """
    transfer = spectra.transfer
    if model.blur:
        squares = spectra.frequencies**2
        transfer = transfer * np.exp(
            np.minimum(-model.blur / 2 * (squares[:, :BLOCK] + squares[:, BLOCK:]), 1)
        )
    products = derivative_products(
        model.vertices[None],
        faces,
        model.rotations,
        model.shifts,
        model.densities,
        spectra.frequencies,
        transfer,
        spectra.data,
        np.arange(len(model.rotations)) if views is None else views,
        by_vertices,
    )
    if spectra.blur_known:
        products[:, BLUR - TAIL] = products[..., BLUR - TAIL] = 0
    return products


def linearise(model: Model, spectra: Spectra) -> NormalEquations:
    """The normal equations; a vertex inside the hull has none."""
    products = view_products(model, spectra, quick_faces(model.vertices))
    equations = NormalEquations.from_products(products, model.vertices.size + 1)
    # A vertex on a flat part slides freely. Damping all alike keeps it from running off.
    stiffness = equations.shared.diagonal().copy()
    stiffness[:-1] = stiffness[:-1].mean()
    return replace(equations, stiffness=stiffness)


def pose_work(model: Model, spectra: Spectra) -> float:
    """What `view_products` costs for each pose, in microseconds."""
    count = len(model.vertices)
    return len(spectra.transfer) * (1.2 * count + 0.037 * count**2)


def refine(
    model: Model,
    spectra: Spectra,
    iterations: int,
    tolerance: float,
    effort: Effort,
    poses: Poses,
    goal: float,
) -> Fit:
    """Move vertices and views together to the nearest minimum, while `goal` (χ²) is in reach."""
    size = spectra.size * len(model.rotations)
    step = 250 + (0.4 + 0.02 * len(model.rotations)) * len(model.vertices) ** 2

    def at(trial: Model) -> NormalEquations:
        effort.charge(step + len(trial.rotations) * pose_work(trial, spectra))
        return linearise(trial, spectra)

    costs: list[float] = []

    def settled(cost: float, promised: float) -> bool:
        failed = cost in costs
        costs.append(cost)
        enough = max(
            tolerance * cost, failed * AT_A_KINK * model.vertices.size * min(1, cost / size)
        )
        return promised <= enough or cost - REACH * promised > goal

    return driver.descend(
        model,
        at,
        Model.moved,
        poses,
        iterations=iterations,
        tolerance=tolerance,
        # Damping hides what loose directions promise, so a fine tolerance needs little.
        damping=min(FIRST_DAMPING, tolerance),
        retreat=min(RETREAT, 100 * tolerance),
        settled=settled,
    )
