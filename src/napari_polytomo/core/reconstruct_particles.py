"""`reconstruct_particles`: every particle of a tilt series, with the tilts that they share."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .base.arrays import Array
from .base.blas import one_blas_thread
from .base.errors import PolytomoError, name_views
from .base.progress import Progress, ProgressCallback
from .data.particles import Particles, in_views_of, with_every_particle
from .data.rearrange import among_views, as_series
from .data.reconstruction import Reconstruction
from .data.remark import Remark, as_remarks, without_code
from .data.stack import Stack, as_stack
from .fields.blobs import find_blobs
from .fields.fit import Outcome, fit_field
from .fields.layout import find_layout
from .fields.spots import as_field
from .particles.model import Model
from .particles.result import MISFIT_MOVES_TILTS, MOST_MISFIT
from .prepare.views import Views, excluded_mask, prepare_views
from .reconstruct import reconstruct
from .search.poses import Poses
from .search.verdict import judge_directions, with_stage
from .suggest import suggest_kind

LEAST_TILT_ERROR_DEG = 0.05  # The film and scan jitter move all particles of a view alike.
# Each particle's fit takes its neighbours as known, and the film under it as new in every view.
UNDERSTATED = 1.7


def reconstruct_particles(
    stack: Any,
    *,
    exclude_views: Iterable[int] = (),
    angles: str = "refine",
    progress: ProgressCallback | None = None,
) -> Particles:
    """Find every particle of a tilt series, and fit them all with the tilts that they share.

    Particles may overlap in some views, and leave the frame. The work goes through dask, on
    threads or on the cluster of the default `distributed.Client`.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
        Parallel projections about one axis, in the order of their tilts, or in a dose-symmetric
        or bidirectional one. A `Stack`'s nominal angles allow any order, and fix zero and sense.
    exclude_views
        Views to leave out, counted from 0. The result keeps their places.
    angles : "refine", "fixed" or "ignore"
        A `Stack`'s stage angles start the search and are a prior; are held; or are not used.
    progress
        Called with the fraction done and a message. Raise `Cancelled` in it to stop.

    Returns
    -------
    Particles
        Check ``reliable`` on the whole, for the tilts, and on each of its ``particles``.

    Raises
    ------
    PolytomoError
        If no particles can be followed through a tilt series.

    Examples
    --------
    >>> film = simulate_microscope(n_particles=2, size=72, radius=12, tilts_deg=range(-60, 61, 20))
    >>> len(reconstruct_particles(film.stack).particles)
    2
    """
    stack, report = as_stack(stack), Progress(progress)
    exclude = np.flatnonzero(excluded_mask(exclude_views, stack.data.shape[0]))
    poses = Poses.of(stack, angles).moving("axis")
    if suggest_kind(stack) == "points":
        with suppress(PolytomoError):
            balls = reconstruct(
                stack,
                shape="points",
                exclude_views=exclude,
                angles=angles,
                progress=report.part(0, 0.5),
            )
            if small := as_field(balls):
                return small
        report = report.part(0.5, 1)
    views = prepare_views(stack, report.part(0, 0.04), keep_cut=True, exclude=exclude)
    blobs, radius = find_blobs(views, report.part(0.04, 0.08))
    layout = find_layout(views.images, blobs, radius, poses.select(views.indices))
    if len(layout.positions) == 1:  # Its centroid says nothing of the tilts, so they are sought.
        one = reconstruct(
            stack, exclude_views=exclude, angles=angles, progress=report.part(0.08, 1)
        )
        if one.tilts_deg is None:
            raise PolytomoError(
                "Only one particle could be followed, and its views form no tilt series. For one "
                "particle use reconstruct; for many, give the stage's angles."
            )
        return in_views_of(one, (one,))
    with one_blas_thread():
        outcomes, shared, errors = fit_field(
            views, poses.select(views.indices), layout, blobs, report.part(0.08, 1)
        )
    field = _gathered(outcomes, shared, errors, views, stack, poses, len(exclude))
    report(1, "Done")
    return field


def _gathered(
    outcomes: list[Outcome],
    shared: Model,
    errors: Array,
    views: Views,
    stack: Stack,
    poses: Poses,
    excluded: int,
) -> Particles:
    count, misfit = stack.data.shape[0], float(np.median([each.misfit for each in outcomes]))
    floor = np.hypot(LEAST_TILT_ERROR_DEG, MISFIT_MOVES_TILTS * misfit / np.sqrt(len(outcomes)))
    errors = np.hypot(UNDERSTATED * errors, floor).clip(max=180)
    shown = np.unique(np.concatenate([each.views for each in outcomes]))
    # The field's frame is settled on a stand-in, whose vertices are the three unit vectors.
    axes = Reconstruction(
        shape="points",
        method="fit",
        vertices=np.eye(3),
        rotations=shared.rotations[shown],
        shifts=shared.shifts[shown],
        direction_errors_deg=errors[shown],
    )
    axes = with_stage(
        as_series(among_views(axes, views.indices[shown], count)), poses, count - excluded
    )
    doubts, notes = judge_directions(shared.rotations[shown], errors[shown], views.indices[shown])
    if misfit > MOST_MISFIT:
        text = (
            f"Solids do not explain most of the particles: {min(misfit, 1):.0%} of their signal is "
            "left over, so the tilts may be wrong too. Check that the particles hold still, and "
            "that the views are in order or have the stage's angles."
        )
        doubts.insert(0, Remark("misfit", text))
    doubts += as_remarks(axes.doubts)
    particles = []
    for outcome in outcomes:
        assert outcome.result is not None
        particle = among_views(outcome.result, views.indices[outcome.views], count)
        particles.append(_with_poses_of(particle.turned(axes.vertices.T), axes, tuple(doubts)))
    if not doubts and (bad := [k for k, each in enumerate(particles) if not each.reliable]):
        named = name_views(bad).replace("view", "particle")
        text = f"{len(bad)} of {len(particles)} are unreliable: {named}."
        notes.append(Remark("particles-unreliable", text))
    if len(hidden := np.delete(views.indices, shown)):
        text = f"Left out {name_views(hidden)}, where no particle could be fitted."
        notes.append(Remark("views-left-out", text))
    still = Remark("tilt-series", "Took the particles to hold still in a tilt series about 3D y.")
    field = replace(
        in_views_of(axes, tuple(particles)),
        frame=views.frame,
        doubts=(*doubts, *views.doubts),
        notes=(*views.problems, *views.notes, *notes, *axes.notes),
        assumptions=(still, *axes.assumptions),
    )
    return with_every_particle(field, handedness_known=axes.handedness_known, **stack.inherited)


def _with_poses_of(
    particle: Reconstruction, axes: Reconstruction, doubts: tuple[str, ...]
) -> Reconstruction:
    """Return it with the field's pose in every view, including those that do not show it."""
    return replace(
        particle,
        rotations=axes.rotations,
        shifts=axes.shifts + axes.rotations[:, :2] @ particle.origin_in(axes),
        tilts_deg=axes.tilts_deg,
        tilt_errors_deg=axes.tilt_errors_deg,
        direction_errors_deg=axes.tilt_errors_deg,
        core=particle.core and _with_poses_of(particle.core, axes, ()),
        doubts=(
            *particle.doubts,
            *without_code(doubts, *(each.code for each in as_remarks(particle.doubts))),
        ),
        assumptions=(*particle.assumptions, *axes.assumptions),
    )
