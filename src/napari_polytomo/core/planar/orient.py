"""A result in the plane, turned and mirrored onto angles that are known."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..data.orient import MAX_DISAGREEMENT_DEG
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
    """Turned onto a stack's nominal angles if they agree. Being unchecked, they raise no doubt."""
    if given is None:
        return result
    angles = np.asarray(given, float)
    if angles.shape != result.shifts.shape or len(angle_gaps(result, angles)) < 2:
        objection = f"Give one for each of the {len(result.shifts)} rows."
    else:
        turned = turned_onto(result, angles)
        rms = np.sqrt(np.mean(angle_gaps(turned, angles) ** 2))
        if rms <= MAX_DISAGREEMENT_DEG:
            agreed = f"Turned onto the stack's nominal angles, which agree to {rms:.2g}° rms."
            return replace(turned, assumptions=(*turned.assumptions, agreed))
        objection = (
            f"They disagree with the reconstruction by {rms:.0f}° rms. Check their order and "
            "units; if they are right, the reconstruction is wrong."
        )
    unused = f"The stack's nominal angles were not used. {objection}"
    return replace(result, notes=(*result.notes, unused))
