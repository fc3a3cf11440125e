"""From paired 2D points to 3D points and views (sections III-C and IV-B), with a verdict."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views, require_choice
from ..data.geometry import Geometry
from ..data.points import Tracks, is_seen
from ..data.polyhedron import hull_faces
from ..data.rearrange import among_views
from ..data.reconstruction import SHAPES, Reconstruction
from ..data.remark import Remark
from ..data.rigid import standard_errors
from ..data.stack import MIN_VIEWS
from ..prepare.views import excluded_mask
from ..search.verdict import LOOSE_DIRECTIONS_DEG, LOOSE_VERTICES, Verdict
from .metric import POINTS_PER_VIEW, VIEWS_PER_POINT, affine_motion, upgrade_metric
from .refine import Model, adjust, alternate, linearise, place_points, spare_equations

# Lengths are fractions of the size, the points' root-mean-square distance from their mean.
MAX_MISFIT = 0.02  # Beyond it, wrong pairings begin to fit as well as right ones.
MAX_MISS = 0.06  # Of one position: three times MAX_MISFIT, so not chance.
LEAST_NOISE = 1e-4  # Exact data must not hide a direction that nothing determines.
NOISE_RISK = 0.05  # The chance that the true noise exceeds the figure used for judging.
MIN_THICKNESS_SIGMAS = 10.0  # Thinner, and a view tilted the other way fits within the noise.
LOOSE_DEPTH = Remark(
    "loose-depth",
    "The views do not fix the depth of the points: they are too few, too alike or too noisy, or "
    "the points lie in one plane. Add views from other directions.",
)


class Structure(NamedTuple):
    """The outcome of a factorisation, in the order of its input.

    The (K, 3) points have mean zero, and are NaN if seen in fewer than two of the views that the
    (J,) booleans mark as placed. The first of those looks along z; the rest get the identity.
    """

    points: Array
    geometry: Geometry
    placed: Array

    @classmethod
    def of(cls, points: Array, views: Geometry, placed: Array) -> "Structure":
        """Return it from points in any frame, and the geometry of the `placed` views alone."""
        first = views.rotations[0]
        rotations, shifts = np.tile(np.eye(3), (len(placed), 1, 1)), np.zeros((len(placed), 2))
        rotations[placed], shifts[placed] = views.rotations @ first.T, views.shifts
        return cls(points @ first.T, Geometry(rotations, shifts), placed)


def factorise_positions(positions: Array, *, refine: bool = True) -> Structure:
    """Return points and parallel-beam views from (J, K, 2) positions in px, NaN where unseen."""
    positions = np.asarray(positions, float)
    if positions.ndim != 3 or positions.shape[2] != 2:
        raise PolytomoError(f"Expected positions of shape (J, K, 2), got {positions.shape}.")
    n_views, n_points, _ = positions.shape
    seen = is_seen(positions)
    positions = np.where(seen[..., None], positions, np.nan)
    placed: Array = np.zeros(n_views, bool)
    if seen.any():
        if not np.nanmax(abs(positions - positions[:, :1]), initial=0) and seen[:, 0].all():
            raise PolytomoError("All points coincide in every view. Check their coordinates.")
        motion = affine_motion(positions)
        placed = np.isfinite(motion[:, 0, 0])
    if placed.sum() < MIN_VIEWS:
        raise PolytomoError(
            f"Need {MIN_VIEWS} views that share {POINTS_PER_VIEW} or more points; there are "
            f"{n_points} points in {n_views} views, and {placed.sum()} views share enough. "
            "Add points or views."
        )
    kept = seen[placed].sum(axis=0) >= VIEWS_PER_POINT
    usable = positions[placed][:, kept]
    model = place_points(usable, upgrade_metric(motion[placed]))
    if refine:
        model = adjust(usable, alternate(usable, model))
    points = np.full((n_points, 3), np.nan)
    points[kept] = model[0]
    return Structure.of(points, model[1], placed)


def factorise(
    tracks: Tracks,
    *,
    shape: str = "polyhedron",
    refine: bool = True,
    exclude_views: Iterable[int] = (),
) -> Reconstruction:
    """Reconstruct 3D points and the views from paired 2D points.

    Parameters
    ----------
    tracks
        Four or more points through three or more parallel-beam views; gaps are allowed.
    shape : "polyhedron" or "points"
    refine
        Whether to follow the factorisation of section III-C with the refinement of section IV-B
        and a joint least-squares adjustment.
    exclude_views
        Views that take no part. They keep their numbers, and are listed in ``excluded_views``.

    Returns
    -------
    Reconstruction
        Up to a rotation and a mirror, with vertices in the order of the tracks. Views with fewer
        than four points, and points seen only once, are left out and named in its warnings.

    Raises
    ------
    PolytomoError
        If there are too few points or views.

    Examples
    --------
    >>> truth = simulate(n_vertices=5, n_views=4, size=64).truth
    >>> result = factorise(Tracks(truth.geometry.project(truth.vertices)))
    >>> round(compare(result, truth).vertex, 6)
    0.0
    """
    require_choice("shape", shape, SHAPES)
    if not isinstance(tracks, Tracks):
        raise PolytomoError(
            f"Expected Tracks, got {type(tracks).__name__}. Pair the points with pair_vertices."
        )
    unwanted = excluded_mask(exclude_views, len(tracks.positions))
    wanted = np.where(unwanted[:, None, None], np.nan, tracks.positions)
    points, geometry, placed = factorise_positions(wanted, refine=refine)
    kept, views = np.isfinite(points).all(axis=1), np.flatnonzero(placed)
    positions = np.where(tracks.seen[..., None], tracks.positions, np.nan)[placed][:, kept]
    verdict = _judge(positions, (vertices := points[kept], geometry.select(views)), views)
    doubts, notes = [*verdict.doubts, *tracks.doubts], list(tracks.warnings)
    if len(unplaced := np.flatnonzero(~placed & ~unwanted)):
        text = (
            f"Left out {name_views(unplaced)}: fewer than {POINTS_PER_VIEW} points are shared with "
            "the other views. Add the missing points there."
        )
        notes.append(Remark("views-left-out", text))
    if not kept.all():
        text = (
            f"Left out the points numbered {np.flatnonzero(~kept).tolist()}: each is seen in fewer "
            f"than {VIEWS_PER_POINT} usable views. Mark them in more views or delete them."
        )
        # A polyhedron short of a vertex is another polyhedron; other points stand alone.
        (doubts if shape == "polyhedron" else notes).append(Remark("points-left-out", text))
    corners = hull_faces(vertices) if shape == "polyhedron" else range(len(vertices))
    if len(inside := np.setdiff1d(range(len(vertices)), corners)):
        text = (
            f"The vertices numbered {inside.tolist()} lie inside the hull of the others. Ask for "
            "fewer vertices, or use shape='points'."
        )
        doubts.append(Remark("count", text))
    amplitudes = None
    if shape == "points" and tracks.amplitudes is not None:
        amplitudes = np.nanmedian(tracks.amplitudes[placed][:, kept], axis=0)
    result = Reconstruction(
        shape=shape,
        method="factorisation",
        vertices=vertices,
        rotations=geometry.rotations[views],
        shifts=geometry.shifts[views],
        frame=tracks.frame,
        amplitudes=amplitudes,
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=verdict.direction_errors_deg,
        doubts=tuple(doubts),
        notes=tuple(notes),
    )
    return among_views(result, views, len(placed))


def _judge(positions: Array, model: Model, view_numbers: Array) -> Verdict:
    """Judge a model by its (J, K, 2) positions, whose views the user knows as `view_numbers`.

    The noise is estimated from the residuals and taken to be the same for all positions.
    """
    points, geometry = model
    seen = is_seen(positions)
    misses = np.nan_to_num(np.linalg.norm(positions - geometry.project(points), axis=-1))
    # By the images, since a wrong model can be far deeper than the object.
    offsets = positions - np.nanmean(positions, axis=1, keepdims=True)
    size = np.sqrt(3 * np.nanmean(offsets**2))
    cost, spare = (misses**2).sum(), max(spare_equations(seen), 1)
    noise = np.sqrt(cost / spare)
    worst_noise = max(np.sqrt(cost / chdtri(spare, 1 - NOISE_RISK)), LEAST_NOISE * size)

    covariances, direction_spread = standard_errors(linearise(positions, model), points)
    vertex_spread = np.sqrt(np.einsum("kii->k", covariances))

    doubts = []
    misfits = np.sqrt((misses**2).sum(axis=1) / (2 * seen.sum(axis=1)))
    bad = (misses.max(axis=1) > MAX_MISS * size) | (misfits > MAX_MISFIT * size)
    thin = _thickness(points, seen) < MIN_THICKNESS_SIGMAS * worst_noise
    vague = worst_noise * direction_spread > LOOSE_DIRECTIONS_DEG
    if noise > MAX_MISFIT * size or bad.any():
        text = (
            f"The 2D points are not views of one rigid object: they miss it by {noise:.2g} px "
            f"({noise / size:.1%} of its size), most of all in view "
            f"{view_numbers[misfits.argmax()]}. Check their number, places and pairing, or fit the "
            "images instead."
        )
        doubts.append(Remark("misfit", text))
    elif thin.any():
        text = (
            f"The points seen in {name_views(view_numbers[thin])} lie nearly in one plane for "
            "their noise, so a tilt cannot be told from its opposite. Add points off that plane, "
            "or locate them more precisely."
        )
        doubts.append(Remark("alternative", text))
    elif vague.any() or worst_noise * vertex_spread.max() > LOOSE_VERTICES * size:
        doubts.append(LOOSE_DEPTH)
    return Verdict(noise**2 * covariances, noise * direction_spread, doubts)


def _thickness(points: Array, seen: Array) -> Array:
    """Return for each view the root sum of squared distances of its points from their plane."""
    centres = seen @ points / seen.sum(axis=1, keepdims=True)
    return np.linalg.svd(seen[..., None] * (points - centres[:, None]), compute_uv=False)[:, 2]
