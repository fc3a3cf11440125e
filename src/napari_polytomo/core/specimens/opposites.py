"""The axis of a steady stage, from views half a turn apart, which are each other's mirror image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, signal

from ..base.arrays import Array
from ..base.pixels import binned
from ..base.progress import Progress
from ..data.axis import wrapped
from ..data.calibration import scanned_arc
from ..data.stack import spread_views
from .series import Series

MAX_GAP_DEG = 10.0  # Views further from opposite cannot be extrapolated to meet.
MAX_PAIRS, PIXELS_AT_ONCE = 10, 2**23
MIN_ROWS = 16  # Fewer show no direction: the axis is taken to cross them squarely.
COARSE_SIDE, TRIAL_STEP_DEG = 64, 4.0
COMPARED_ROWS = 48
FULL_TURN = np.radians(330)
OVERLAP, OFFSET_OVERLAP = 0.5, 0.06  # The least share of the width that both views must see.
OFFSET_SCAN = 0.2  # Of the width.
BACKGROUND = 1 / 30  # Of the width. What varies more slowly may be the lighting.
UPRIGHT_ODDS = 0.01  # In correlation. A symmetric specimen matches about other lines too.


@dataclass(frozen=True)
class Axis:
    """A line at `angle_deg` that passes `offset` px from the image centre.

    `match` is the correlation of the opposite views about it, and `neighbours` that of each with
    the next view, however displaced, which shows what the noise allows. A whole turn `is_offset`
    if the axis is so far out that opposite views hardly overlap.
    """

    angle_deg: float
    offset: float
    match: float = 1.0
    neighbours: float = 1.0
    is_offset: bool = False

    @property
    def shift(self) -> Array:
        """The (x, y) of its point nearest the image centre."""
        turn = np.radians(self.angle_deg)
        return self.offset * np.array([np.cos(turn), np.sin(turn)])


def find_axis(series: Series, progress: Progress) -> Axis | None:
    """Return the axis, or None if no two views are nearly opposite."""
    stack, frame = series.stack, series.stack.frame
    assert stack.angles_deg is not None
    angles, recorded = stack.angles_deg[series.views], stack.axis_deg or 0
    pairs = _pairs(angles, min(MAX_PAIRS, max(2, PIXELS_AT_ONCE // (frame[0] * frame[1]))))
    if not len(pairs):
        return None
    gaps = wrapped(angles[pairs[:, 1]] - angles[pairs[:, 0]] - 180)
    sides, alike = [], []
    for side, (views, turns) in enumerate(zip(pairs.T, (gaps / 2, -gaps / 2), strict=True)):
        steps = wrapped(angles - angles[views, None])
        beside = np.where(abs(steps) > 1e-3, abs(steps), np.inf).argmin(axis=1)
        steps = steps[np.arange(len(views)), beside]
        part = progress.part(0.3 * side, 0.3 * side + 0.3)
        images = series.read(series.views[np.r_[views, beside]], 1, part)[0]
        own, other = np.split(_detail(images), 2)
        shares = turns.clip(-abs(steps), abs(steps)) / steps  # Each goes halfway to meet the other.
        sides.append(own + (other - own) * shares.astype("f4")[:, None, None])
        alike.append(np.mean(list(map(_likeness, own, other))))

    is_turn = scanned_arc(np.radians(angles)) > FULL_TURN
    has_direction = min(frame) >= MIN_ROWS
    binning = max(min(frame) // COARSE_SIDE, 1) if has_direction else 1
    coarse = [binned(side, binning) for side in sides]
    square = 0.0 if has_direction or frame[0] <= frame[1] else 90.0
    trials = np.arange(-88, 91, TRIAL_STEP_DEG) if has_direction else np.array([square])
    least = OFFSET_OVERLAP if is_turn else OVERLAP
    found = np.array([_best_offset(coarse, angle, least) for angle in trials])
    best = np.argmax(found[:, 1] + UPRIGHT_ODDS * np.cos(np.radians(trials - recorded)) ** 2)
    start, lever = found[best, 0] * binning, np.radians(min(frame) / 2)

    def line(point: Array) -> tuple[float, float]:
        return trials[best] + point[1:].sum() / lever, start + point[0]

    def mismatch(point: Array) -> float:
        progress(0.8, "Finding the axis")
        one, other = (side.astype(float) for side in _mirrored(sides, *line(point))[:2])
        return -np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300)

    simplex = binning * np.eye(2 + has_direction, 1 + has_direction, -1)
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1.0}
    fit = optimize.minimize(mismatch, simplex[0], method="Nelder-Mead", options=options)
    angle, offset = line(fit.x)
    backwards = np.cos(np.radians(angle - recorded)) < 0
    if stack.source_distance is not None:
        # A fan's opposite rays lie 2u/D from half a turn apart, which shows the sense of rotation.
        change = _mirrored([own, (other - own) / steps[:, None, None]], angle, offset)[1]
        one, other, across = _mirrored(sides, angle, offset)
        backwards = np.sum((one - other) * change * np.sign(across)) > 0
    if backwards:
        angle, offset = angle - np.copysign(180, angle), -offset
    width = frame[int(abs(np.cos(np.radians(angle))) > 0.5**0.5)]
    is_offset = is_turn and abs(offset) > OFFSET_SCAN * width
    return Axis(float(angle), float(offset), -float(fit.fun), float(np.mean(alike)), is_offset)


def _pairs(angles_deg: Array, most: int) -> Array:
    """Return (n, 2) indices of the views that are most nearly opposite."""
    order = np.argsort(angles_deg % 360)
    after = np.searchsorted(angles_deg[order] % 360, (angles_deg + 180) % 360)
    either = order[np.array([after - 1, after]) % len(order)]
    gaps = abs(wrapped(angles_deg[either] - angles_deg - 180))
    partners, gaps = either[gaps.argmin(axis=0), np.arange(len(order))], gaps.min(axis=0)
    step = np.median(np.diff(np.sort(angles_deg)))
    close = np.flatnonzero(gaps <= min(gaps.min() + step / 2, MAX_GAP_DEG))
    pairs = np.unique(np.sort(np.c_[close, partners[close]], axis=1), axis=0)
    return pairs[spread_views(len(pairs), most)] if len(pairs) else pairs


def _detail(images: Array) -> Array:
    """Return the views without their background, and smooth enough to interpolate."""
    width = 4 * int(BACKGROUND * max(images.shape[1:])) + 7
    images = images - ndimage.uniform_filter(images, (1, width, width), mode="nearest")
    return ndimage.gaussian_filter(images, (0, 1.5, 1.5), mode="nearest")


def _likeness(one: Array, other: Array) -> float:
    peak = signal.correlate(one, other, "same", "fft").max()
    return float(peak / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30))


def _upright(images: Array, angle_deg: float, across: Array) -> tuple[Array, Array]:
    """Return (n, rows, len(across)) samples of rows that cross the axis, and which are inside."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    height, width = images.shape[1:]
    length = height if abs(cos) > abs(sin) else width
    along = np.linspace(1 - length, length - 1, min(length, COMPARED_ROWS))[:, None] / 2
    y, x = across * sin + along * cos, across * cos - along * sin
    inside = (abs(y) < height / 2) & (abs(x) < width / 2)
    at = [y + (height - 1) / 2, x + (width - 1) / 2]
    samples = [ndimage.map_coordinates(image, at, order=1, mode="nearest") for image in images]
    return np.array(samples) * inside, inside


def _mirrored(sides: list[Array], angle_deg: float, offset: float) -> tuple[Array, ...]:
    """Return what both see on opposite sides of a line, and each column's distance from it."""
    across = np.arange(max(sides[0].shape[1:])) - (max(sides[0].shape[1:]) - 1) / 2
    left, in_left = _upright(sides[0], angle_deg, offset + across)
    right, in_right = _upright(sides[1], angle_deg, offset - across)
    return left * in_right, right * in_left, across


def _best_offset(sides: list[Array], angle_deg: float, least: float) -> tuple[float, float]:
    """Return the offset, to half a pixel, at which a line mirrors best, and the correlation."""
    across = np.arange(max(sides[0].shape[1:])) - (max(sides[0].shape[1:]) - 1) / 2
    (left, inside), (right, _) = (_upright(x, angle_deg, across) for x in sides)

    def overlaps(a: Array, b: Array) -> Array:
        return signal.fftconvolve(a * 1.0, b * 1.0, axes=-1).reshape(-1, 2 * len(across) - 1).sum(0)

    powers = [overlaps((x.astype(float) ** 2).sum(axis=0), inside) for x in (left, right)]
    # The floor keeps a sliver of empty space from matching by chance.
    scale = (powers[0] + powers[1]) / 2 + 1e-3 * powers[0].max() + 1e-300
    shared = overlaps(inside, inside)
    scores = np.where(shared >= least * shared.max(), overlaps(left, right) / scale, -1)
    return (scores.argmax() + 1 - len(across)) / 2, float(scores.max())
