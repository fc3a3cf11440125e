"""Standard errors and the verdict for the 2D case."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..base.arrays import Array
from ..base.errors import name_views
from ..base.progress import Progress
from ..data.geometry import tilt_rotations
from ..data.precision import judge_geometry
from ..prepare.noise import white_noise
from ..sources.order import RIVAL_CHI_SQUARED
from ..sources.scatter import LEAST_VARIANCE, chance_gain, free_gains
from .fit import candidate_poses, linearise, order_penalties
from .model import Figure, source_profiles
from .sinogram import Sinogram

DIFFERENT_DEG = 3.0  # Angles closer than this, or than their errors, are the same answer.
DIFFERENT_SIGMAS = 4.0
STRUCTURE_SIGMAS = 6.0
# Of the signal: misfit that a slightly wrong kernel leaves, and that moves no vertex much.
HARMLESS_MISFIT = {"points": 0.05, "polygon": 2e-4}
# The same for particles on a support, which are not round and change in brightness. The standard
# errors allow for it. A view at a wrong angle, or a source too few, leaves more.
ROUGH_MISFIT = 0.25


def is_rough(figure: Figure, sinogram: Sinogram) -> bool:
    """Whether the model stands for real particles, which it never fits exactly."""
    return figure.radii is not None or sinogram.knot_spacing is not None


def standard_errors(figure: Figure, sinogram: Sinogram, free_blur: bool) -> tuple[Array, Array]:
    """(K, 2) errors of the vertices (px) and (J,) of the angles (degrees)."""
    equations = linearise(figure, sinogram, free_blur)
    count, (x, y) = len(figure.vertices), figure.vertices.T
    gauge = np.zeros((4, len(equations.shared)))
    gauge[0, :count] = gauge[1, count : 2 * count] = 1
    gauge[2, : 2 * count] = np.r_[-y, x]
    if figure.amplitudes is not None:
        gauge[3, 2 * count : 3 * count] = 1
    shared, own = equations.covariance(gauge)
    variance = _variance(figure, sinogram, equations.cost)
    vertices = np.sqrt(variance * abs(np.diag(shared)[: 2 * count])).reshape(2, -1).T
    return vertices, np.degrees(np.sqrt(variance * abs(own[:, 0, 0])))


def misfit_doubts(figure: Figure, sinogram: Sinogram, shape: str) -> list[str]:
    """Whether what the figure leaves unexplained is more than noise."""
    residual = sinogram.residual(figure)
    noise, width = white_noise(residual), len(sinogram.grid)
    share = ROUGH_MISFIT if is_rough(figure, sinogram) else HARMLESS_MISFIT[shape]
    harmless = (share * sinogram.flattened(sinogram.data).std(axis=1)) ** 2
    each, together = np.zeros(len(residual), bool), False
    for window in (n for n in (2, 4, 16, 64) if n <= width / 8):
        energy = (uniform_filter1d(residual, window, mode="constant") ** 2).mean(axis=1)
        ratio = energy / (noise**2 / window + harmless)
        # The spread of that ratio's logarithm for white noise, the noise estimate's included.
        spread = np.sqrt((4 * window / 3 + 4) / width)
        each |= ratio > np.exp(STRUCTURE_SIGMAS * spread)
        together |= ratio.mean() > np.exp(STRUCTURE_SIGMAS * spread / np.sqrt(len(ratio)))
    if not (together or each.any()):
        return []
    where = name_views(np.flatnonzero(each)) if 0 < each.sum() < len(each) else "the views"
    what = "one uniform convex polygon" if shape == "polygon" else "these point sources"
    return [
        f"More than noise is left in {where} after fitting {what}. Check the shape, the number "
        "of vertices and the kernel, and remove views of anything else."
    ]


def judge_precision(
    figure: Figure, vertex_errors: Array, angle_errors: Array
) -> tuple[list[str], list[str]]:
    """Doubts and notes, by the rules for 3D: the plane is a slice across a tilt axis."""
    covariances = vertex_errors[:, None] ** 2 * np.eye(2)
    rotations = tilt_rotations(np.degrees(figure.views[:, 0]))
    views = np.arange(len(rotations))
    return judge_geometry(figure.vertices, rotations, covariances, angle_errors, views)


def rival_doubts(
    figure: Figure,
    rivals: Iterable[Figure],
    sinogram: Sinogram,
    angle_errors: Array,
    tick: Progress,
) -> list[str]:
    """Whether other angles fit as well. `rivals` are other minima that are nearly as low."""
    tolerance = np.maximum(DIFFERENT_DEG, DIFFERENT_SIGMAS * angle_errors)
    poses, costs = candidate_poses(figure, sinogram, tick)
    own = linearise(figure, sinogram).costs
    variance = max(_variance(figure, sinogram, own.sum()), LEAST_VARIANCE)
    costs = costs + variance * order_penalties(figure.views[:, 0], poses[..., 0])
    elsewhere = _gap_deg(poses[..., 0] - figure.views[:, :1]) > tolerance[:, None]
    ambiguous = (elsewhere & (costs < own[:, None] + RIVAL_CHI_SQUARED * variance)).any(axis=1)
    for rival in rivals:
        moved = _moved_views(figure, rival, tolerance)
        if 2 * moved.sum() >= len(moved) or (moved.any() and len(moved) == 3):
            return [
                "A different object at other angles fits the views as well, as with most "
                "triangles seen three times or with a symmetric object. Add views from other "
                "directions, or reduce the noise."
            ]
        ambiguous |= moved
    if not ambiguous.any():
        return []
    return [
        f"Another angle fits as well in {name_views(np.flatnonzero(ambiguous))}: the object looks "
        "alike from both. Do not use those angles; less noise helps unless it is symmetric."
    ]


def _variance(figure: Figure, sinogram: Sinogram, cost: float) -> float:
    """What χ² is measured in: the residual's variance, or more if sources scatter beyond it."""
    count, views = len(figure.vertices), len(figure.views)
    numbers = figure.views.size + (2 if figure.amplitudes is None else 3) * count
    variance = cost / max(sinogram.size - numbers, sinogram.size / 4)
    if figure.amplitudes is None or (spare := (count - 2) * (views - 2) - 1) < 1:
        return variance
    offsets = sinogram.grid - (figure.in_views()[0] + figure.views[:, 1:2])[..., None]
    values, slopes = source_profiles(figure.kernel, offsets, figure.radii, 1)
    columns = sinogram.flattened(np.concatenate([slopes, values], axis=1))
    columns = np.concatenate([columns, sinogram.residual(figure)[:, None]], axis=1)
    products = columns @ columns.mT / sinogram.noise[:, None, None] ** 2
    moving = sum(free_gains(each, count, count)[0] for each in products)
    return chance_gain(moving, spare, variance)


def _moved_views(figure: Figure, rival: Figure, tolerance: Array) -> Array:
    """(J,) booleans: the fewest views whose angles differ, over all turns and mirrors."""
    turns = figure.views[:, 0] - np.array([[1], [-1]]) * rival.views[:, 0]
    anchors = np.argsort(tolerance)[:8]
    gaps = _gap_deg(turns[:, None] - turns[:, anchors, None])
    moved = (gaps > np.hypot(tolerance, tolerance[anchors, None])).reshape(-1, len(tolerance))
    return moved[moved.sum(axis=1).argmin()]


def _gap_deg(radians: Array) -> Array:
    return abs((np.degrees(radians) + 180) % 360 - 180)
