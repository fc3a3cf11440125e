"""Whether point sources are seen in perspective."""

from dataclasses import replace

import numpy as np

from ..search.verdict import RIVAL_CHI_SQUARED
from .model import Fit, SourceImages
from .scatter import scatter_of
from .starts import CAPTURE

# An unrecorded cone must leave under this share of the spots' scatter, or it only stands in for
# sources that move or flicker.
EXPLAINS = 0.4


def in_a_cone(data: SourceImages, fit: Fit) -> Fit:
    """Return the fit in a cone beam if the spots call for one, and otherwise `fit`."""
    known, variance = data.poses.source_distance, fit[1].cost / data.size
    scatter = scatter_of(data, fit).of_places
    if scatter <= variance and not known:
        return fit
    smooth, wide = data.smoothed(replace(fit[0], free_cone=True), CAPTURE)
    trial = data.refine(replace(smooth.refine(wide, iterations=8)[0], look=fit[0].look))
    if known:
        cone = float(np.copysign(1 / known, trial[0].cone))
        trial = data.refine(replace(trial[0], cone=cone, free_cone=False))
    gains = trial[1].cost < fit[1].cost - RIVAL_CHI_SQUARED * variance
    explains = known or scatter_of(data, trial).of_places < max(EXPLAINS * scatter, variance)
    return trial if gains and explains else fit
