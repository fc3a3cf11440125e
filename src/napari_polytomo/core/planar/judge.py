"""Standard errors and the verdict for the 2D case."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..base.arrays import Array
from ..base.errors import name_views
from ..base.least_squares import NormalEquations
from ..data.axis import wrapped
from ..data.geometry import tilt_rotations
from ..data.remark import Remark
from ..data.stack import MIN_VIEWS
from ..prepare.noise import white_noise
from ..search.verdict import AS_LIKELY_CHI_SQUARED, Verdict, judge_geometry
from ..sources.judge import LEAST_VARIANCE, chance_gain, free_gains
from .fit import candidate_poses, linearise, order_penalties
from .model import Figure, project
from .sinogram import Sinogram

DIFFERENT_DEG = 3.0  # Angles closer than this, or than their errors, are the same answer.
DIFFERENT_SIGMAS = 4.0
ANCHOR_VIEWS = 8  # The most precise views, each of which is tried as the one that did not move.
STRUCTURE_SIGMAS = 6.0  # Noise alone does not get this far in any of many views and windows.
WINDOWS = (2, 4, 16, 64)  # Px: the scales at which the residual is examined.
# Of the signal: misfit that a slightly wrong kernel leaves, and that moves no vertex much.
HARMLESS_MISFIT = {"points": 0.05, "polygon": 2e-4}
# The same for particles on a support, which are not round and change in brightness. The standard
# errors allow for it. A view at a wrong angle, or a source too few, leaves more.
ROUGH_MISFIT = 0.25
DECISIVE_VIEWS = 8  # With fewer, enough wrong discs come that near to any views.
LEAST_SHOWN = 36.0  # The χ² that a figure must explain of a view. In noise, any pose gains less.
APART_SIGMAS = 2.0  # Two like peaks that lie closer have no dip between them.
ANOTHER_OBJECT = Remark(
    "alternative",
    "A different object at other angles fits the views as well, as with most triangles seen three "
    "times or with a symmetric object. Add views from other directions, or reduce the noise.",
)
SYMMETRIC = (
    "the object looks alike from both. Do not use those angles; less noise helps unless it is "
    "symmetric."
)


def is_rough(figure: Figure, sinogram: Sinogram) -> bool:
    """Return whether the model stands for real particles, which it never fits exactly."""
    return figure.radii is not None or sinogram.knot_spacing is not None


def may_be_rough(figure: Figure, sinogram: Sinogram) -> bool:
    """Return whether so many views show real particles that a rough fit cannot be a wrong one."""
    return is_rough(figure, sinogram) and len(sinogram.data) >= DECISIVE_VIEWS


def judge_figure(figure: Figure, others: Iterable[Figure], sinogram: Sinogram) -> Verdict:
    """Judge a fit by the rules for 3D: the plane is a slice across a tilt axis.

    `others` are minima that are nearly as low.
    """
    equations = linearise(figure, sinogram)
    variance = _variance(figure, sinogram, equations.cost)
    covariances, angle_errors = _standard_errors(figure, equations)
    angle_errors = np.hypot(np.sqrt(variance) * angle_errors, _bias_deg(figure, sinogram))
    errors = variance * covariances, angle_errors
    if doubts := misfit_doubts(figure, sinogram) + _sight_doubts(figure, sinogram, variance):
        return Verdict(*errors, doubts)
    rotations = tilt_rotations(np.degrees(figure.views[:, 0]))
    doubts, notes = judge_geometry(figure.vertices, rotations, *errors, sinogram.numbers)
    verdict = Verdict(*errors, doubts, notes)

    tolerance = np.maximum(DIFFERENT_DEG, DIFFERENT_SIGMAS * verdict.direction_errors_deg)
    poses, costs = candidate_poses(figure, sinogram)
    excess = (costs - equations.costs[:, None]) / max(variance, LEAST_VARIANCE)
    excess += order_penalties(figure.views[:, 0], poses[..., 0])
    gaps = _gap_deg(poses[..., 0] - figure.views[:, :1])
    turns = (gaps * (gaps > tolerance[:, None]) * (excess < AS_LIKELY_CHI_SQUARED)).max(axis=1)
    for other in others:
        moves = _moves_deg(figure, other, tolerance)
        moved = np.count_nonzero(moves)
        if 2 * moved >= len(moves) or (moved and len(moves) == MIN_VIEWS):
            verdict.doubts.append(ANOTHER_OBJECT)
            return verdict
        turns = np.maximum(turns, moves)
    verdict.allow_for_alternatives(turns > 0, turns, sinogram.numbers, SYMMETRIC)
    return verdict


def misfit_doubts(figure: Figure, sinogram: Sinogram) -> list[Remark]:
    """Return whether what the figure leaves unexplained is more than noise."""
    if not (wrong := _misfitted_views(figure, sinogram)).any():
        return []
    where = "the views" if wrong.all() else name_views(sinogram.numbers[wrong])
    what = "one uniform convex polygon" if figure.shape == "polygon" else "these point sources"
    text = (
        f"More than noise is left in {where} after fitting {what}. Check the shape, the number of "
        "vertices and the kernel, and leave out views of anything else."
    )
    return [Remark("misfit", text)]


def may_hold_ghosts(figure: Figure, sinogram: Sinogram) -> bool:
    """Return whether any source is untested: one fits wherever the rays of two peaks cross.

    Discs of free size can also share out any peak among them. So the peaks that lie apart must
    be at least as many as the coordinates, angles and shifts that they are to fix.
    """
    if figure.shape == "polygon":
        return False
    landed = figure.landed
    seen = (landed >= sinogram.grid[0]) & (landed <= sinogram.grid[-1])
    if seen.sum(axis=0).min() < MIN_VIEWS:
        return True
    if figure.radii is None:
        return False
    gaps = np.diff(np.sort(np.where(seen, landed, np.nan)))
    peaks = len(landed) + (gaps > APART_SIGMAS * figure.sigma).sum()
    return bool(peaks < 2 * sum(landed.shape) - 3)


def _misfitted_views(figure: Figure, sinogram: Sinogram) -> Array:
    """Return in which views the residual has structure; in all if only their sum shows it."""
    residual = sinogram.residual(figure)
    noise, width = white_noise(residual), len(sinogram.grid)
    share = ROUGH_MISFIT if may_be_rough(figure, sinogram) else HARMLESS_MISFIT[figure.shape]
    harmless = (share * sinogram.flattened(sinogram.data).std(axis=1)) ** 2
    each, together = np.zeros(len(residual), bool), False
    for window in (n for n in WINDOWS if n <= width / 8):
        energy = (uniform_filter1d(residual, window, mode="constant") ** 2).mean(axis=1)
        ratio = energy / (noise**2 / window + harmless)
        # The spread of that ratio's logarithm for white noise, the noise estimate's included.
        spread = np.sqrt((4 * window / 3 + 4) / width)
        each |= ratio > np.exp(STRUCTURE_SIGMAS * spread)
        together |= ratio.mean() > np.exp(STRUCTURE_SIGMAS * spread / np.sqrt(len(ratio)))
    return each if each.any() else np.full(len(each), together)


def _sight_doubts(figure: Figure, sinogram: Sinogram, variance: float) -> list[Remark]:
    """Return whether every view shows the figure, and enough views each of its sources."""
    doubts, model = [], project(figure, sinogram.grid)
    shown = sinogram.flattened(model - model.mean(axis=1, keepdims=True)) / sinogram.noise[:, None]
    # A view without the object fits at any angle, with a gain near zero.
    if (blank := (shown**2).sum(axis=1) < LEAST_SHOWN * variance).any():
        text = (
            "The object does not stand out from the noise in "
            f"{name_views(sinogram.numbers[blank])}, so the angle there is unknown. Check the "
            "shape, leave out blank rows, or expose for longer."
        )
        doubts.append(Remark("loose-angles", text))
    if may_hold_ghosts(figure, sinogram):
        text = (
            f"The views show too few separate peaks to confirm {len(figure.vertices)} sources, and "
            "some may not exist. Add views from other directions."
        )
        doubts.append(Remark("loose-shape", text))
    return doubts


def _standard_errors(figure: Figure, equations: NormalEquations) -> tuple[Array, Array]:
    """Return (K, 2, 2) covariances and (J,) errors of angle, in degrees, for unit noise."""
    count, (x, y) = len(figure.vertices), figure.vertices.T
    gauge = np.zeros((4, len(equations.shared)))
    gauge[0, :count] = gauge[1, count : 2 * count] = 1
    gauge[2, : 2 * count] = np.r_[-y, x]
    if figure.amplitudes is not None:
        gauge[3, 2 * count : 3 * count] = 1
    shared, own = equations.covariance(gauge)
    blocks = np.einsum("akbk->kab", shared[: 2 * count, : 2 * count].reshape(2, count, 2, count))
    return blocks, np.degrees(np.sqrt(abs(own[:, 0, 0])))


def _bias_deg(figure: Figure, sinogram: Sinogram) -> float:
    """Return the error that does not average out over the views of real particles.

    One that is not round seems to move, smoothly with the angle, by about its width times the
    misfit. A stretched figure at bent angles takes that up and leaves no trace.
    """
    if not is_rough(figure, sinogram):
        return 0.0
    residual = sinogram.residual(figure)
    excess = max(np.mean(residual.var(axis=1) - white_noise(residual) ** 2), 0)
    share = np.sqrt(excess / sinogram.flattened(sinogram.data).var(axis=1).mean())
    return float(np.degrees(share * figure.sigma / np.sqrt(figure.vertices.var(axis=0).mean())))


def _variance(figure: Figure, sinogram: Sinogram, cost: float) -> float:
    """Return the unit of χ²: the residual's variance, or more if sources scatter beyond it."""
    count, views = len(figure.vertices), len(figure.views)
    numbers = figure.views.size + (2 if figure.amplitudes is None else 3) * count
    variance = cost / max(sinogram.size - numbers, sinogram.size / 4)
    if figure.amplitudes is None or (spare := (count - 2) * (views - 2) - 1) < 1:
        return variance
    values, slopes = figure.profiles(sinogram.grid, 1)
    columns = sinogram.flattened(np.concatenate([slopes, values], axis=1))
    columns = np.concatenate([columns, sinogram.residual(figure)[:, None]], axis=1)
    products = columns @ columns.mT / sinogram.noise[:, None, None] ** 2
    moving = sum(free_gains(each, count, count)[0] for each in products)
    return chance_gain(moving, spare, variance)


def _moves_deg(figure: Figure, other: Figure, tolerance: Array) -> Array:
    """Return (J,) gaps between their angles, or zero, in the frame that leaves fewest."""
    turns = figure.views[:, 0] - np.array([[1], [-1]]) * other.views[:, 0]
    anchors = np.argsort(tolerance)[:ANCHOR_VIEWS]
    gaps = _gap_deg(turns[:, None] - turns[:, anchors, None])
    gaps *= gaps > np.hypot(tolerance, tolerance[anchors, None])
    gaps = gaps.reshape(-1, len(tolerance))
    return np.asarray(gaps[np.count_nonzero(gaps, axis=1).argmin()])


def _gap_deg(radians: Array) -> Array:
    return abs(wrapped(np.degrees(radians)))
