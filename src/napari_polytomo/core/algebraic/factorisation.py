"""From paired 2D points to 3D points and views (sections III-C and IV-B)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views, require_choice
from ..data.geometry import Geometry
from ..data.points import Tracks, is_seen
from ..data.polyhedron import hull_faces
from ..data.reconstruction import SHAPES, Reconstruction
from ..data.remark import Remark
from ..data.stack import MIN_VIEWS
from ..prepare.views import excluded_mask
from .judge import judge_factorisation
from .metric import POINTS_PER_VIEW, VIEWS_PER_POINT, affine_motion, upgrade_metric
from .refine import adjust, alternate, place_points


@dataclass(frozen=True, eq=False)
class Structure:
    """The outcome of a factorisation, in the order of its input.

    Attributes
    ----------
    points : (K, 3) array
        With mean zero; NaN for a point seen in fewer than two placed views.
    geometry
        The first placed view looks along z. Views not placed get the identity.
    placed : (J,) booleans
    """

    points: Array
    geometry: Geometry
    placed: Array

    @classmethod
    def of(cls, points: Array, views: Geometry, placed: Array) -> "Structure":
        """From points in any frame, and the geometry of the `placed` views alone."""
        first = views.rotations[0]
        rotations, shifts = np.tile(np.eye(3), (len(placed), 1, 1)), np.zeros((len(placed), 2))
        rotations[placed], shifts[placed] = views.rotations @ first.T, views.shifts
        return cls(points @ first.T, Geometry(rotations, shifts), placed)


def factorise_positions(positions: Array, *, refine: bool = True) -> Structure:
    """Points and parallel-beam views from (J, K, 2) positions in px, NaN where unseen."""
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
    structure = factorise_positions(wanted, refine=refine)
    placed, geometry = structure.placed, structure.geometry
    kept = np.isfinite(structure.points).all(axis=1)
    vertices = structure.points[kept]
    positions = np.where(tracks.seen[..., None], tracks.positions, np.nan)[placed][:, kept]
    model = vertices, Geometry(geometry.rotations[placed], geometry.shifts[placed])
    verdict = judge_factorisation(positions, model, np.flatnonzero(placed))
    direction_errors = np.full(len(placed), 180.0)
    direction_errors[placed] = verdict.direction_errors_deg

    doubts, notes = [*verdict.doubts, *tracks.doubts], list(tracks.warnings)
    excluded = tuple(np.flatnonzero(~placed).tolist())
    if len(unplaced := np.flatnonzero(~placed & ~unwanted)):
        notes.append(
            Remark(
                "views-left-out",
                f"Left out {name_views(unplaced)}: fewer than {POINTS_PER_VIEW} points are shared "
                "with the other views. Add the missing points there.",
            )
        )
    if not kept.all():
        # A polyhedron short of a vertex is another polyhedron; other points stand alone.
        (doubts if shape == "polyhedron" else notes).append(
            Remark(
                "points-left-out",
                f"Left out the points numbered {np.flatnonzero(~kept).tolist()}: each is seen in "
                f"fewer than {VIEWS_PER_POINT} usable views. Mark them in more views or delete "
                "them.",
            )
        )
    if shape == "polyhedron":
        inside = np.setdiff1d(np.arange(len(vertices)), hull_faces(vertices))
        if len(inside):
            doubts.append(
                Remark(
                    "count",
                    f"The vertices numbered {inside.tolist()} lie inside the hull of the others. "
                    "Ask for fewer vertices, or use shape='points'.",
                )
            )
    amplitudes = None
    if shape == "points" and tracks.amplitudes is not None:
        amplitudes = np.nanmedian(tracks.amplitudes[placed][:, kept], axis=0)
    return Reconstruction(
        shape=shape,
        method="factorisation",
        vertices=vertices,
        rotations=geometry.rotations,
        shifts=geometry.shifts,
        frame=tracks.frame,
        amplitudes=amplitudes,
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=direction_errors,
        excluded_views=excluded,
        doubts=tuple(doubts),
        notes=tuple(notes),
    )
