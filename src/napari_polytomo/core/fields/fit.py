"""Fit every particle of a field and the views that they share.

Each particle is fitted in its own window, with its neighbours as they last were. Between such
rounds, the views take the step that all particles together ask for. Time and memory are thus
linear in the number of particles, and those that never overlap are fitted side by side.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.parallel import map_items, stop_if_cancelled
from ..base.progress import Progress
from ..data.geometry import turn_views
from ..data.reconstruction import Reconstruction
from ..data.stack import MIN_VIEWS, spread_views
from ..particles.faceted import Faceted
from ..particles.fit import finished, new_search
from ..particles.model import Model
from ..particles.noise import misfit
from ..particles.result import MOST_MISFIT, Levels, describe, unfitted
from ..particles.search import ROUGH, SHAPE
from ..particles.silhouettes import LEAST_MARGIN
from ..particles.start import ROUGH_PLANES, ROUGH_ROUNDING
from ..particles.windows import Cutouts
from ..prepare.views import Views
from ..search.poses import Poses
from .blobs import Blobs
from .joint import Pull, shared_step
from .layout import Layout

PLACING, REFINING = "Placing the particles", "Refining the particles and the tilts"
STAGES = (  # With the share of the work and the message of each.
    ("alone", 1, PLACING),
    ("rough", 1, PLACING),
    ("rough", 1, PLACING),
    ("shape", 4, "Finding each particle's facets"),
    ("settle", 1, REFINING),
    ("reshape", 4, REFINING),
    ("finish", 4, REFINING),
)
SHAPE_VIEWS = 16  # Enough to choose a particle's facets.
PARTICLE_WORK = 6.0  # For each stage, in the seconds of a `Budget`.
MOST_GROWTH = 4.0  # In volume, within one stage.
REACH = 1.45  # A crystal's corners, over the half axes of the ellipsoid with its moments.


@dataclass(frozen=True, eq=False)
class Task:
    """All that a stage needs for one particle, in the `views` that show it."""

    stage: str
    model: Model
    neighbours: tuple[Model, ...]
    cutouts: Cutouts
    radius: float
    views: Array
    levels: Levels
    gave_up: bool


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a stage made of one particle. Only the last gives a `result`, for the `views` kept."""

    model: Model
    views: Array
    pull: Pull | None
    misfit: float
    gave_up: bool
    result: Reconstruction | None = None


def fit_field(
    views: Views, poses: Poses, layout: Layout, blobs: list[Blobs], progress: Progress
) -> tuple[list[Outcome], Model, Array]:
    """Return each particle's outcome, a model with the shared views, and the tilts' errors.

    Any of `blobs` that hold no particle are masked out.
    """
    places = layout.places
    radii = REACH * np.sqrt(5 * np.linalg.eigvalsh(layout.moments)[:, -1])
    framed = (abs(places) < np.array(views.frame[::-1]) / 2).all(axis=-1).T
    models = [_first_model(layout, k) for k in range(len(radii))]
    cutouts = [_cutouts(views, places, k, radius, blobs) for k, radius in enumerate(radii)]
    closest, clear = np.empty((len(radii),) * 2), framed.copy()
    touching = (radii[:, None] + radii) / REACH
    for k in range(len(radii)):
        gaps = np.linalg.norm(places - places[:, [k]], axis=-1)
        gaps[:, k] = np.inf
        closest[k], clear[k] = gaps.min(axis=0), framed[k] & (gaps >= touching[k]).all(axis=1)
    near = closest < 1.4 * (radii[:, None] + LEAST_MARGIN) + radii
    batches = _independent(closest < touching, framed.sum(axis=1) >= MIN_VIEWS)
    levels = Levels.of(views)
    outcomes: dict[int, Outcome] = {}

    def task(stage: str, k: int) -> Task:
        alone = stage == "alone" and clear[k].sum() >= max(MIN_VIEWS, len(places) / 4)
        seen = np.flatnonzero(clear[k] if alone else framed[k])
        model, *neighbours = (models[n].of_views(seen) for n in (k, *np.flatnonzero(near[k])))
        pixels, gave_up = cutouts[k].of_views(seen), k in outcomes and outcomes[k].gave_up
        return Task(stage, model, tuple(neighbours), pixels, radii[k] / 1.15, seen, levels, gave_up)

    done, total = 0.0, sum(work for _, work, _ in STAGES) * sum(map(len, batches))
    for stage, work, message in STAGES:
        for batch in batches:
            report = progress.part(done, done := done + work * len(batch) / total)
            tasks = [task(stage, k) for k in batch]
            for k, outcome in zip(batch, map_items(_run, tasks, report, message), strict=True):
                # Views that were passed over keep their contrast relative to the others.
                change = np.median(outcome.model.gains / models[k].gains[outcome.views])
                model = replace(models[k], gains=change * models[k].gains)
                outcomes[k], models[k] = outcome, model.with_views(outcome.views, outcome.model)
        own, errors = shared_step(_sound_pulls(list(outcomes.values())), models[0].rotations, poses)
        if stage not in ("alone", "finish"):
            rotations, steps = turn_views(models[0].rotations, own[:, :3]), own[:, 3:]
            models = [replace(m, rotations=rotations, shifts=m.shifts + steps) for m in models]
    return [outcomes[k] for k in sorted(outcomes)], models[0], np.degrees(errors)


def _sound_pulls(outcomes: list[Outcome]) -> list[Pull]:
    """Return the pulls of the particles that solids fit, so that no other drags the views."""
    most = max(MOST_MISFIT, 1.5 * np.median([each.misfit for each in outcomes]))
    if not (pulls := [each.pull for each in outcomes if each.pull and each.misfit <= most]):
        raise PolytomoError(
            "No particle could be fitted. Check that the views are a tilt series of particles "
            "that hold still, in order or with the stage's angles."
        )
    return pulls


def _first_model(layout: Layout, k: int) -> Model:
    solid = Faceted.ellipsoid(layout.moments[k], layout.positions[k], ROUGH_PLANES, ROUGH_ROUNDING)
    return Model.of(solid, layout.rotations, layout.shifts, layout.masses[:, k])


def _cutouts(views: Views, places: Array, k: int, radius: float, blobs: list[Blobs]) -> Cutouts:
    cutouts = Cutouts.around(views.images, places[:, k], np.full(2, radius + LEAST_MARGIN))
    grid = np.stack(np.meshgrid(*map(np.arange, cutouts.pixels.shape[:0:-1])), axis=-1)
    for view, each in enumerate(blobs):
        labels = each.at(cutouts.origins[view] + grid)
        others = (labels >= 0) & ~np.isin(labels, each.at(places[view]))
        if others.any():
            cutouts.pixels[view][ndimage.maximum_filter(others, 2 * each.binning + 3)] = np.nan
    return cutouts


def _independent(overlapping: Array, wanted: Array) -> list[list[int]]:
    """Return the `wanted` particles in batches within which none overlap."""
    batches: list[list[int]] = []
    for k in np.flatnonzero(wanted).tolist():
        batch = next((each for each in batches if not overlapping[k, each].any()), None)
        batches.append([k]) if batch is None else batch.append(k)
    if not batches:
        raise PolytomoError(
            f"No particle is inside the frame in {MIN_VIEWS} views. Use a wider field."
        )
    return batches


def _run(task: Task) -> Outcome:
    """Do one stage. A particle that runs off stays as it was, and so spoils no neighbour."""
    before = task.model
    with suppress(PolytomoError, np.linalg.LinAlgError):
        outcome = _advanced(task)
        growth = outcome.model.solids[0].measures[0] / before.solids[0].measures[0]
        moved = np.linalg.norm(outcome.model.middle - before.middle)
        if 1 / MOST_GROWTH < growth < MOST_GROWTH and moved < task.radius:
            return outcome
    outline = unfitted(before, task.levels.of_views(task.views))
    return Outcome(before, task.views, None, 1.0, task.gave_up, outline)


def _advanced(task: Task) -> Outcome:
    search = new_search(
        task.cutouts, task.radius, Poses("fixed"), PARTICLE_WORK, Progress(stop_if_cancelled)
    )
    search, model, views = replace(search, neighbours=task.neighbours), task.model, task.views
    if task.stage in ("alone", "rough"):
        descent = search.at(ROUGH)
        model = descent.refine(model, 10 if task.stage == "alone" else 4, 1e-2).model
        descent = descent.reweighted(model)
        fit = descent.refine(model, 0)
    elif task.stage == "finish":
        kept, descent, fit = finished(search, model)
        views = views[kept]
    else:
        if task.stage != "settle":
            chosen = spread_views(len(views), SHAPE_VIEWS)
            few = search.of_views(chosen)
            descent, fit = few.shape(model.of_views(chosen), None if task.stage == "shape" else 1)
            if task.stage == "reshape":
                fit = few.beyond_convex(descent, fit)[1]
            model = model.with_views(chosen, fit.model)
        descent = search.at(SHAPE, model)
        fit = descent.refine(model, 3)
    tied = Poses("axis").restrict(fit.equations, fit.model.rotations)
    pull = Pull.of(tied, views, descent.windows.variance or 1.0)
    gave_up, levels = task.gave_up or search.budget.spent, task.levels.of_views(views)
    result = describe(descent, fit, levels, gave_up) if task.stage == "finish" else None
    return Outcome(fit.model, views, pull, misfit(descent.windows, fit.model), gave_up, result)
