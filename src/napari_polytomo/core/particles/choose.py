"""Which model a stack of one solid needs: the simplest that fits.

An ideal polyhedron is fitted to its spectra, which is exact and quick. Anything else that a
microscope records is fitted to its pixels. Views about one axis are tried as a tilt series first.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.axis import in_order, nearest_series
from ..data.kernel import Kernel
from ..data.rearrange import among_views, as_series, select_views
from ..data.reconstruction import Reconstruction, is_ideal
from ..data.stack import MIN_VIEWS, spread_views
from ..polyhedra.fit import fit_polyhedron
from ..polyhedra.judge import STRUCTURE
from ..prepare.views import CUT, UNEVEN_NOISE, Views, cut_views
from .fit import fit_free, fit_series, saturates
from .result import MISFIT
from .silhouettes import Silhouettes, find_silhouettes
from .tilts import find_axis

# `find_axis` gives a series under 0.08, or 0.015 in clean images. Free views get over 0.14, unless
# they are very few or the solid is equant.
SURELY_ONE_AXIS, SURELY_IN_CLEAN_IMAGES, MAYBE_ONE_AXIS = 0.11, 0.025, 0.35
VIEWS_TO_BE_SURE, MOST_VIEWS_BY_CHANCE = 5, 24
SAME_PROFILE = 0.04  # Of the vertices' spread, which is a scatter of about 2° in the poses.
# In px, and as μt across the particle. Less may only stand in for a sliver of a facet.
TRACE_ROUNDING, TRACE_ATTENUATION = 1.5, 0.4
SECOND_TRY = 0.45  # The share of its usual work that a series gets after free views had theirs.
MOTTLED = 1.5  # Coarse noise over that of white noise.
CLOSE_VERTICES = 0.2  # Of the radius. A sharp fit crowds vertices onto a rounded corner.
EQUIVALENT = (
    "The shape is symmetric, so each view has equivalent poses that give the same image. The "
    "shape is determined; each direction is one of its equivalents."
)
TOO_ROUND = (
    "The particle is too round for the directions of its views to be known, and its depth rests on "
    "them. If they are a tilt series, give the stage's angles."
)
CROWDED = (
    "Most views show {} separate objects, and this fit takes one. For particles use "
    "reconstruct_particles, or crop to one of them; for small spots use shape='points'; for "
    "markers in a scan use calibrate."
)


def fit_solid(
    views: Views,
    *,
    start: Reconstruction | None,
    n_vertices: int | None,
    kernel: Kernel | None,
    nominal_deg: Array | None,
    progress: Progress,
) -> Reconstruction:
    """The best solid for `views`, judged. The other arguments and the result cover those only."""
    found = find_silhouettes(views)
    if crowd := int(np.median(found.crowd)):
        reason = CROWDED.format(crowd + 1)
        if (~cut_views(views)).sum() < MIN_VIEWS:
            raise PolytomoError(reason)
        sharp = fit_polyhedron(
            views, start=start, n_vertices=n_vertices, kernel=kernel, progress=progress
        )
        return replace(sharp, doubts=(reason, *sharp.doubts))
    roll, unlikeness = find_axis(found)
    if nominal_deg is None and start is not None:
        nominal_deg = start.tilts_deg
    cut = cut_views(views)
    whole = np.flatnonzero(~cut)

    def in_a_series(report: Progress, share: float = 1.0) -> Reconstruction:
        particle = fit_series(views, found, roll, nominal_deg, report.part(0, 0.9), share)
        return _sharpened(particle, views, found, n_vertices, kernel, report.part(0.9, 1))

    # In clean images a series is unmistakable, and an equant crystal's free views come close.
    recorded = _is_mottled(views) or cut.any() or _is_counted(views)
    limit = SURELY_ONE_AXIS if recorded else SURELY_IN_CLEAN_IMAGES
    series = None
    if unlikeness < limit and n_vertices is not None and not recorded:
        exact = partial(fit_polyhedron, views, n_vertices=n_vertices, kernel=kernel)
        free, progress = exact(start=start, progress=progress.part(0, 0.3)), progress.part(0.3, 1)
        # With no symmetry to mislead them, free poses find a series by themselves, and sooner.
        if free.reliable and not free.notes and nearest_series(free.rotations).scatter_deg < 1:
            tied = exact(start=as_series(free), progress=progress.part(0, 0.1), one_axis=True)
            if tied.reliable:
                return as_series(tied)
            progress = progress.part(0.1, 1)
    if (unlikeness < limit and len(views.images) >= VIEWS_TO_BE_SURE) or (
        unlikeness < MAYBE_ONE_AXIS and len(whole) < MIN_VIEWS
    ):
        series, progress = in_a_series(progress.part(0, 0.7)), progress.part(0.7, 1)
        if _is_convincing(series) or len(whole) < MIN_VIEWS or len(whole) > MOST_VIEWS_BY_CHANCE:
            return series
    free = _in_free_views(views, found, cut, start, n_vertices, kernel, progress.part(0, 0.7))
    if series is not None:
        better = free.reliable or (_explains(free) and not _explains(series))
        return free if better and len(free.used_views) >= len(series.used_views) else series
    # Mottle and rounding hide the axis from the profiles, and loosen the free poses too.
    hinted = _explains(free) and (not is_ideal(free) or _shares_a_profile(free))
    expected = not free.reliable and (unlikeness < SURELY_ONE_AXIS or nominal_deg is not None)
    if unlikeness < MAYBE_ONE_AXIS and (hinted or expected):
        series = in_a_series(progress.part(0.7, 1), SECOND_TRY)
        if _is_convincing(series) and (series.reliable or not free.reliable):
            return series
    return free


def _is_mottled(views: Views) -> bool:
    return bool(np.median(views.block_noise * views.block) > MOTTLED * np.median(views.noise) > 0)


def _is_counted(views: Views) -> bool:
    """Whether the noise grows on the object, as a detector's does."""
    return bool(views.object_noise > UNEVEN_NOISE * np.median(views.noise) > 0)


def _is_convincing(series: Reconstruction) -> bool:
    """Views from any directions can pass for a series only out of order, and with some left out."""
    if series.tilts_deg is None or not _explains(series):
        return False
    return not series.excluded_views or in_order(series.tilts_deg[series.used_views])


def _shares_a_profile(result: Reconstruction) -> bool:
    """Whether its vertices lie alike along some line in every view, as along a tilt axis.

    That holds whichever of a symmetric solid's equivalent poses each view was given.
    """
    used = result.used_views
    rolls = np.radians(np.arange(180))
    projected = result.vertices @ result.rotations[used[spread_views(len(used), 8)], :2].mT
    heights = np.sort(projected @ [np.cos(rolls), np.sin(rolls)], axis=1)
    return bool(
        np.sqrt(heights.var(axis=0).mean(axis=0)).min() < SAME_PROFILE * result.vertices.std()
    )


def _in_free_views(
    views: Views,
    found: Silhouettes,
    cut: Array,
    start: Reconstruction | None,
    n_vertices: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    count, known, whole = len(cut), views.problems, np.flatnonzero(~cut)
    views, start = views.without({CUT: cut}), start and select_views(start, whole)
    problems = [problem for problem in views.problems if problem not in known]
    if start is not None and len(start.used_views) < MIN_VIEWS:
        start = None
    sharp = fit_polyhedron(
        views, start=start, n_vertices=n_vertices, kernel=kernel, progress=progress.part(0, 0.6)
    )
    result = sharp
    radius = np.linalg.norm(sharp.vertices, axis=1).mean()
    crowded = n_vertices is None and pdist(sharp.vertices).min() < CLOSE_VERTICES * radius
    found = found.select(whole)
    suspect = crowded or _is_mottled(views) or not _explains(sharp)
    if not suspect and _is_counted(views):  # Counting noise covers a misfit that moves the volume.
        suspect = not sharp.reliable or saturates(found, sharp, progress.part(0.6, 0.6))
    if suspect:
        try:
            real = fit_free(views, found, sharp, progress.part(0.6, 1))
        except PolytomoError:  # The sharp fit is too wild to start from.
            real = sharp
        real = _with_open_poses(real)
        fits = n_vertices in (None, len(real.vertices))
        if (
            fits
            and _explains(real)
            and not is_ideal(real)
            and (real.reliable or not real.facets or not sharp.reliable)
        ):
            result = real
    return among_views(replace(result, notes=(*problems, *result.notes)), whole, count)


def _with_open_poses(result: Reconstruction) -> Reconstruction:
    """Free views of a crystal have equivalent poses, and those of a round particle false ones."""
    if not result.facets:
        return replace(result, doubts=(*result.doubts, TOO_ROUND))
    return replace(result, notes=(*result.notes, *[EQUIVALENT] * (result.habit is not None)))


def _sharpened(
    particle: Reconstruction,
    views: Views,
    found: Silhouettes,
    n_vertices: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    """The exact fit of an ideal polyhedron in the same series, if that is all that it takes."""
    agrees = n_vertices in (None, len(particle.vertices))
    if agrees and not (_is_nearly_ideal(particle) and _explains(particle)):
        return particle
    if particle.tilts_deg is not None and not cut_views(views)[particle.used_views].any():
        sharp = fit_polyhedron(
            views,
            start=particle,
            n_vertices=n_vertices,
            kernel=kernel,
            progress=progress,
            one_axis=True,
        )
        # A cube is fewer numbers as planes, and an octahedron as vertices.
        simpler = len(sharp.vertices) <= len(particle.facets) or len(sharp.facets) == len(
            particle.facets
        )
        if (
            sharp.reliable
            and (simpler or n_vertices is not None or particle.habit is None)
            and (particle.saturations is None or not saturates(found, sharp, progress.part(1, 1)))
        ):
            kept = tuple(doubt for doubt in particle.doubts if "tilt" in doubt)
            sharp = replace(sharp, doubts=kept, notes=(*particle.notes, *sharp.notes))
            return as_series(sharp)
        if not agrees and len(sharp.vertices) == n_vertices and not sharp.reliable:
            return sharp
    if agrees:
        return particle
    doubt = (
        f"The images support {len(particle.vertices)} vertices, not the {n_vertices} asked for. "
        "Leave the number to be estimated."
    )
    return replace(particle, doubts=(*particle.doubts, doubt))


def _is_nearly_ideal(particle: Reconstruction) -> bool:
    """A sliver of a facet that the pixel fit passed over can look like a trace of either effect."""
    attenuation = 0.0
    if particle.saturations is not None and particle.gains is not None:
        per_pixel = np.median((particle.saturations * particle.gains)[particle.used_views])
        attenuation = abs(per_pixel) * particle.equivalent_diameter
    sharp = not particle.rounding or (particle.rounding < TRACE_ROUNDING and particle.habit is None)
    plain = is_ideal(replace(particle, rounding=0.0, saturations=None))
    return bool(plain and sharp and attenuation < TRACE_ATTENUATION)


def _explains(result: Reconstruction) -> bool:
    return not any(doubt.startswith((STRUCTURE, MISFIT)) for doubt in result.doubts)
