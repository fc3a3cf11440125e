"""How far a 2D reconstruction is from the truth."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .orient import angle_gaps, turned_onto, used_angles
from .reconstruction import PlanarReconstruction


def compare_2d(result: PlanarReconstruction, truth: PlanarReconstruction) -> tuple[float, float]:
    """The paper's E_vertex and the mean angle error (degrees), up to a turn and a mirror.

    E_vertex is infinite when the numbers of vertices differ.
    """
    found = turned_onto(result, used_angles(truth))
    angle_error = float(abs(angle_gaps(found, used_angles(truth))).mean())
    if len(found.vertices) != len(truth.vertices):
        return np.inf, angle_error
    own, partners = linear_sum_assignment(cdist(truth.vertices, found.vertices))
    true, paired = truth.vertices[own] @ [1, 1j], found.vertices[partners] @ [1, 1j]
    paired = paired * np.exp(1j * np.angle(paired.conj() @ true))
    return float(np.mean(abs(paired - true) / abs(true))), angle_error
