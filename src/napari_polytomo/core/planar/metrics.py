"""A result in the plane against angles that are known: another result's, or the stage's."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..base.arrays import Array
from ..data.axis import wrapped
from ..data.orient import judge_stage
from ..data.remark import Remark
from .reconstruction import PlanarReconstruction


def used_angles(result: PlanarReconstruction) -> Array:
    """Return (J,) angles in degrees, with NaN for the views left out."""
    angles = result.angles_deg.astype(float)
    angles[list(result.excluded_views)] = np.nan
    return angles


def angle_gaps(result: PlanarReconstruction, angles_deg: Array) -> Array:
    """Return the turns from its angles to (J,) others, in the views where neither is NaN."""
    gaps = angles_deg - used_angles(result)
    return wrapped(gaps[np.isfinite(gaps)])


def turned_onto(result: PlanarReconstruction, angles_deg: Array) -> PlanarReconstruction:
    """Return it turned and mirrored to suit these (J,) angles, of which some may be NaN."""

    def pull(each: PlanarReconstruction) -> complex:
        return complex(np.exp(1j * np.radians(angle_gaps(each, angles_deg))).sum())

    result = max((result, result.mirrored()), key=lambda each: abs(pull(each)))
    angle = np.angle(pull(result))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    # The result keeps no covariances, so x and y are taken as independent.
    errors = None if result.vertex_errors is None else np.sqrt(result.vertex_errors**2 @ turn**2)
    angles = (result.angles_deg + np.degrees(angle)) % 360
    return replace(result, vertices=result.vertices @ turn, angles_deg=angles, vertex_errors=errors)


def with_stage_angles(result: PlanarReconstruction, given: Array | None) -> PlanarReconstruction:
    """Return it turned onto a stack's stage angles, or with a doubt if they disagree."""
    if given is None:
        return result
    angles, errors = np.asarray(given, float), result.angle_errors_deg
    if angles.shape != result.shifts.shape or len(angle_gaps(result, angles)) < 2:
        text = f"The stage's angles were not used. Give one for each of the {result.n_views} rows."
        return replace(result, notes=(*result.notes, Remark("stage-unused", text)))
    turned = turned_onto(result, angles)
    gaps = angle_gaps(turned, angles)
    rows = np.flatnonzero(np.isfinite(angles + used_angles(result)))
    doubts, notes, _ = judge_stage(gaps, 0 * gaps if errors is None else errors[rows], rows)
    if doubts:
        return replace(result, doubts=(*result.doubts, *doubts))
    rms = np.sqrt(np.mean(gaps**2))
    text = f"Turned onto the stack's nominal angles, which agree to {rms:.2g}° rms."
    assumptions = (*turned.assumptions, Remark("oriented", text))
    return replace(turned, notes=(*turned.notes, *notes), assumptions=assumptions)


def compare_2d(result: PlanarReconstruction, truth: PlanarReconstruction) -> tuple[float, float]:
    """Return the paper's E_vertex and the mean angle error (degrees), up to a turn and a mirror.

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
