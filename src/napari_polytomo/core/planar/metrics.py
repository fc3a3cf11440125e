"""How far a 2D reconstruction is from the truth."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .reconstruction import PlanarReconstruction


def compare_2d(result: PlanarReconstruction, truth: PlanarReconstruction) -> tuple[float, float]:
    """The paper's E_vertex and the mean angle error (degrees), up to a turn and a mirror.

    E_vertex is infinite when the numbers of vertices differ.
    """
    options = []
    for found in (result, result.mirrored()):
        turns = np.exp(1j * np.radians(truth.angles_deg - found.angles_deg))
        turn = np.exp(1j * np.angle(turns.sum()))
        moved = found.vertices @ [1, 1j] * turn
        angle_error = float(abs(np.angle(turns / turn, deg=True)).mean())
        options.append((angle_error, replace(found, vertices=np.c_[moved.real, moved.imag])))
    angle_error, found = min(options, key=lambda option: option[0])
    if len(found.vertices) != len(truth.vertices):
        return np.inf, angle_error
    own, partners = linear_sum_assignment(cdist(truth.vertices, found.vertices))
    true, paired = truth.vertices[own] @ [1, 1j], found.vertices[partners] @ [1, 1j]
    paired = paired * np.exp(1j * np.angle(paired.conj() @ true))
    return float(np.mean(abs(paired - true) / abs(true))), angle_error
