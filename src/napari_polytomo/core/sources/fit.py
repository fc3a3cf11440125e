"""3D point sources at the noise limit (Remark 1): from spots to a fit to all pixels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..algebraic.factorisation import factorise
from ..algebraic.metric import POINTS_PER_VIEW
from ..algebraic.pairing import pair_vertices
from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from ..base.progress import Progress
from ..data.blur import similar_splines
from ..data.kernel import Kernel
from ..data.reconstruction import Reconstruction
from ..data.stack import MIN_VIEWS
from ..prepare.views import Views
from .judge import MIN_EXPLAINED, count_strays, judge_sources
from .model import Fit, SourceImages, Sources
from .moves import settle_count
from .poses import RIVAL_CHI_SQUARED, other_poses
from .spots import as_detections, choose_kernel, mended, spots_of_views
from .view import Spots

QUIETEST = 1e-4  # Of the brightest pixel: views with less noise than this are weighted alike.
CAPTURE = 2.5  # Sigma, px, of the smoothing that lets points placed by hand find their spots.
ROUNDS = 6
MAX_FOREIGN = 1 / 3  # Of the views. With more left out, who knows which object was meant?


def fit_sources(
    views: Views,
    *,
    start: Reconstruction | None,
    n_points: int | None,
    kernel: Kernel | None,
    progress: Progress,
) -> Reconstruction:
    """Fit positions, amplitudes, poses, gains, background and an unknown blur to the pixels.

    `start`, if given, and the result cover the usable views. A start that leads to a doubtful
    answer gives way to the paired spots, if those do better.
    """
    chosen, notes = choose_kernel(views, kernel, progress.part(0, 0.1))
    found = spots_of_views(views, chosen, progress.part(0.1, 0.3))
    data = SourceImages(
        [mended(*each, chosen) for each in zip(views.images, views.noise, strict=True)],
        np.maximum(views.noise, QUIETEST * views.images.max()),
        chosen is not kernel,
        progress.part(0.3, 1),
    )
    pairable = sum(len(spots.amplitudes) >= POINTS_PER_VIEW for spots in found) >= MIN_VIEWS
    results = []
    if start is not None:
        model = _captured(_first_model(start, found), data)
        results.append(_fit_from(model, data, found, views, n_points, progress.part(0.3, 0.5)))
    elif not pairable:
        raise PolytomoError(
            f"Fewer than {MIN_VIEWS} views show the {POINTS_PER_VIEW} or more spots that fix their "
            "directions. Expose for longer, add sources, or use shape='polyhedron' for a solid."
        )
    if pairable and not (results and results[0].reliable):
        tracks = pair_vertices(as_detections(found, views), progress=progress.part(0.5, 0.6))
        model = _first_model(factorise(tracks, shape="points"), found)
        results.append(_fit_from(model, data, found, views, n_points, progress.part(0.6, 1)))
    best = max(results, key=lambda result: result.reliable)
    if best is not results[0]:
        notes += ("The start led to a poor fit, so the spots were paired afresh.",)
    return replace(best, notes=notes + best.notes)


def _fit_from(
    model: Sources,
    data: SourceImages,
    found: list[Spots],
    views: Views,
    n_points: int | None,
    progress: Progress,
) -> Reconstruction:
    """Settle the sources, the poses and which views belong, and judge the outcome."""
    used = np.arange(len(found))
    fit = replace(data, tick=progress).refine(model)
    for round_ in range(ROUNDS):
        data = replace(data, tick=progress.part(0.9 * (round_ + 1) / (round_ + 2), 1))
        fit = settle_count(data, fit, n_points)
        others, excess = other_poses(data, fit, [found[view] for view in used])
        turned = excess < -RIVAL_CHI_SQUARED * fit[1].cost / data.size
        belongs = count_strays(data, fit[0])[1] >= MIN_EXPLAINED
        hopeless = belongs.sum() < MIN_VIEWS and (round_ > 0 or not turned.any())
        if hopeless or round_ == ROUNDS - 1 or (belongs.all() and not turned.any()):
            break
        if turned.any():
            fit = data.refine(_with_poses(fit[0], others, turned))
        else:
            used, data = used[belongs], data.of_views(np.flatnonzero(belongs))
            fit = data.refine(fit[0].of_views(belongs))
    if data.free_blur and not hopeless and (spline := _under_a_spline(data, fit)) is not None:
        data = replace(data, free_blur=False)
        fit = settle_count(data, spline, n_points)

    model, data = fit[0].normalised(), replace(data, tick=progress.part(0.9, 1))
    equations = data.linearise(model)
    verdict = judge_sources(data, model, equations, excess, views.indices[used])
    doubts, notes = verdict.doubts, verdict.notes
    if len(foreign := np.delete(np.arange(len(found)), used)):
        (doubts if len(foreign) > MAX_FOREIGN * len(found) else notes).append(
            f"Left out {name_views(views.indices[foreign])}: the spots there do not match the "
            "other views. Check that all views show the same object."
        )
    if n_points is not None and len(model.points) < n_points:
        doubts.append(
            f"The images show only {len(model.points)} of the {n_points} sources asked for. Ask "
            "for fewer, or leave the number out."
        )

    def spread(values: Array, rest: Array | float) -> Array:
        whole = np.full((len(found), *values.shape[1:]), rest, float)
        whole[used] = values
        return whole

    noise = data.noise * np.sqrt(equations.costs / data.images[0].size)
    return Reconstruction(
        shape="points",
        method="fit",
        vertices=model.points,
        rotations=spread(model.rotations, np.eye(3)),
        shifts=spread(model.shifts, 0),
        frame=views.frame,
        kernel=str(model.kernel),
        amplitudes=model.amplitudes * abs(views.scale),
        gains=spread(model.gains * np.sign(views.scale), 0),
        background=views.background + views.scale * spread(model.background, 0),
        noise=spread(noise * abs(views.scale), 0),
        vertex_covariances=verdict.vertex_covariances,
        direction_errors_deg=spread(verdict.direction_errors_deg, 180),
        excluded_views=tuple(foreign.tolist()),
        doubts=tuple(doubts),
        notes=tuple(notes),
    )


def _first_model(start: Reconstruction, found: list[Spots]) -> Sources:
    """The points and poses of `start`, with amplitudes from the nearest spots."""
    if len(start.vertices) < POINTS_PER_VIEW:
        raise PolytomoError(
            f"The start has {len(start.vertices)} points and needs {POINTS_PER_VIEW} or more. "
            "Add points, or leave it out."
        )
    strengths = []
    for spots, landed in zip(found, start.geometry.project(start.vertices), strict=True):
        if len(spots.amplitudes):
            gaps = np.linalg.norm(landed[:, None] - spots.positions, axis=-1)
            strengths.append(spots.amplitudes[gaps.argmin(axis=1)] / np.median(spots.amplitudes))
    levels = np.array(
        [np.median(spots.amplitudes) if len(spots.amplitudes) else 0 for spots in found]
    )
    return Sources(
        start.vertices,
        np.median(strengths, axis=0) * levels.max(),
        found[0].kernel,
        start.rotations,
        start.shifts,
        np.maximum(levels / levels.max(), 1e-3),
        np.array([spots.background for spots in found]),
    )


def _captured(model: Sources, data: SourceImages) -> Sources:
    images = [ndimage.gaussian_filter(image, CAPTURE, mode="constant") for image in data.images]
    wide = Kernel("gaussian", float(np.sqrt(model.kernel.variance + CAPTURE**2)))
    smooth = replace(data, images=images, free_blur=False)
    return replace(smooth.refine(replace(model, kernel=wide))[0], kernel=model.kernel)


def _with_poses(model: Sources, others: Sources, turned: Array) -> Sources:
    return replace(
        model,
        rotations=np.where(turned[:, None, None], others.rotations, model.rotations),
        shifts=np.where(turned[:, None], others.shifts, model.shifts),
        gains=np.where(turned, others.gains, model.gains),
    )


def _under_a_spline(data: SourceImages, fit: Fit) -> Fit | None:
    """The fit with a B-spline of about its Gaussian's width, if one is clearly better."""
    model, equations = fit
    data = replace(data, free_blur=False)
    trials = [replace(model, kernel=spline) for spline in similar_splines(model.kernel)]
    fits = [data.refine(trial, iterations=1) for trial in trials]
    best = min(fits, key=lambda each: each[1].cost, default=fit)
    better = best[1].cost < equations.cost * (1 - RIVAL_CHI_SQUARED / data.size)
    return data.refine(best[0]) if better else None
