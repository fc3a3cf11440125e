"""Remark 3: known views fix the overall rotation, and some of them the handedness."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from .axis import series_axis_deg, wrapped
from .geometry import tilt_rotations
from .reconstruction import Reconstruction
from .remark import Remark, has_code, without_code
from .result import Result

LEAST_SPREAD = np.sin(np.radians(1))  # Known vectors closer than this are one vector.
MAX_DISAGREEMENT_DEG = 3.0  # Root mean square; more than a sound stage is off.
SLIP_DEG, MOST_SLIPS = 5.0, 0.15  # A lone view may be this far off or more, in this share of them.
LEAST_ERROR = np.radians(0.5)  # What a known vector is taken to be good to.
MIRROR_SIGMAS = 5.0
# From the recorded tilt axis, or else from the image's y axis. Further off, its sense is a guess.
MAX_AXIS_GAP_DEG, MAX_AXIS_TURN_DEG = 15.0, 60.0


def orient(
    result: Reconstruction,
    *,
    directions: Any = None,
    tilts_deg: Any = None,
    rotations: Any = None,
    axis_deg: float | None = None,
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
        handedness once it is known which way the tilt axis points in the image.
    rotations : (J, 3, 3)
        Rows (u_x, u_y, d), any of which may be NaN. Three image axes that are not coplanar fix the
        handedness.
    axis_deg
        With `tilts_deg`, the recorded tilt-axis angle, as in `Stack`. Without it, an axis within
        60° of the image's y axis is assumed to point along +y.

    Returns
    -------
    Reconstruction
        With the same projections, mirrored if need be. ``handedness_known`` tells whether the
        mirror image is ruled out.

    Raises
    ------
    PolytomoError
        Unless exactly one kind of known view is given, and enough to fix the frame.

    Examples
    --------
    >>> truth = simulate(n_vertices=5, n_views=4, size=64).truth
    >>> orient(truth.mirrored(), rotations=truth.rotations).handedness_known
    True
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

    views = np.flatnonzero(given.any(axis=1))
    misses = min(_both_hands(result, known, given)[1][:, views], key=np.linalg.norm)
    errors = result.direction_errors_deg
    errors = np.zeros(len(known)) if errors is None else errors
    doubts, notes, slips = judge_stage(np.degrees(misses), errors[views], views, name)
    given[views[slips]] = False
    (kept, mirrored), both = _both_hands(result, known, given)
    costs = (both[:, views[~slips]] ** 2).sum(axis=1)
    variance = costs.min() / (~slips).sum()
    if tilts_deg is None:
        preference = (costs[1] - costs[0]) / (MIRROR_SIGMAS**2 * max(variance, LEAST_ERROR**2))
        decided, flip = abs(preference) > 1, preference < 0
        basis = "if their sign convention is ours"
        lack = "the mirror image agrees with them as well"
    else:
        angle = series_axis_deg(kept.rotations[views])
        gap = float(abs(wrapped(np.array(angle - (axis_deg or 0)))))
        flip, gap = gap > 90, min(gap, 180 - gap)
        if axis_deg is None:
            decided = gap < MAX_AXIS_TURN_DEG
            basis = "if the tilt axis points along the image's +y, which nothing recorded"
            lack = "the tilt axis is not near the image's y axis, and its direction is not recorded"
        else:
            decided = gap < MAX_AXIS_GAP_DEG
            basis = f"with the recorded tilt axis at {axis_deg:.1f}°"
            lack = "the recorded tilt axis is not the images'"
            text = (
                f"The tilt-axis angle is recorded as {axis_deg:.1f}°, but the images put it "
                f"{gap:.0f}° from that. Check whether they were turned or flipped after they were "
                "recorded."
            )
            notes += [Remark("axis-disagrees", text)] * (not decided and not doubts)
    if result.sources is not None:  # Perspective has settled the hand, whatever was recorded.
        decided, flip, basis = True, result.sources[0, 2] > 0, "as the cone beam does"
    decided = bool(decided and (not doubts or result.sources is not None))
    hand = (
        f"They fix the handedness, {basis}."
        if decided
        else f"They cannot fix the handedness: {'they disagree' if doubts else lack}."
    )
    rms_deg = np.degrees(np.sqrt(variance))
    agreement = f"Oriented by the given {name}, which agree to {rms_deg:.2g}° rms."
    return replace(
        mirrored if decided and flip else kept,
        handedness_known=decided or result.handedness_known,
        doubts=(*without_code(result.doubts, "stage-disagrees"), *doubts),
        notes=(*without_code(result.notes, "stage-slipped", "axis-disagrees"), *notes),
        assumptions=(
            *without_code(result.assumptions, "oriented"),
            Remark("oriented", f"{agreement} {hand}"),
        ),
    )


def judge_stage(
    gaps_deg: Array, errors_deg: Array, numbers: Array, name: str = "tilt angles"
) -> tuple[list[Remark], list[Remark], Array]:
    """Return the doubts and notes that (J,) gaps to known angles call for, and which are slips."""
    gaps = abs(gaps_deg)
    slips = gaps > np.maximum(SLIP_DEG, np.maximum(3 * np.median(gaps), 3 * errors_deg))
    slips &= slips.sum() <= np.round(MOST_SLIPS * len(gaps))
    allowed = max(MAX_DISAGREEMENT_DEG, 2 * float(np.median(errors_deg)))
    if np.sqrt(np.mean(gaps[~slips] ** 2)) > allowed:
        text = (
            f"The given views disagree with the images by {np.sqrt(np.mean(gaps**2)):.0f}° rms. "
            f"Check the order and units of the {name}; if they are right, the reconstruction is "
            "wrong."
        )
        return [Remark("stage-disagrees", text)], [], np.zeros_like(slips)
    text = (
        f"The images put {name_views(numbers[slips])} up to {gaps.max():.0f}° from the given "
        f"{name}, and the other views agree with them. The stage may have slipped there."
    )
    return [], [Remark("stage-slipped", text)] * bool(slips.any()), slips


def is_oriented(result: Result) -> bool:
    """Return whether known views, which agree with it, have fixed its frame."""
    disagree = has_code(result.doubts, "stage-disagrees")
    return has_code(result.assumptions, "oriented") and not disagree


def _both_hands(result: Reconstruction, known: Array, given: Array) -> tuple[list[Any], Array]:
    """Return it and its mirror image turned onto the given vectors, and their (2, J) misses."""
    hands = [
        each.turned(Rotation.align_vectors(known[given], each.rotations[given])[0].as_matrix())
        for each in (result, result.mirrored())
    ]
    chords = np.linalg.norm([each.rotations - known for each in hands], axis=-1)
    return hands, 2 * np.arcsin((np.nan_to_num(chords).max(axis=-1) / 2).clip(max=1))


def _known_vectors(
    n_views: int, directions: Any, tilts_deg: Any, rotations: Any
) -> tuple[str, Array]:
    """Return what was given, and its (J, 3, 3) unit rows (u_x, u_y, d), NaN where unknown."""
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
