"""The search for the best fit: several starts, each followed down to its minimum."""

from collections.abc import Iterator
from itertools import islice

from ..base.arrays import Array
from .descent import Descent
from .model import Fit
from .outline import ellipsoid_model
from .poses import SAME_POSE_DEG
from .starts import pose_gap_deg
from .symmetry import is_crystal

ROUGH_COEFFICIENTS = 64
ROUGH_VERTICES = 12
STARTS_AT_ONCE = 3  # The best of them is finished first, since finishing is what takes time.
WORTH_FINISHING = 1.5  # A rough fit this much worse than the best so far leads nowhere.
RETRIES = 3  # After this many have been finished in vain, only a better rough fit is finished...
BETTER = 0.95  # ...by this factor in χ².
ONE_START_SHARE = 0.6  # Of the work left, so that wrong poses cannot use it all.


def search(descent: Descent, guesses: Iterator[Array], most: int) -> list[Fit]:
    """The minima reached from up to `most` guesses at the poses, best first.

    The search ends early once a fit leaves only noise and a few more starts have failed to
    beat it. Few views and few vertices leave more false minima, so they get more starts.
    """
    rough = descent.at(ROUGH_COEFFICIENTS)
    fits: list[Fit] = []
    lowest, tried = float("inf"), 0
    while tried < most:
        batch = [_rough_fit(rough, poses) for poses in islice(guesses, STARTS_AT_ONCE)]
        batch.sort(key=lambda fit: fit.cost)
        for place, fit in enumerate(batch):
            # The first batch is usually the last: one clean fit spares it the search of poses.
            if not any(map(rough.is_clean, [fit] if tried else batch)):
                batch[place] = rough.reposition(fit)
        tried += len(batch)
        for fit in sorted(batch, key=lambda fit: fit.cost):
            if not fits or _worth_finishing(descent, fit, fits, lowest):
                finished = finish(descent.within(ONE_START_SHARE), descent.refine(fit.model))
                fits.insert(sum(descent.advantage(other, finished) > 0 for other in fits), finished)
            lowest = min(lowest, fit.cost)
        enough = descent.is_clean(fits[0]) and tried >= _starts_needed(fits[0])
        if enough or descent.is_hopeless(fits[0]) or descent.must_stop():
            break
    return fits


def finish(descent: Descent, fit: Fit, thorough: bool = False) -> Fit:
    """Alternate between the vertices and the poses until neither improves.

    Only a `thorough` finish looks for more vertices once noise explains the residual.
    """
    fit = _reposition(descent, descent.prune(fit))
    for _ in range(3):
        grown = descent.grow(fit, patience=2, thorough=thorough)
        if grown is fit:
            break
        fit = _reposition(descent, grown)
        if fit is grown:
            break
    return fit


def _reposition(descent: Descent, fit: Fit) -> Fit:
    """Close calls are left to the final fit, unless spare vertices may be hiding a false pose."""
    if descent.is_complete(fit) and (descent.most_vertices or descent.one_axis or is_crystal(fit)):
        return fit
    return descent.reposition(fit)


def _rough_fit(rough: Descent, rotations: Array) -> Fit:
    count = min(rough.most_vertices or ROUGH_VERTICES, ROUGH_VERTICES)
    fit = rough.refine(ellipsoid_model(rotations, rough.lines, rough.spectra, count + 4), 15, 1e-2)
    return rough.shrink(fit, count + 1)


def _worth_finishing(descent: Descent, fit: Fit, finished: list[Fit], lowest: float) -> bool:
    """`lowest` is the χ² of the best rough fit before this one."""
    leader = finished[0]
    if fit.cost > WORTH_FINISHING * lowest or descent.must_stop():
        return False
    if not descent.is_clean(leader):
        return len(finished) < RETRIES or fit.cost < BETTER * lowest
    if any(
        descent.is_clean(other)
        and pose_gap_deg(fit.model.rotations, other.model.rotations) < SAME_POSE_DEG
        for other in finished
    ):
        return False
    # Other starts would find a crystal again, in equivalent poses.
    return _starts_needed(leader) > STARTS_AT_ONCE or not is_crystal(leader)


def _starts_needed(fit: Fit) -> int:
    few = len(fit.model.vertices) <= 5 or len(fit.model.rotations) <= 4
    return STARTS_AT_ONCE * (3 if few else 1)
