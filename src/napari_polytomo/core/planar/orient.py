"""A result in the plane, turned and mirrored onto angles that are known."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..data.orient import judge_stage
from ..data.remark import Remark
from .reconstruction import PlanarReconstruction


def used_angles(result: PlanarReconstruction) -> Array:
    """(J,) angles in degrees, with NaN for the views left out."""
    angles = result.angles_deg.astype(float)
    angles[list(result.excluded_views)] = np.nan
    return angles


def angle_gaps(result: PlanarReconstruction, angles_deg: Array) -> Array:
    """From its angles to (J,) others, within ±180°, in the views where neither is NaN."""
    gaps = angles_deg - used_angles(result)
    return (gaps[np.isfinite(gaps)] + 180) % 360 - 180


def turned_onto(result: PlanarReconstruction, angles_deg: Array) -> PlanarReconstruction:
    """With the same projections, and the angles nearest to these (J,), of which some may be NaN."""

    def pull(each: PlanarReconstruction) -> complex:
        return complex(np.exp(1j * np.radians(angle_gaps(each, angles_deg))).sum())

    result = max((result, result.mirrored()), key=lambda each: abs(pull(each)))
    angle = np.angle(pull(result))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    errors = result.vertex_errors
    return replace(
        result,
        vertices=result.vertices @ turn,
        angles_deg=(result.angles_deg + np.degrees(angle)) % 360,
        # The result keeps no covariances, so x and y are taken as independent.
        vertex_errors=None if errors is None else np.sqrt(errors**2 @ turn**2),
    )


def with_stage_angles(result: PlanarReconstruction, given: Array | None) -> PlanarReconstruction:
    """Return it turned onto a stack's stage angles, or with a doubt if they disagree."""
    if given is None:
        return result
    angles, errors = np.asarray(given, float), result.angle_errors_deg
    if angles.shape != result.shifts.shape or len(angle_gaps(result, angles)) < 2:
        text = (
            f"The stage's angles were not used. Give one for each of the {len(result.shifts)} rows."
        )
        return replace(result, notes=(*result.notes, Remark("stage-unused", text)))
    turned = turned_onto(result, angles)
    gaps, rows = (
        angle_gaps(turned, angles),
        np.flatnonzero(np.isfinite(angles + used_angles(result))),
    )
    doubts, notes, _ = judge_stage(gaps, 0 * gaps if errors is None else errors[rows], rows)
    if doubts:
        return replace(result, doubts=(*result.doubts, *doubts))
    text = (
        f"Turned onto the stack's nominal angles, which agree to {np.sqrt(np.mean(gaps**2)):.2g}° "
        "rms."
    )
    assumptions = (*turned.assumptions, Remark("oriented", text))
    return replace(turned, notes=(*turned.notes, *notes), assumptions=assumptions)
