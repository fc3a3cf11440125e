"""Remark 3: known views fix the overall rotation, and some of them the handedness."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError
from .geometry import tilt_rotations
from .reconstruction import ORIENTED, Reconstruction
from .result import Result

LEAST_SPREAD = np.sin(np.radians(1))  # Known vectors closer than this are one vector.
MAX_DISAGREEMENT_DEG = 5.0  # Root mean square; more than a stage is ever off.
LEAST_ERROR = np.radians(0.5)  # What a known vector is taken to be good to.
MIRROR_SIGMAS = 5.0
MAX_AXIS_TURN_DEG = 60.0  # Nearer the image's x axis, which end of the tilt axis is up is a guess.
DISAGREES = "The given views disagree"


def orient(
    result: Reconstruction, *, directions: Any = None, tilts_deg: Any = None, rotations: Any = None
) -> Reconstruction:
    """Turn a reconstruction into the frame of views that are known. Give one of the keywords.

    Each takes an entry for every view, with NaN for what is unknown, or a dict by view number.

    Parameters
    ----------
    result
    directions : (J, 3)
        Viewing directions; two that are not parallel suffice. They never fix the handedness: the
        object inverted through its centre gives the same images, upside down, from each.
    tilts_deg : (J,)
        Nominal angles about the y axis, with x' = x cos(tilt) + z sin(tilt). They fix the
        handedness if the tilt axis lies within 60° of the image's y axis.
    rotations : (J, 3, 3)
        Rows (u_x, u_y, d), any of which may be NaN. Three image axes that are not coplanar fix the
        handedness.

    Returns
    -------
    Reconstruction
        With the same projections, mirrored if need be. ``handedness_known`` tells whether the
        mirror image is ruled out.
    """
    if not isinstance(result, Reconstruction):
        raise PolytomoError(f"Expected a Reconstruction to orient, got {type(result).__name__}.")
    if sum(given is not None for given in (directions, tilts_deg, rotations)) != 1:
        raise PolytomoError("Give exactly one of directions, tilts_deg and rotations.")
    name, known = _known_vectors(len(result.rotations), directions, tilts_deg, rotations)
    known[list(result.excluded_views)] = np.nan
    given = np.isfinite(known.sum(axis=-1))
    if given.sum() < 2 or np.linalg.svd(known[given], compute_uv=False)[1] < LEAST_SPREAD:
        raise PolytomoError(
            f"The given {name} leave the object free to turn about one line. Give them for two or "
            "more usable views that are neither parallel nor opposite."
        )

    kept, mirrored = (_aligned(each, known, given) for each in (result, result.mirrored()))
    costs = [((each.rotations[given] - known[given]) ** 2).sum() for each in (kept, mirrored)]
    variance = min(costs) / given.sum()
    if tilts_deg is None:
        preference = (costs[1] - costs[0]) / (MIRROR_SIGMAS**2 * max(variance, LEAST_ERROR**2))
    else:
        upright = kept.rotations[given[:, 2], 1, 1].mean()
        preference = upright / np.cos(np.radians(MAX_AXIS_TURN_DEG))
    disagreement = np.degrees(2 * np.arcsin(min(np.sqrt(variance) / 2, 1)))
    agrees = disagreement <= MAX_DISAGREEMENT_DEG
    decided = bool(agrees and abs(preference) > 1)

    doubts = [doubt for doubt in result.doubts if not doubt.startswith(DISAGREES)]
    if not agrees:
        doubts.append(
            f"{DISAGREES} with the reconstruction by {disagreement:.0f}° rms. Check the order and "
            f"units of the {name}; if they are right, the reconstruction is wrong."
        )
    assumptions = [text for text in result.assumptions if not text.startswith(ORIENTED)]
    verdict = "They fix the handedness, if their sign convention is ours."
    if not decided:
        verdict = "They cannot fix the handedness: " + (
            "the mirror image agrees with them as well."
            if tilts_deg is None or not agrees
            else "the tilt axis is not near the image's y axis."
        )
    assumptions.append(f"{ORIENTED} {name}, which agree to {disagreement:.2g}° rms. {verdict}")
    return replace(
        mirrored if decided and preference < 0 else kept,
        handedness_known=decided or result.handedness_known,
        doubts=tuple(doubts),
        assumptions=tuple(assumptions),
    )


def is_oriented(result: Result) -> bool:
    """Whether known views, which agree with it, have fixed its frame."""
    agrees = not any(text.startswith(DISAGREES) for text in result.doubts)
    return agrees and any(text.startswith(ORIENTED) for text in result.assumptions)


def with_nominal_angles(result: Reconstruction, angles_deg: Array | None) -> Reconstruction:
    """Oriented by the file's angles if they agree. Being unchecked, they raise no doubt."""
    if angles_deg is None:
        return result
    try:
        oriented = orient(result, tilts_deg=angles_deg)
        objections = oriented.doubts[len(result.doubts) :]
    except PolytomoError as error:
        objections = (str(error),)
    if not objections:
        return oriented
    return replace(
        result, notes=(*result.notes, f"The stack's nominal angles were not used. {objections[0]}")
    )


def _known_vectors(
    n_views: int, directions: Any, tilts_deg: Any, rotations: Any
) -> tuple[str, Array]:
    """What was given, and its (J, 3, 3) unit rows (u_x, u_y, d), NaN where unknown."""
    known = np.full((n_views, 3, 3), np.nan)
    if directions is not None:
        name, known[:, 2] = "directions", _per_view("directions", directions, (n_views, 3))
    elif rotations is not None:
        name, known = "rotations", _per_view("rotations", rotations, known.shape)
    else:
        name, tilts = "tilt angles", _per_view("tilts_deg", tilts_deg, (n_views,))
        known[:, 2] = tilt_rotations(np.nan_to_num(tilts))[:, 2]
        known[np.isnan(tilts)] = np.nan
    lengths = np.linalg.norm(known, axis=-1, keepdims=True)
    if (lengths == 0).any():
        raise PolytomoError(f"One of the {name} has no length. Write NaN for what is unknown.")
    return name, known / lengths


def _per_view(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    expected = (
        f"Expected {name} of shape {shape}, with NaN for what is unknown, or a dict by view number"
    )
    try:
        if isinstance(given, Mapping):
            values = np.full(shape, np.nan)
            for view, value in given.items():
                values[view] = np.reshape(value, shape[1:])
        else:
            values = np.array(given, float)
    except (ValueError, TypeError, IndexError) as error:
        raise PolytomoError(f"{expected}: {error}.") from error
    if values.shape != shape:
        raise PolytomoError(f"{expected}; got shape {values.shape}.")
    return np.where(np.isfinite(values), values, np.nan)


def _aligned(result: Reconstruction, known: Array, given: Array) -> Reconstruction:
    """The result under the proper rotation that best carries its views onto the known ones."""
    left, _, right = np.linalg.svd(known[given].T @ result.rotations[given])
    return result.turned(left * [1, 1, np.linalg.det(left @ right)] @ right)
