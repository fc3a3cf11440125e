"""Symmetric phantoms, such as rings of evenly spaced balls, which look alike from several angles.

No view can tell those angles apart, so the scan's steady progress has to.
"""

from itertools import pairwise

import numpy as np

from ...base.arrays import Array
from ...data.remark import Remark
from ...data.stack import spread_views
from ..bundle.model import ANGLE
from .growth import NEAR, Growth
from .place import Placement

N_PROBES = 5  # Views, of which most must be ambiguous.
AS_GOOD = 0.75  # Share of the best placement's evidence.
DISTINCT = np.radians(3)  # Poses this far apart are different ones, and not one badly fitted.
SAME = np.radians(0.2)  # Poses this close are one.
EXCHANGED = 0.3  # Share of the markers that another pose must match differently.
MAX_STEP = np.radians(25)  # Without nominal angles; a longer one may stand for a shorter.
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
    """Whether views fit about as well at another angle, with the markers exchanged."""
    placed = np.flatnonzero(growth.placed)
    probes = placed[spread_views(len(placed), N_PROBES)]
    ambiguous = 0
    for view in probes:
        pose, matches = growth.bundle.views[view], growth.matches[view]
        ambiguous += any(
            _differs(option, pose, matches, DISTINCT)
            for option in _equals(growth, view, pose, np.pi)
        )
    return ambiguous > N_PROBES / 2


def straighten(growth: Growth, nominal_deg: Array | None) -> tuple[bool, Array]:
    """Walk along the scan taking, of like poses, the one that keeps the pace.

    Returns whether the pace is then steady, and the views where it could not decide.
    """
    views = np.flatnonzero(growth.placed)
    due = np.diff(views if nominal_deg is None else np.radians(nominal_deg[views]))
    steps: list[float] = []
    margins = np.full(len(due), np.inf)
    for count, (previous, view) in enumerate(pairwise(views.tolist())):
        pose = growth.bundle.views[previous].copy()
        moved = due[:count][-MEMORY:].sum()
        pace = np.sum(steps[-MEMORY:]) / moved if moved else 0.0
        # The first step has no sense yet, and a length only if there are nominal angles.
        length = 0.0 if moved or nominal_deg is None else due[count]
        start = pose[ANGLE]
        pose[ANGLE] += pace * due[count]
        options = _equals(growth, view, pose, NEAR + length)
        if options:
            misses = [abs(abs(option.pose[ANGLE] - pose[ANGLE]) - length) for option in options]
            best = options[int(np.argmin(misses))]
            growth.bundle.views[view], growth.matches[view] = best.pose, best.matches
            for option, miss in zip(options, misses, strict=True):
                if _differs(option, best.pose, best.matches, SAME):
                    margins[count] = min(margins[count], miss)
        steps.append(float(_wrapped(growth.bundle.angles[view] - start)))
    forwards = np.array(steps) * np.sign(np.sum(steps))
    pace = np.median(forwards / due) if nominal_deg is None else 1.0
    jitter = abs(forwards - pace * due)
    steady = jitter.max() < 2 * DISTINCT and (nominal_deg is not None or pace < MAX_STEP)
    return bool(steady), views[1:][margins < 4 * np.median(jitter)]


def _differs(option: Placement, pose: Array, matches: Array, by: float) -> bool:
    turned = abs(_wrapped(option.pose[ANGLE] - pose[ANGLE])) > by
    return bool(turned and np.mean(option.matches != matches) > EXCHANGED)


def _equals(growth: Growth, view: int, pose: Array, reach: float) -> list[Placement]:
    """The placements within `reach` of `pose` that are about as good as the best."""
    growth.tick()
    guess = growth.bundle.select(np.array([view]))
    guess.views[0] = pose
    options = growth.placer.options(guess, growth.points[view], reach)
    best = max(option.evidence for option in options)
    return [option for option in options if option.evidence > max(AS_GOOD * best, 0)]


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi
