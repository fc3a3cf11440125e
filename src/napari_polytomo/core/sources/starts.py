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
from ..data.axis import series_rotations, series_tilts
from ..data.geometry import Geometry
from ..data.points import Detections
from ..data.reconstruction import Reconstruction
from ..data.stack import MIN_VIEWS
from ..markers.bundle.tracks import calibrate_tracks
from ..markers.link.link import link_markers
from .model import SourceImages, Sources
from .order import DENSE_VIEWS, STEADINESS, continued, is_in_order, seed_views, widening_runs
from .poses import FEW_SOURCES
from .view import Spots, frame_of

CAPTURE = 2.5  # Sigma, px, of the smoothing that lets points placed by hand find their spots.
LINKED_VIEWS = 8  # Fewer views of a series lie too far apart to follow a spot through them.
SPOT_DIAMETER = 4.0  # In sigmas.

Start = Callable[[SourceImages], Sources]
Plan = tuple[str, Start, Array]
"""A named way to start, and the views that it is given."""
AXES_DEG = np.arange(-90.0, 90.0, 1.5)
WAVES = np.arange(1, 7)  # Radians across the object's radius, at which views are compared.
STEP_REACH = 0.06  # Of that radius: how far a source may move in one step.


def given_start(start: Reconstruction, data: SourceImages) -> Sources:
    """Return the caller's points and poses, drawn onto the spots near them."""
    if len(start.vertices) < POINTS_PER_VIEW:
        raise PolytomoError(
            f"The start has {len(start.vertices)} points and needs {POINTS_PER_VIEW} or more. "
            "Add points, or leave it out."
        )
    views = Geometry(start.rotations[data.numbers], start.shifts[data.numbers])
    model = _first_model(start.vertices, views, data)
    smooth, wide = data.smoothed(model, CAPTURE)
    return replace(smooth.refine(wide).model, psf=model.psf, radii=model.radii)


def own_starts(data: SourceImages) -> Iterator[Plan]:
    """Yield the ways to start while there is work left, the likeliest to succeed first."""
    views, found = np.arange(len(data.images)), data.found()
    counts = np.array([len(spots.amplitudes) for spots in found])
    # Merged spots mislead pairing, and the fullest views have the fewest of those.
    fullest = np.flatnonzero(counts >= np.sort(counts)[-max(len(views) // 4, MIN_VIEWS)])
    pairings: list[Plan] = [("paired spots", _paired, views)]
    if len(fullest) < len(views):
        pairings.append(("the fullest views, paired", _paired, fullest))
    series: list[Plan] = []
    if data.poses.stage_deg is not None or _is_in_order(found):
        dense = len(views) >= DENSE_VIEWS and counts.max() <= FEW_SOURCES
        for seed in seed_views(counts, views):
            if dense and counts[seed] >= POINTS_PER_VIEW:
                series.append((f"spots followed from view {seed}", partial(followed, seed), views))
        series.append(("linked spots", _linked, views))
    # Pairing is the quickest, and enough for sharp spots on a plain background.
    plain = not (data.psf.radius or data.psf.knot_spacing)
    for plan in pairings + series if plain else series + pairings:
        yield plan
        if data.budget.spent:
            return


def _paired(data: SourceImages) -> Sources:
    """Return spots matched as in views from anywhere."""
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
    """Return spots linked from each view to the next as markers are, however many are false."""
    detections = _detections(data)
    most, stage = max(map(len, detections.positions)), data.poses.stage_deg
    progress = _counted(data, 1000 + 90 * most)
    tracks = link_markers(detections, nominal_angles_deg=stage, progress=progress)
    every = np.ones(len(data.images), bool)
    scan = calibrate_tracks(tracks, "parallel", stage, False, None, every, (), data.tick)
    points = scan.markers[np.isfinite(scan.markers[:, 0])]
    if len(points) < POINTS_PER_VIEW:
        raise PolytomoError(
            f"Fewer than {POINTS_PER_VIEW} spots can be followed through the views. Expose for "
            "longer, add sources, or use shape='polyhedron' for a solid."
        )
    return _first_model(points, Geometry(scan.geometry.rotations, scan.geometry.shifts), data)


def _detections(data: SourceImages) -> Detections:
    found = data.found()
    positions = tuple(spots.positions for spots in found)
    heights = tuple(spots.heights for spots in found)
    return Detections(positions, frame_of(data.images[0]), heights, SPOT_DIAMETER * data.psf.sigma)


def _counted(data: SourceImages, microseconds: float) -> Progress:
    """Return a reporter that charges for each report, and stops a stage that knows no budget."""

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
    """Return whether the spots move less to the next view than to one far along the stack."""
    views = [spots.positions for spots in found if len(spots.positions) > 1]
    if len(views) < LINKED_VIEWS:
        return False
    trees = [KDTree(view - view.mean(axis=0)) for view in views]

    def moves(step: int) -> Array:
        pairs = zip(trees, trees[step:], strict=False)
        return np.array([one.query(other.data)[0].mean() for one, other in pairs])

    return is_in_order(moves, len(trees))


def _first_model(points: Array, views: Geometry, data: SourceImages) -> Sources:
    """Return sources with the amplitudes and radii of the spots nearest to where they land."""
    found = data.found()
    strengths, radii, levels = [], [], np.zeros(len(found))
    for view, (spots, landed) in enumerate(zip(found, views.project(points), strict=True)):
        if len(spots.amplitudes):
            nearest = np.linalg.norm(landed[:, None] - spots.positions, axis=-1).argmin(axis=1)
            levels[view] = np.median(spots.amplitudes)
            strengths.append(spots.amplitudes[nearest] / levels[view])
            radii.append(spots.radii[nearest])
    amplitudes = np.median(strengths, axis=0) * levels.max()
    gains = np.maximum(levels / levels.max(), 1e-3)
    own = views.rotations, views.shifts, gains, np.array([spots.background for spots in found])
    return Sources(points, amplitudes, np.median(radii, axis=0), data.psf, *own)


def followed(seed: int, data: SourceImages) -> Sources:
    """Return the sources that grow from the spots of view `seed`, in a dense series in order.

    Pairing and linking need spots that stay apart, and those of a tight cluster seldom do. Here the
    model so far says where each source will be, through every merger and crossing.
    """
    found = data.found()
    spots, centres = found[seed], np.array([_centre(each) for each in found])
    offsets = spots.positions - centres[seed]
    radius = float(np.linalg.norm(offsets, axis=1).max())
    upright = series_rotations(_axis_deg(found, radius), np.zeros(1))
    psf = replace(data.psf, free_blur=False)
    points = np.c_[offsets, np.zeros(len(offsets))] @ upright[0]
    own = upright, centres[[seed]], np.ones(1), spots.background[None]
    model = Sources(points, spots.amplitudes, spots.radii, psf, *own, series=True)
    if (extra := (STEP_REACH * radius) ** 2 - psf.sigma**2) > 0:
        data, model = data.smoothed(model, float(np.sqrt(extra)))
    for known, wider in widening_runs(seed, len(found)):
        nearest = wider.clip(known[0], known[-1])
        tilts = np.radians(series_tilts(model.rotations))
        turns = np.degrees(continued(tilts, known, wider) - tilts[nearest - known[0]])
        model = model.of_views(nearest - known[0])
        model.rotations[:] = model.rotations @ series_rotations(0, turns)
        model.shifts[:] += centres[wider] - centres[nearest]
        model = data.of_views(wider).refine(model, iterations=4, steadiness=STEADINESS).model
    return replace(model, psf=data.psf, series=False)


def _centre(spots: Spots) -> Array:
    return spots.amplitudes @ spots.positions / (spots.amplitudes.sum() or 1)


def _axis_deg(found: list[Spots], radius: float) -> float:
    """Return the direction of the tilt axis: along it, the light is spread alike in every view."""
    axes = np.array([-np.sin(np.radians(AXES_DEG)), np.cos(np.radians(AXES_DEG))])
    spectra = []
    for spots in found:
        phases = ((spots.positions - _centre(spots)) @ axes)[..., None] * WAVES / radius
        weights = spots.amplitudes / (spots.amplitudes.sum() or 1)
        spectra.append(abs(np.tensordot(weights, np.exp(1j * phases), 1)))
    return float(AXES_DEG[np.var(spectra, axis=0).sum(axis=1).argmin()])
