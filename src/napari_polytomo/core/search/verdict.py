"""The doubts that every kind of fit shares."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import PolytomoError, name_views
from ..base.least_squares import NormalEquations
from ..data.left_out import with_left_out_views
from ..data.orient import judge_stage, orient
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark, has_code
from ..data.stack import MIN_VIEWS
from .poses import Poses

AS_LIKELY_CHI_SQUARED = 16.0  # A pose that is worse by less may yet be the true one.
MAX_AMBIGUOUS = 0.1  # Of the views: a second pose in so few of them moves no vertex.
MOST_DROPPED = 1 / 3  # Of the views. With more left out, who knows which object was meant?
SAME_DIRECTION_DEG = 2.0
# Standard errors at which a miss of 5% or 5° stops being unlikely.
LOOSE_VERTICES, LOOSEST_VERTEX = 0.025, 0.1
LOOSE_DIRECTIONS_DEG, LOOSEST_DIRECTION_DEG = 2.5, 5.0
GAVE_UP = Remark(
    "gave-up",
    "The search was stopped at its limit of work, and this is the best that it had found. Crop to "
    "one object, or give the stage's angles or a start.",
)


@dataclass(eq=False)
class Verdict:
    """(K, D, D) vertex covariances in px², (J,) direction errors, and a result's reasons."""

    vertex_covariances: Array
    direction_errors_deg: Array
    doubts: list[Remark] = field(default_factory=list)
    notes: list[Remark] = field(default_factory=list)

    def allow_for_alternatives(
        self, ambiguous: Array, turns_deg: Array, numbers: Array, cause: str
    ) -> None:
        """Widen the errors of the (J,) `ambiguous` views to a second pose, `turns_deg` away.

        Many such views are the first doubt, which ends with `cause`; a few are a note.
        """
        if not ambiguous.any():
            return
        self.direction_errors_deg = np.hypot(self.direction_errors_deg, ambiguous * turns_deg)
        opening = f"Another direction fits as well in {name_views(numbers[ambiguous])}"
        if ambiguous.mean() > MAX_AMBIGUOUS:
            self.doubts.insert(0, Remark("alternative", f"{opening}: {cause}"))
        elif not self.doubts:
            ending = "and the standard error there reaches to it. The object does not depend on it."
            self.notes.append(Remark("alternative", f"{opening}, {ending}"))


def with_stage(result: Reconstruction, poses: Poses, offered: int) -> Reconstruction:
    """Return a result oriented by the stage's angles, with what they and its lost views say of it.

    The caller `offered` so many views. Those that were left out get a pose that suits the others.
    """
    if result.sources is not None:  # Only one hand has the source in front of the object.
        distance = abs(result.sources[:, 2].mean())
        result = result.mirrored() if result.sources[0, 2] > 0 else result
        basis = "as given" if poses.source_distance else "as the images show"
        text = (
            f"Took the beam to be a cone, with its source {distance:.0f} px before the object, "
            f"{basis}. That fixes the handedness. Lengths are those at the axis."
        )
        assumptions = (*result.assumptions, Remark("cone", text))
        result = replace(result, handedness_known=True, assumptions=assumptions)
    try:
        result = _oriented(result, poses)
    except PolytomoError as error:
        note = Remark("stage-unused", f"The stage's angles were not used. {error}")
        result = replace(result, notes=(*result.notes, note))
    if (dropped := offered - len(result.used_views)) > MOST_DROPPED * offered:
        text = (
            f"{dropped} of {offered} views were left out, which is too many to trust the rest. "
            "The notes say why. If they are known to be bad, leave them out yourself."
        )
        result = replace(result, doubts=(*result.doubts, Remark("views-dropped", text)))
    return with_left_out_views(result, poses.stage_deg)


def _oriented(result: Reconstruction, poses: Poses) -> Reconstruction:
    if poses.unusable:
        raise PolytomoError("Give one for each view, not all the same.")
    if poses.stage_deg is None:
        return result
    oriented = orient(result, tilts_deg=poses.stage_deg, axis_deg=poses.axis_deg)
    if poses.held:  # They agree by construction, so the fit's own doubts stand.
        held = Remark("angles-held", "Held the tilts at the stage's angles.")
        oriented = replace(oriented, assumptions=(held, *oriented.assumptions))
        return replace(oriented, tilts_deg=poses.stage_deg, doubts=result.doubts)
    disagrees = has_code(oriented.doubts, "stage-disagrees")
    return replace(result, doubts=oriented.doubts) if disagrees else oriented


def judge_held(
    poses: Poses, equations: NormalEquations, rotations: Array, errors_deg: Array, numbers: Array
) -> list[Remark]:
    """Return a doubt if held tilts would move far from the stage's angles once released."""
    if not poses.held or poses.freedom != "axis":
        return []
    turns = np.degrees(Poses("axis").restrict(equations, rotations).step(1e-4)[1][:, 0])
    return judge_stage(turns - np.median(turns), errors_deg, numbers)[0]


def judge_geometry(
    vertices: Array,
    rotations: Array,
    covariances: Array,
    direction_errors_deg: Array,
    indices: Array,
) -> tuple[list[Remark], list[Remark]]:
    """Return doubts and notes on a fit's precision. `indices` are the views' numbers."""
    doubts, notes = judge_directions(rotations, direction_errors_deg, indices)
    radius = np.linalg.norm(vertices - vertices.mean(axis=0), axis=1).mean()
    errors = np.sqrt(abs(np.einsum("kaa->k", covariances))) / radius
    tight = errors.mean() <= LOOSE_VERTICES and errors.max() <= LOOSEST_VERTEX
    if not tight and not has_code(doubts, "loose-depth"):
        text = (
            f"The views leave the vertices uncertain by {min(errors.mean(), 1):.0%} of the "
            f"object's radius, and one by {min(errors.max(), 1):.0%}. Add views over a wider range "
            "of directions, or expose longer."
        )
        doubts.insert(0, Remark("loose-shape", text))
    return doubts, notes


def judge_directions(
    rotations: Array, direction_errors_deg: Array, indices: Array
) -> tuple[list[Remark], list[Remark]]:
    """Return doubts and notes on the directions alone."""
    if _distinct_directions(rotations[:, 2]) < MIN_VIEWS:
        text = (
            f"The views show fewer than {MIN_VIEWS} different projections, which leaves the depth "
            "free. Add views from other directions; a round object has none that differ."
        )
        return [Remark("loose-depth", text)], []
    if not direction_errors_deg.mean() <= LOOSE_DIRECTIONS_DEG:
        text = (
            f"The directions are uncertain by {min(direction_errors_deg.mean(), 90):.1f}° on "
            "average: the object looks too alike from nearby directions. Give the stage's angles, "
            "add views, or expose longer."
        )
        return [Remark("loose-angles", text)], []
    if (loose := direction_errors_deg > LOOSEST_DIRECTION_DEG).any():
        text = (
            f"The direction is uncertain by more than {LOOSEST_DIRECTION_DEG:g}° in "
            f"{name_views(indices[loose])}. The shape does not depend on it."
        )
        return [], [Remark("loose-angles", text)]
    return [], []


def outlier_note(numbers: Array) -> list[Remark]:
    """Return a note that names the views which were left out for not matching, if any."""
    text = (
        f"Left out {name_views(numbers)}: the object that the other views agree on does not match "
        "there. Check for another object, damage or movement."
    )
    return [Remark("views-left-out", text)] * (len(numbers) > 0)


def shortfall_doubts(found: int, asked: int | None, noun: str) -> list[Remark]:
    """Return a doubt if the views show another number of vertices or sources than was asked for."""
    text = (
        f"The images support {found} {noun}, not the {asked} asked for. Leave the number to be "
        "estimated, or expose longer."
    )
    return [Remark("count", text)] * (asked not in (None, found))


def _distinct_directions(directions: Array) -> int:
    """Count them, up to the number needed. Opposite directions give the same projection."""
    count = 0
    while len(directions) and count < MIN_VIEWS:
        directions = directions[
            abs(directions @ directions[0]) < np.cos(np.radians(SAME_DIRECTION_DEG))
        ]
        count += 1
    return count
