"""First models of point sources: from a caller's start, or from the spots of the views."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..algebraic.factorisation import factorise
from ..algebraic.metric import POINTS_PER_VIEW
from ..algebraic.pairing import pair_vertices
from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.geometry import Geometry
from ..data.points import Detections
from ..data.reconstruction import Reconstruction
from ..data.stack import MIN_VIEWS
from ..markers.bundle.tracks import calibrate_tracks
from ..markers.link.link import link_markers
from .follow import followed
from .look import NO_SPOTS
from .model import SourceImages, Sources
from .poses import FEW_SOURCES
from .runs import DENSE_VIEWS, is_in_order, seed_views
from .view import Spots, frame_of

CAPTURE = 2.5  # Sigma, px, of the smoothing that lets points placed by hand find their spots.
LINKED_VIEWS = 8  # Fewer views of a series lie too far apart to follow a spot through them.
SPOT_DIAMETER = 4.0  # In sigmas.

Start = Callable[[SourceImages], Sources]
Plan = tuple[str, Start, Array]
"""A named way to start, and the views that it is given."""


def given_start(start: Reconstruction, data: SourceImages) -> Sources:
    """The caller's points and poses, drawn onto the spots near them."""
    if len(start.vertices) < POINTS_PER_VIEW:
        raise PolytomoError(
            f"The start has {len(start.vertices)} points and needs {POINTS_PER_VIEW} or more. "
            "Add points, or leave it out."
        )
    views = Geometry(start.rotations[data.numbers], start.shifts[data.numbers])
    model = _first_model(start.vertices, views, data)
    smooth, wide = data.smoothed(model, CAPTURE)
    return replace(smooth.refine(wide)[0], look=model.look, radii=model.radii)


def own_starts(data: SourceImages) -> Iterator[Plan]:
    """Yield the ways to start while there is work left, the likeliest to succeed first."""
    views = np.arange(len(data.images))
    counts = np.array([len(data.found(view).amplitudes) for view in range(len(views))])
    # Merged spots mislead pairing, and the fullest views have the fewest of those.
    fullest = np.flatnonzero(counts >= np.sort(counts)[-max(len(views) // 4, MIN_VIEWS)])
    pairings: list[Plan] = [("paired spots", _paired, views)]
    if len(fullest) < len(views):
        pairings.append(("the fullest views, paired", _paired, fullest))
    series: list[Plan] = []
    staged = data.poses.stage_deg is not None
    if staged or _is_in_order([data.found(view) for view in range(len(views))]):
        series = [("linked spots", _linked, views)]
        if len(views) >= DENSE_VIEWS and counts.max() <= FEW_SOURCES:
            seeds = [j for j in seed_views(counts, views) if counts[j] >= POINTS_PER_VIEW]
            series = [
                *(
                    (f"spots followed from view {seed}", partial(followed, seed), views)
                    for seed in seeds
                ),
                *series,
            ]
    # Pairing is the quickest, and enough for sharp spots on a plain background.
    plain = not (data.look.radius or data.look.knot_spacing)
    for plan in pairings + series if plain else series + pairings:
        yield plan
        if data.budget.spent:
            return


def _paired(data: SourceImages) -> Sources:
    """Spots matched as in views from anywhere."""
    detections = _detections(data)
    counts = np.array([len(spots) for spots in detections.positions])
    if (counts >= POINTS_PER_VIEW).sum() < MIN_VIEWS:
        raise PolytomoError(
            f"Fewer than {MIN_VIEWS} views show the {POINTS_PER_VIEW} or more spots that fix their "
            "directions. Expose for longer, add sources, or use shape='polyhedron' for a solid."
        )
    tracks = pair_vertices(detections, progress=_counted(data, 10_000 + 10 * counts.max() ** 2))
    start = factorise(tracks, shape="points")
    return _first_model(start.vertices, start.geometry, data)


def _linked(data: SourceImages) -> Sources:
    """Spots linked from each view to the next as markers are, however many are false."""
    detections = _detections(data)
    most, stage = max(map(len, detections.positions)), data.poses.stage_deg
    tracks = link_markers(
        detections, nominal_angles_deg=stage, progress=_counted(data, 1000 + 90 * most)
    )
    scan = calibrate_tracks(tracks, "parallel", stage, data.tick)
    points = scan.markers[np.isfinite(scan.markers[:, 0])]
    if len(points) < POINTS_PER_VIEW:
        raise PolytomoError(
            f"Fewer than {POINTS_PER_VIEW} spots can be followed through the views. Expose for "
            "longer, add sources, or use shape='polyhedron' for a solid."
        )
    return _first_model(points, Geometry(scan.geometry.rotations, scan.geometry.shifts), data)


def _detections(data: SourceImages) -> Detections:
    found = [data.found(view) for view in range(len(data.images))]
    return Detections(
        tuple(spots.positions for spots in found),
        frame_of(data.images[0]),
        tuple(spots.heights for spots in found),
        diameter=SPOT_DIAMETER * data.look.sigma,
    )


def _counted(data: SourceImages, microseconds: float) -> Progress:
    """A reporter that charges for each report, and stops a stage that knows no budget."""

    def tick(_: float, message: str) -> None:
        data.tick(0, message)
        data.budget.charge(microseconds)
        if data.budget.spent:
            raise PolytomoError(
                "The spots could not be matched across the views within the limit of work. Check "
                "that the views show one rigid set of points, or crop to fewer."
            )

    return Progress(tick)


def _is_in_order(found: list[Spots]) -> bool:
    """Whether the spots move less to the next view than to one far along the stack."""
    views = [spots.positions for spots in found if len(spots.positions) > 1]
    if len(views) < LINKED_VIEWS:
        return False
    trees = [KDTree(view - view.mean(axis=0)) for view in views]

    def moves(step: int) -> Array:
        pairs = zip(trees, trees[step:], strict=False)
        return np.array([one.query(other.data)[0].mean() for one, other in pairs])

    return is_in_order(moves, len(trees))


def _first_model(points: Array, views: Geometry, data: SourceImages) -> Sources:
    """With the amplitudes and radii of the spots nearest to where the points land."""
    found = [data.found(view) for view in range(len(data.images))]
    strengths, radii, levels = [], [], np.zeros(len(found))
    for view, (spots, landed) in enumerate(zip(found, views.project(points), strict=True)):
        if len(spots.amplitudes):
            nearest = np.linalg.norm(landed[:, None] - spots.positions, axis=-1).argmin(axis=1)
            levels[view] = np.median(spots.amplitudes)
            strengths.append(spots.amplitudes[nearest] / levels[view])
            radii.append(spots.radii[nearest])
    if not strengths:
        raise PolytomoError(NO_SPOTS)
    return Sources(
        points,
        np.median(strengths, axis=0) * levels.max(),
        np.median(radii, axis=0),
        data.look,
        views.rotations,
        views.shifts,
        np.maximum(levels / levels.max(), 1e-3),
        np.array([spots.background for spots in found]),
    )
