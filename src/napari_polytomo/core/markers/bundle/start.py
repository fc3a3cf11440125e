"""Starting points for the bundle adjustment, with no angles given.

The paper's factorisation (sections III-C and V-D) needs no order in the views, and is tried on
several small blocks of them so that an outlier or a gap spoils only some. Evenly spaced angles
stand in where it fails, as it does for markers in a plane.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...algebraic.factorisation import factorise_positions
from ...base.arrays import Array
from ...base.errors import PolytomoError
from ...base.progress import Tick
from ...data.points import is_seen
from .adjust import Adjustment, robust_weights
from .model import N_RIG, ROLL, Bundle
from .views import search_views, triangulate

N_BLOCKS, BLOCKS_KEPT = 8, 2  # Tried, and adjusted; a few suffice for one to be free of outliers.
BLOCK_VIEWS, BLOCK_MARKERS = 6, 30  # Small, since a block must have no gaps.
MIN_SHARED = 4  # Markers; the factorisation's rank needs as many, and so does placing a view.
WELL_SHARED = 0.6  # Of the most markers that any other view shares with a block.
DEPTH_SPREAD = np.radians(8)  # A marker seen from directions this far apart has a known depth.
TRIAL_ARCS_DEG = (360, 180, 100)  # A CT scan, half of one, and a tilt series.


def starts(positions: Array, nominal: Array | None, tick: Tick) -> Iterator[Adjustment]:
    """Independent rough fits to (J, K, 2) positions; `nominal` is (J,) radians or None."""
    rng = np.random.default_rng(0)
    blocks = [_from_block(positions, rng, tick) for _ in range(N_BLOCKS)]
    ranked = sorted(filter(None, blocks), key=lambda fit: np.median(fit.misses[fit.seen]))
    yield from (fit.reweighted() for fit in ranked[:BLOCKS_KEPT])

    ramp = np.arange(len(positions)) / len(positions)
    guesses = [ramp * np.radians(arc) for arc in TRIAL_ARCS_DEG]
    for angles in guesses if nominal is None else [nominal, guesses[0]]:
        bundle = pinned_start(positions, angles, tick).bundle
        yield Adjustment.begin(bundle, positions, "cone").reweighted()


def pinned_start(positions: Array, angles: Array, tick: Tick) -> Adjustment:
    """A rough fit of a parallel beam, with the angles fixed at (J,) radians."""
    rig = np.zeros(N_RIG)
    rig[:ROLL], rig[ROLL] = np.nanmedian(positions, axis=(0, 1)), _roll(positions)
    bundle = Bundle.at_angles(np.zeros((positions.shape[1], 3)), rig, angles)
    fit = Adjustment.begin(bundle, positions, "parallel")
    return fit.pinned_at(angles).solved(tick, iterations=3)


def column_start(positions: Array, nominal: Array, tick: Tick) -> Adjustment:
    """A rough fit on a steady stage at the (J,) `nominal` radians."""
    motion = (positions[1:] - positions[:-1]) @ [1, 1j]
    rig = np.zeros(N_RIG)
    rig[:ROLL], rig[ROLL] = np.nanmedian(positions, axis=(0, 1)), _direction(motion.ravel())
    bundle = Bundle.at_angles(np.zeros((positions.shape[1], 3)), rig, nominal)
    fit = Adjustment.begin(bundle, positions, "parallel").held_at(nominal)
    return fit.solved(tick, iterations=5).with_model("cone").solved(tick, 10).reweighted()


def _roll(positions: Array) -> float:
    """Markers move across the axis: the commonest direction of their relative motion."""
    directions = []
    for stride in {1, max(len(positions) // 12, 1)}:
        motion = (positions[stride:] - positions[:-stride]) @ [1, 1j]
        directions += [(motion - np.roll(motion, lag, axis=1)).ravel() for lag in (1, 2)]
    return _direction(np.concatenate(directions))


def _direction(moves: Array) -> float:
    """The commonest direction of some complex numbers, whatever their sign."""
    moves = moves[np.isfinite(moves) & (moves != 0)]
    if not len(moves):
        return 0.0
    weights = np.minimum(abs(moves), np.quantile(abs(moves), 0.7)) ** 2
    return float(np.angle(weights @ (moves / abs(moves)) ** 2) / 2)


def _from_block(positions: Array, rng: np.random.Generator, tick: Tick) -> Adjustment | None:
    tick()
    seen = is_seen(positions)
    views, markers = _choose_block(seen, rng)
    try:
        structure = factorise_positions(positions[views][:, markers], refine=False)
    except (PolytomoError, np.linalg.LinAlgError):
        return None
    image_axes = structure.geometry.rotations[:, :2]
    # The axis is the direction whose image is the same in every view.
    frame = np.linalg.svd((image_axes - image_axes.mean(axis=0)).reshape(-1, 3))[2][[0, 2, 1]]
    x, y = image_axes.mean(axis=0) @ frame[1]
    rig = np.zeros(N_RIG)
    rig[:ROLL], rig[ROLL] = structure.geometry.shifts.mean(axis=0), np.arctan2(-x, y)
    points = np.zeros((seen.shape[1], 3))
    points[markers] = np.nan_to_num(structure.points @ frame.T)
    fit = Adjustment.begin(Bundle.at_angles(points, rig, np.zeros(len(seen))), positions, "cone")
    return _grow(fit, np.isin(np.arange(len(points)), markers), tick)


def _choose_block(seen: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A few random views and the markers that all of them show."""
    counts = seen.sum(axis=1)
    views = [rng.choice(len(seen), p=counts**2 / (counts**2).sum())]
    common = seen[views[0]]
    for _ in range(BLOCK_VIEWS - 1):
        shared = seen[:, common].sum(axis=1)
        shared[views] = 0
        choices = np.flatnonzero(shared >= max(MIN_SHARED, WELL_SHARED * shared.max()))
        if len(choices):
            views.append(rng.choice(choices))
            common = common & seen[views[-1]]
    return np.array(views), rng.permutation(np.flatnonzero(common))[:BLOCK_MARKERS]


def _grow(fit: Adjustment, known: Array, tick: Tick) -> Adjustment:
    """Place the views that show known markers, then the markers that they show, and so on."""
    bundle, waiting = fit.bundle, np.ones(len(fit.seen), bool)
    while waiting.any():
        tick()
        counts = (fit.seen & known).sum(axis=1) * waiting
        ready = waiting & (counts >= min(MIN_SHARED, counts.max()))
        views = bundle.views.copy()
        views[ready] = search_views(bundle, fit.positions[ready], (fit.seen & known)[ready])[0]
        waiting &= ~ready
        bundle, usable = replace(bundle, views=views), fit.seen & ~waiting[:, None]
        weights: Array = usable.astype(float)
        for _ in range(3):
            bundle = triangulate(bundle, fit.positions, weights, rounds=1)
            weights = usable * robust_weights(replace(fit, bundle=bundle).misses / fit.noise)
        coherence = abs(np.exp(2j * bundle.angles) @ usable) / np.maximum(usable.sum(axis=0), 1)
        known = known | (usable.any(axis=0) & (coherence < np.cos(DEPTH_SPREAD)))
    return replace(fit, bundle=bundle)
