"""Which account of one solid is best: a tilt series or free views, ideal or as recorded.

An ideal polyhedron is fitted to its spectra, which is exact and quick, and anything else to its
pixels. Each attempt gives candidates, and all are ranked by one score on the same pixels.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.axis import in_order
from ..data.kernel import Kernel
from ..data.rearrange import among_views, as_series, select_views
from ..data.reconstruction import Reconstruction, is_ideal
from ..data.remark import Remark, has_code, without_code
from ..data.stack import MIN_VIEWS, spread_views
from ..polyhedra.fit import fit_polyhedron
from ..prepare.views import CUT, UNEVEN_NOISE, Views, cut_views
from ..search.driver import rank
from ..search.poses import Poses
from ..search.verdict import shortfall_doubts
from .fit import fit_free, fit_series
from .score import Candidate, scores
from .silhouettes import Silhouettes, find_silhouettes
from .solid import outline_normals
from .tilts import find_axis

# `find_axis` gives a series under 0.08, or 0.015 in clean images. Free views get over 0.14, unless
# they are very few or the solid is equant. This decides only what is tried first.
ONE_AXIS, ONE_AXIS_IN_CLEAN_IMAGES, VIEWS_TO_TELL = 0.11, 0.025, 5
SAME_PROFILE = 0.04  # Of the vertices' spread, which is a scatter of about 2° in the poses.
# In px, and as μt across the particle. Less may only stand in for a sliver of a facet.
TRACE_ROUNDING, TRACE_ATTENUATION = 1.5, 0.4
SECOND_TRY = 0.45  # The share of its usual work that a series gets after free views had theirs.
MOTTLED = 1.5  # Coarse noise over that of white noise.
CLOSE_VERTICES = 0.2  # Of the radius. A sharp fit crowds vertices onto a rounded corner.


def fit_solid(
    views: Views,
    poses: Poses,
    *,
    start: Reconstruction | None,
    n_vertices: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    """Return the best solid for `views`, judged. All arguments and the result cover those only."""
    job = _Job(views, find_silhouettes(views), poses, start, n_vertices, kernel)
    if crowd := int(np.median(job.found.crowd)):
        reason = Remark(
            "several-objects",
            f"Most views show {crowd + 1} separate objects, and this fit takes one. For particles "
            "use reconstruct_particles, or crop to one of them; for small spots use "
            "shape='points'; for markers in a scan use calibrate.",
        )
        if (~job.cut).sum() < MIN_VIEWS:
            raise PolytomoError(reason)
        sharp = job.exact(views, Poses(), start, progress)
        return replace(sharp, doubts=(reason, *sharp.doubts))
    first, second = progress.part(0, 0.7), progress.part(0.7, 1)
    if poses.held:
        attempts = [lambda: job.in_a_series(progress, 1)]
    elif job.expects_a_series:
        attempts = [lambda: job.in_a_series(first, 1), lambda: job.in_free_views(second)]
    else:
        attempts = [lambda: job.in_free_views(first), lambda: job.in_a_series(second, SECOND_TRY)]
    best = rank(attempts, lambda all_: scores(all_, job.found, poses), _leaves_nothing_to_try)[0]
    if not job.expects_a_series and not best.result.reliable:
        views.without({CUT: job.cut})  # Free views that the frame cuts are refused for that.
    miscount = shortfall_doubts(len(best.result.vertices), n_vertices, "vertices")
    return replace(best.result, doubts=(*best.result.doubts, *miscount))


@dataclass(frozen=True, eq=False)
class _Job:
    views: Views
    found: Silhouettes
    poses: Poses
    start: Reconstruction | None
    n_vertices: int | None
    kernel: Kernel | None

    @cached_property
    def cut(self) -> Array:
        return cut_views(self.views)

    @cached_property
    def axis(self) -> tuple[float, float]:
        return find_axis(self.found)

    @cached_property
    def is_recorded(self) -> bool:
        """Return whether the noise is a film's or a counter's, which can hide a misfit."""
        views, noise = self.views, np.median(self.views.noise)
        mottled = np.median(views.bin_noise * views.binning) > MOTTLED * noise > 0
        return bool(mottled or views.object_noise > UNEVEN_NOISE * noise > 0)

    @property
    def expects_a_series(self) -> bool:
        if self.poses.stage_deg is not None:
            return True
        limit = ONE_AXIS if self.is_recorded or self.cut.any() else ONE_AXIS_IN_CLEAN_IMAGES
        return self.axis[1] < limit and len(self.cut) >= VIEWS_TO_TELL

    def exact(
        self, views: Views, poses: Poses, start: Reconstruction | None, progress: Progress
    ) -> Reconstruction:
        return fit_polyhedron(
            views,
            poses,
            start=start,
            n_vertices=self.n_vertices,
            kernel=self.kernel,
            progress=progress,
        )

    def in_a_series(self, progress: Progress, share: float) -> dict[str, Candidate]:
        """Fit the pixels, and then the spectra if the solid may be ideal."""
        poses, given = self.poses.moving("axis"), self.start.tilts_deg if self.start else None
        real = fit_series(
            self.views, self.found, poses, self.axis[0], given, progress.part(0, 0.9), share
        )
        found, particle = {"a real particle in a tilt series": real}, real.result
        miscounted = self.n_vertices not in (None, len(particle.vertices))
        if (
            not (miscounted or _is_nearly_ideal(particle))
            or particle.tilts_deg is None
            or self.cut[particle.used_views].any()
        ):
            return found
        sharp = self.exact(self.views, poses, particle, progress.part(0.9, 1))
        if not sharp.reliable:
            return found
        # The exact fit has measured misfit and precision again. All else that was doubted stands.
        doubts = without_code(particle.doubts, "misfit", "loose-shape", "loose-angles")
        sharp = as_series(replace(sharp, doubts=doubts, notes=(*particle.notes, *sharp.notes)))
        return {
            "an ideal polyhedron in a tilt series": Candidate(sharp),
            **(found if self.is_recorded else {}),
        }

    def in_free_views(self, progress: Progress) -> dict[str, Candidate]:
        """Fit the spectra, and then the pixels if the solid may not be ideal."""
        whole, views = np.flatnonzero(~self.cut), self.views.without({CUT: self.cut})
        start = self.start and select_views(self.start, whole)
        start = start if start and len(start.used_views) >= MIN_VIEWS else None
        sharp = self.exact(views, Poses(), start, progress.part(0, 0.6))
        found = {"an ideal polyhedron in free views": Candidate(sharp)}
        radius = np.linalg.norm(sharp.vertices, axis=1).mean()
        crowded = self.n_vertices is None and pdist(sharp.vertices).min() < CLOSE_VERTICES * radius
        if crowded or self.is_recorded or has_code(sharp.doubts, "misfit"):
            real = fit_free(views, self.found.of_views(whole), sharp, progress.part(0.6, 1))
            if real and not is_ideal(real.result):  # The spectra test an ideal solid more strictly.
                found["a real particle in free views"] = real
        notes = views.problems[len(self.views.problems) :]
        for name, each in found.items():
            result = replace(each.result, notes=(*notes, *each.result.notes))
            found[name] = replace(each, result=among_views(result, whole, len(self.cut)))
        return found


def _leaves_nothing_to_try(best: Candidate) -> bool:
    result = best.result
    if has_code(result.doubts, "misfit"):
        return False
    if result.tilts_deg is not None:
        # Views from any directions can pass for a series only out of order, and with some left out.
        return not result.excluded_views or in_order(result.tilts_deg[result.used_views])
    # Rounding loosens free poses, and symmetry scatters those of a series among their equivalents.
    return is_ideal(result) and not _shares_a_profile(result)


def _shares_a_profile(result: Reconstruction) -> bool:
    """Return whether its vertices lie alike along some line in every view, as along a tilt axis."""
    used = result.used_views
    lines = outline_normals(result.rotations[used[spread_views(len(used), 8)]], 360)
    scatters = np.sqrt(np.sort(lines @ result.vertices.T).var(axis=0).mean(axis=1))
    return bool(scatters.min() < SAME_PROFILE * result.vertices.std())


def _is_nearly_ideal(particle: Reconstruction) -> bool:
    """Return whether its rounding and saturation are so slight that a missed sliver could do it."""
    attenuation = 0.0
    if particle.saturations is not None and particle.gains is not None:
        per_pixel = np.median((particle.saturations * particle.gains)[particle.used_views])
        attenuation = abs(per_pixel) * particle.equivalent_diameter
    sharp = not particle.rounding or (particle.rounding < TRACE_ROUNDING and particle.habit is None)
    plain = is_ideal(replace(particle, rounding=0.0, saturations=None))
    return bool(
        plain
        and sharp
        and attenuation < TRACE_ATTENUATION
        and not has_code(particle.doubts, "misfit")
    )
