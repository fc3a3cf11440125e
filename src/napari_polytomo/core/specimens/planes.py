"""Predicting views from their neighbours in angle, by laying groups of them on common planes.

This needs no volume, so it serves specimens that fill the frame, and any specimen's fine detail.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ..base.arrays import Array
from ..base.progress import Progress, Tick
from ..data.stack import MIN_VIEWS
from .consistency import measure_agreement
from .levels import Level, Views, grid
from .poses import Evidence, Poses, newton

REACH, CONE_REACH = np.radians(45), np.radians(30)  # Of a group's views from its middle.
STEEPEST = np.radians(76)  # Of a view to its plane.
MOST_PITCH = 0.6
WINDOW_GRID, TAPER = 64, 1.5  # Cells along a side; the window's smoothing, in cells.
OVERCOUNT = 2.0  # The window makes neighbouring frequencies alike.


@dataclass(frozen=True, eq=False)
class Group:
    """Views, and the plane that they are laid on.

    The plane faces a view at the angle `facing`, and lies at z = `offset` + `pitch` × y in that
    view's frame. The specimen spreads about it by `depth` px.
    """

    views: Array
    facing: float
    depth: float
    offset: float = 0.0
    pitch: float = 0.0

    def landing(self, poses: Poses) -> Array:
        """Return (n, 3, 3) homographies from the plane to its views."""
        turns = (poses.angles[self.views] - self.facing)[:, None]
        x, y, z = np.array([[1, 0, 0], [0, 1, 0], [0, self.pitch, self.offset]])
        scale = [0, 0, 1] + poses.convergence * (z * np.cos(turns) - x * np.sin(turns))
        rows = np.broadcast_arrays(x * np.cos(turns) + z * np.sin(turns), y, scale)
        return poses.upright()[self.views] @ np.stack(rows, axis=1)


def grouped(poses: Poses, width: float, flat: bool) -> list[Group]:
    """Return overlapping groups of views, or for a `flat` section one group of all."""
    angles, views = poses.angles, np.arange(len(poses.angles))
    low, high = angles.min(), angles.max()
    if flat:
        return [Group(views, float(np.clip(0, high - STEEPEST, low + STEEPEST)), width / 20)]
    # Opposite views of a parallel beam are mirror images, and join the same group.
    period, reach = (2 * np.pi, CONE_REACH) if poses.convergence else (np.pi, REACH)
    if high - low > period - reach / 2:
        middles = low + np.arange(0, period - 1e-6, reach)
    else:
        inset = min(reach, (high - low) / 2)
        count = int(np.ceil((high - low - 2 * inset) / reach)) + 1
        middles = np.linspace(low + inset, high - inset, count)
    members = (abs((angles - m + period / 2) % period - period / 2) < 1.01 * reach for m in middles)
    pairs = zip(members, middles, strict=True)
    return [Group(views[own], middle, width / 8) for own, middle in pairs if own.sum() >= MIN_VIEWS]


class Planes:
    """One level of the views' detail, and the `groups`, whose planes are fitted too."""

    def __init__(self, views: Views, number: int, groups: list[Group]) -> None:
        self.level, self.missing, self.groups = views.detail(number), views.missing, list(groups)
        self.step, self.reach = float(self.level.binning), max(views.frame) / 2

    def weigh(self, poses: Poses, tick: Tick) -> Evidence:
        """Return the evidence at these poses."""
        count, step = len(poses.angles), self.step
        size = 3 * count + 1 + 4 * len(self.groups)
        slope, curvature = np.zeros(size), np.zeros((size, size))
        score, misfits, seen = 0.0, np.zeros(count), np.zeros(count)
        for index, group in enumerate(self.groups):
            tick()
            turns = poses.angles[group.views] - group.facing
            canvas, corner = _laid_out(group.landing(poses), group.views, self.level, self.missing)
            found = measure_agreement(canvas, np.tan(turns), group.depth / step)
            own = 3 * count + 1 + 4 * index + np.arange(4)
            places = np.r_[(3 * group.views + np.arange(3)[:, None]).ravel(), 3 * count, own]
            moves = _moves(turns, group, corner + step * found.centre, step)
            # Moving all views alike changes nothing, so no force may be left to do that.
            shares = np.diagonal(found.stiffness, axis1=1, axis2=2)[:, None] + 1e-30
            shares = shares / shares.sum(axis=2, keepdims=True)
            forces = found.forces - shares * found.forces.sum(axis=2, keepdims=True)
            slope[places] += np.tensordot(forces, moves, 3)
            moves[:, 3] += np.tan(turns)[:, None] * moves[:, 1]  # What is seen at x lies at x − zt.
            resisted = found.variances[:, None, None] * (found.stiffness[:, None] @ moves)
            curvature[np.ix_(places, places)] += np.tensordot(moves, resisted, ((0, 1, 2),) * 2)
            self.groups[index] = replace(group, depth=found.depth * step)
            score += found.score / len(self.groups)
            misfits[group.views] += found.misfits
            seen[group.views] += 1
        overcount = OVERCOUNT * max(seen.mean(), 1)
        limits = np.tile([self.reach / 5, 0.2, 0.2, 1], len(self.groups))
        misfits = np.where(seen, misfits / np.maximum(seen, 1), 1)
        return Evidence(slope / overcount, curvature / overcount, limits, score, misfits)

    def move(self, step: Array, poses: Poses) -> None:
        """Move, turn and pitch each plane. The fourth step, in depth, was measured already."""
        for index, (deeper, turn, pitch, _) in enumerate(step.reshape(-1, 4)):
            old = self.groups[index]
            turns = np.arctan(np.tan(poses.angles[old.views] - old.facing))
            facing = old.facing + np.clip(turn, turns.max() - STEEPEST, turns.min() + STEEPEST)
            pitch = np.clip(old.pitch + pitch, -MOST_PITCH, MOST_PITCH)
            self.groups[index] = Group(old.views, facing, old.depth, old.offset + deeper, pitch)


def refined(
    views: Views,
    poses: Poses,
    groups: list[Group],
    prior: Array,
    levels: Sequence[int],
    steps: int,
    progress: Progress,
) -> Poses:
    """Return poses refined on planes at each of some `levels`, under a `prior` about them."""
    expected = poses
    for count, number in enumerate(levels):
        model = Planes(views, number, groups)
        tick = progress.tick(count / len(levels), "Aligning the fine detail")
        poses, groups = newton(model, poses, expected, prior, steps, tick)[0], model.groups
    return poses


def _laid_out(landing: Array, views: Array, level: Level, missing: Level) -> tuple[Array, Array]:
    """Return views on their plane, in a window that they all see, and where its corner is."""
    centres = np.linalg.inv(landing)[:, :, 2]
    cell, shape = 1.5 * max(level.frame) / WINDOW_GRID, (WINDOW_GRID, WINDOW_GRID)
    origin = np.median(centres[:, :2] / centres[:, 2:], axis=0) - cell * (WINDOW_GRID - 1) / 2
    cells = landing @ grid(origin, cell)
    window = np.maximum(1 - missing.sampled(cells, shape, views).sum(0) / (1 + len(views) / 10), 0)
    window *= level.covers(cells, shape).mean(axis=0) > 0.2
    window = ndimage.gaussian_filter(window, TAPER, mode="constant")
    window = np.maximum(2 * window / (window.max() + 1e-9) - 1, 0) ** 2
    rows, columns = (np.flatnonzero(window.max(axis=a) >= 0.02 * window.max()) for a in (1, 0))
    first, step = np.array([columns[0], rows[0]]) - 0.5, level.binning / cell
    sides = (max(int((np.ptp(each) + 1) / step), 8) for each in (rows, columns))
    corner, size = origin + cell * first, tuple(fft.next_fast_len(side, True) for side in sides)
    canvas = level.sampled(landing @ grid(corner, level.binning), size, views)
    canvas *= ndimage.affine_transform(window, [step] * 2, first[::-1], size, np.float32, 1)
    return canvas, corner


def _moves(turns: Array, group: Group, centre: Array, step: float) -> Array:
    """Return the (2, 4, J, 3J + 5) displacements, as in `Agreement.forces`, of each parameter."""
    cos, sin, tan = np.cos(turns), np.sin(turns), np.tan(turns)
    one, x, y, z = np.eye(4)[..., None] * np.ones(len(turns))
    one, none = one / step, 0 * one
    x, y = x + centre[0] * one, y + centre[1] * one
    plane = group.offset * one + group.pitch * y
    own = np.array([[one / cos, none], [none, one], [plane + z / cos**2 - x * tan, none]])
    shared = [[-y / cos, x * cos + plane * sin], *([tan * each, none] for each in (one, x, y, z))]
    spread = np.concatenate([each[..., None] * np.eye(len(turns)) for each in own], axis=-1)
    return np.concatenate([spread, np.moveaxis(np.array(shared), 0, -1)], axis=-1)
