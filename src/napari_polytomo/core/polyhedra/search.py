"""The search for the best fit: several starts, each followed down to its minimum."""

from collections.abc import Iterable
from itertools import islice

from ..base.arrays import Array
from .descent import Descent
from .model import Fit
from .outline import ellipsoid_model
from .poses import SAME_POSE_DEG
from .starts import pose_gap_deg

ROUGH_COEFFICIENTS = 64
ROUGH_VERTICES = 12
WORTH_FINISHING = 1.5  # A rough fit this much worse than the best so far leads nowhere.


def search(descent: Descent, guesses: Iterable[Array], most: int) -> list[Fit]:
    """The minima reached from up to `most` guesses at the poses, best first.

    The search ends early once a fit leaves only noise and a few more starts have failed to
    beat it. Few views and few vertices leave more false minima, so they get more starts.
    """
    rough = descent.at(ROUGH_COEFFICIENTS)
    count = min(descent.most_vertices or ROUGH_VERTICES, ROUGH_VERTICES)
    fits: list[Fit] = []
    lowest = float("inf")
    for tried, rotations in enumerate(islice(guesses, most)):
        if fits and descent.is_clean(fits[0]) and tried >= _starts_needed(fits[0]):
            break
        fit = rough.refine(
            ellipsoid_model(rotations, rough.lines, rough.spectra, count + 4), 15, 1e-2
        )
        fit = rough.shrink(fit, count + 1)
        if not rough.is_clean(fit):
            fit = rough.reposition(fit)
        lowest = min(lowest, fit.cost)
        if fit.cost > WORTH_FINISHING * lowest or any(
            descent.is_clean(other)
            and pose_gap_deg(fit.model.rotations, other.model.rotations) < SAME_POSE_DEG
            for other in fits
        ):
            continue
        fit = finish(descent, descent.refine(fit.model))
        fits.insert(sum(descent.advantage(other, fit) > 0 for other in fits), fit)
    return fits


def finish(descent: Descent, fit: Fit) -> Fit:
    """Alternate between the vertices and the poses until neither improves."""
    fit = descent.reposition(descent.prune(fit))
    for _ in range(3):
        grown = descent.grow(fit, patience=2)
        if grown is fit:
            break
        fit = descent.reposition(grown)
        if fit is grown:
            break
    return fit


def _starts_needed(fit: Fit) -> int:
    return 8 if len(fit.model.vertices) <= 5 or len(fit.model.rotations) <= 4 else 3
