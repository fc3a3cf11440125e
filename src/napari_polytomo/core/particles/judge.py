"""The verdict on one particle's views."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import name_views
from ..data.axis import series_tilts
from ..data.geometry import tilt_rotations
from ..data.precision import judge_directions
from ..data.rearrange import among_views
from ..data.reconstruction import Reconstruction
from ..prepare.views import Views
from .descent import Descent, Fit
from .model import Model
from .result import MISFIT
from .retilt import (
    implausibility,
    lone_strays,
    rival_tilts,
    uneven_steps,
    with_open_tilts,
    with_turns,
)
from .search import SHAPE, Search
from .silhouettes import Silhouettes
from .tilts import SAME_TILTS_DEG, tilt_gap_deg

NEIGHBOURS = (
    "Other objects lie close to the particle, and may overlap it in some views. Leave those views "
    "out, or fit them all with reconstruct_particles."
)
AS_GOOD = 6.0  # In χ².
BENT = 3.0  # In parts' penalties: what a shape can gain by bending to suit one false tilt.


def judge_other_series(
    descent: Descent, fit: Fit, others: list[Fit], nominal_deg: Array | None
) -> list[str]:
    """A doubt if one of `others` has other tilts, and is about as likely."""
    for other in others:
        odds = implausibility(other.model, nominal_deg) - implausibility(fit.model, nominal_deg)
        gap = tilt_gap_deg(series_tilts(other.model.rotations), series_tilts(fit.model.rotations))
        if (
            gap > SAME_TILTS_DEG
            and descent.advantage(fit, other) + odds * descent.penalty(fit) < 2 * AS_GOOD
        ):
            return [
                f"Other tilts, {gap:.0f}° rms away, fit the images as well. Give the stage's "
                "angles, add views, or expose longer."
            ]
    return []


def judge_rival_tilts(search: Search, model: Model, indices: Array) -> list[str]:
    """For views in no order and with no stage angles, where only the images speak."""
    descent, fit = search.settle(SHAPE, model, 2)
    ambiguous = rival_tilts(descent, fit).penalties.min(axis=0) < descent.penalty(fit) * (
        2 if uneven_steps(fit.model) else 0.25  # A gap beside a crowd is what a false tilt leaves.
    )
    if not ambiguous.any():
        return []
    return [
        f"Another tilt fits as well in {name_views(indices[ambiguous])}, since the particle looks "
        "alike from both. Give the stage's angles, or sort the views by tilt."
    ]


def judge_strays(
    descent: Descent, fit: Fit, nominal_deg: Array | None, indices: Array
) -> list[str]:
    """For a series in order: a view that is out of line, though the images hardly ask for it."""
    views, rises = lone_strays(descent, fit, nominal_deg)
    if not len(views := views[rises < BENT * descent.penalty(fit)]):
        return []
    return [
        f"The tilt of {name_views(indices[views])} is out of line with the others, and one in line "
        "fits nearly as well. Leave it out, or expose longer."
    ]


def with_settled_tilts(
    result: Reconstruction, descent: Descent, fit: Fit, nominal_deg: Array | None, indices: Array
) -> Reconstruction:
    """With the views whose tilt the images leave open placed, and their errors widened."""
    assert result.direction_errors_deg is not None
    turns, errors = with_open_tilts(descent, fit, result.direction_errors_deg, nominal_deg)
    rotations, moved = result.rotations @ tilt_rotations(turns), with_turns(fit.model, turns)

    def turned(solid: Reconstruction) -> Reconstruction:
        origin = np.linalg.lstsq(
            solid.rotations[:, :2].reshape(-1, 3), (solid.shifts - fit.model.shifts).ravel()
        )[0]
        return replace(
            solid,
            rotations=rotations,
            shifts=moved.shifts + rotations[:, :2] @ origin,
            direction_errors_deg=errors,
        )

    guide = "even steps" if nominal_deg is None else "the stage's angles"
    notes = []
    if len(chosen := indices[abs(turns) > 1]):
        notes.append(
            f"The particle changes too little with tilt in {name_views(chosen)}, so {guide} chose "
            "among the tilts that fit. The errors cover them all."
        )
    return replace(
        turned(result), core=result.core and turned(result.core), notes=(*result.notes, *notes)
    )


def judged(
    result: Reconstruction, views: Views, kept: Array, found: Silhouettes, doubts: list[str]
) -> Reconstruction:
    """With `doubts` and those about its directions, among all `views`."""
    notes: list[str] = []
    if any(doubt.startswith(MISFIT) for doubt in result.doubts):
        doubts = [NEIGHBOURS] * bool(found.masked.any())
    else:
        assert result.direction_errors_deg is not None
        loose, notes = judge_directions(
            result.rotations, result.direction_errors_deg, views.indices[kept]
        )
        doubts = doubts + loose
    if len(masked := views.indices[kept][found.masked[kept]]):
        notes.append(f"Masked other objects near the particle in {name_views(masked)}.")
    if len(foreign := np.delete(views.indices, kept)):
        notes.append(
            f"Left out {name_views(foreign)}: the particle that the other views agree on does not "
            "match there. Check for another object, damage or movement."
        )
    result = replace(result, doubts=(*result.doubts, *doubts), notes=(*result.notes, *notes))
    return among_views(result, kept, len(views.images))
