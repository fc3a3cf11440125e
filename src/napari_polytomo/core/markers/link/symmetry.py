"""Symmetric phantoms, such as rings of evenly spaced balls, which look alike from several angles.

No view can tell those angles apart, so the scan's steady progress has to.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...base.arrays import Array
from ...base.errors import name_views
from ...data.axis import wrapped
from ...data.remark import Remark
from ...data.stack import spread_views
from ..bundle.model import ANGLE
from .growth import NEAR, Growth
from .place import Placement

N_PROBES = 5  # Views, of which most must be ambiguous.
AS_GOOD = 0.75  # Share of the best placement's evidence.
DISTINCT_DEG = 3.0  # Poses this far apart are different ones, and not one badly fitted.
SAME_DEG = 0.2  # Poses this close are one.
EXCHANGED = 0.3  # Share of the markers that another pose must match differently.
MAX_STEP_DEG = 25.0  # Without nominal angles; a longer one may stand for a shorter.
MEMORY = 7  # Steps over which the pace is taken.

SYMMETRY_NOTE = Remark(
    "symmetric-markers",
    "The markers look alike from several angles, so they were told apart by taking the scan to "
    "turn steadily, in steps of less than half the angle between like views.",
)
SYMMETRY_DOUBT = Remark(
    "alternative",
    "The markers look alike from several angles and the scan does not turn steadily enough to "
    "tell them apart. Give the nominal angles, or add a marker that breaks the symmetry.",
)


def is_symmetric(growth: Growth) -> bool:
    """Return whether views fit about as well at another angle, with the markers exchanged."""
    placed, ambiguous = np.flatnonzero(growth.placed), 0
    for view in placed[spread_views(len(placed), N_PROBES)]:
        own = Placement(growth.bundle.views[view], growth.matches[view], 0)
        options = _equals(growth, view, own.pose, np.pi)
        ambiguous += any(_differs(option, own, DISTINCT_DEG) for option in options)
    return ambiguous > N_PROBES / 2


def straighten(
    growth: Growth, nominal_deg: Array | None, numbers: Array
) -> tuple[list[Remark], list[Remark]]:
    """Walk along the scan taking, of like poses, the one that keeps the pace.

    Returns doubts and notes, which name the views by their `numbers`.
    """
    views, poses = np.flatnonzero(growth.placed), growth.bundle.views
    due = np.diff(views if nominal_deg is None else nominal_deg[views])
    steps, margins = np.zeros(len(due)), np.full(len(due), np.inf)  # Degrees.
    for count, (previous, view) in enumerate(pairwise(views.tolist())):
        pose, moved = poses[previous].copy(), due[:count][-MEMORY:].sum()
        pace = steps[:count][-MEMORY:].sum() / moved if moved else 0.0
        pose[ANGLE] += np.radians(pace * due[count])
        # The first step has no sense yet, and a length only if there are nominal angles.
        length = 0.0 if moved or nominal_deg is None else np.radians(due[count])
        if options := _equals(growth, view, pose, NEAR + length):
            misses = abs(np.abs([each.pose[ANGLE] - pose[ANGLE] for each in options]) - length)
            best = options[misses.argmin()]
            poses[view], growth.matches[view] = best.pose, best.matches
            is_other = [_differs(option, best, SAME_DEG) for option in options]
            margins[count] = np.degrees(misses[is_other].min(initial=np.inf))
        steps[count] = wrapped(np.degrees(poses[view, ANGLE] - poses[previous, ANGLE]))
    steps *= np.sign(steps.sum())
    pace = np.median(steps / due) if nominal_deg is None else 1.0
    jitter = abs(steps - pace * due)
    if not (jitter.max() < 2 * DISTINCT_DEG and pace < MAX_STEP_DEG):
        return [SYMMETRY_DOUBT], []
    undecided = np.sort(numbers[views[1:][margins < 4 * np.median(jitter)]])
    text = (
        f"In {name_views(undecided)} a mirrored pose close by fits as well, so the angle may be "
        "off by the stage's jitter, beyond its standard error."
    )
    return [], [SYMMETRY_NOTE] + [Remark("alternative", text)] * bool(len(undecided))


def _differs(option: Placement, other: Placement, by_deg: float) -> bool:
    turn = wrapped(np.degrees(option.pose[ANGLE] - other.pose[ANGLE]))
    return bool(abs(turn) > by_deg and np.mean(option.matches != other.matches) > EXCHANGED)


def _equals(growth: Growth, view: int, pose: Array, reach: float) -> list[Placement]:
    """Return the placements within `reach` of `pose` that are about as good as the best."""
    growth.tick()
    guess, points = replace(growth.bundle, views=pose[None]), growth.points[view]
    options = [growth.placer.settle(guess, points), *growth.placer.search(guess, points, reach)]
    best = max(option.evidence for option in options)
    return [option for option in options if option.evidence > max(AS_GOOD * best, 0)]
