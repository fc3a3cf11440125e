"""From each view's points to a result: pair and factorise, and if that fails, vote."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.metrics import compare
from ..data.points import Detections
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark
from .factorisation import Structure, factorise
from .pairing import pair_vertices
from .roots import Roots
from .vote import vote

MAX_VOTED = 10  # Vertices. Five moments say little of more, and the time grows with their square.
SAME_DIRECTIONS = 1e-3  # In E_direction: 2.5° rms, about the precision of the vote.
VOTED = Remark(
    "voted",
    "The vertices are too noisy to pair outright, so the views voted on the shape and the "
    "directions. The answer is rough, and a view may be in a wrong pose. Fit the images instead.",
)


def pair_and_factorise(detections: Detections, shape: str, progress: Progress) -> Reconstruction:
    """The factorisation if it is reliable. Otherwise section IV's vertices go to a vote."""
    if not isinstance(detections, Roots) or detections.evidence.roots.shape[1] > MAX_VOTED:
        return factorise(pair_vertices(detections, progress=progress), shape=shape)
    try:
        paired = factorise(pair_vertices(detections, progress=progress.part(0, 0.3)))
    except PolytomoError:  # Too few of the points could be paired.
        paired = None
    if paired is None or len(paired.vertices) != detections.evidence.roots.shape[1]:
        return _by_vote(detections, None, progress.part(0.3, 1))
    if paired.reliable:
        return paired
    voted = _by_vote(detections, paired.vertices, progress.part(0.3, 1))
    # A factorisation that the vote upholds has standard errors, and says what is in doubt.
    same_views = paired.excluded_views == voted.excluded_views
    return paired if same_views and compare(paired, voted).direction < SAME_DIRECTIONS else voted


def _by_vote(detections: Roots, guess: Array | None, progress: Progress) -> Reconstruction:
    placed = np.array([len(view) > 0 for view in detections.positions])
    voted = Structure.of(*vote(detections.evidence, guess, progress), placed)
    return Reconstruction(
        shape="polyhedron",
        method="analytic",
        vertices=voted.points,
        rotations=voted.geometry.rotations,
        shifts=voted.geometry.shifts,
        frame=detections.frame,
        excluded_views=tuple(np.flatnonzero(~placed).tolist()),
        doubts=(VOTED,),
        notes=detections.warnings,
    )
