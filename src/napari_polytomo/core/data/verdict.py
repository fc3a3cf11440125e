"""What a judge says of vertices and views, in 3D or in the plane."""

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..base.errors import name_views
from ..base.least_squares import NormalEquations

RIVAL_CHI_SQUARED = 16.0  # A pose that is worse by less may yet be the true one.
MAX_RIVALLED = 0.1  # Of the views: a second pose in so few of them moves no vertex.


@dataclass(eq=False)
class Verdict:
    """(K, D, D) vertex covariances in px², (J,) direction errors, and a result's reasons."""

    vertex_covariances: Array
    direction_errors_deg: Array
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def allow_for_rivals(
        self, rivalled: Array, turns_deg: Array, numbers: Array, cause: str
    ) -> None:
        """Widen the errors of the (J,) `rivalled` views to a second pose, `turns_deg` away.

        Many such views are the first doubt, which ends with `cause`; a few are a note.
        """
        if not rivalled.any():
            return
        self.direction_errors_deg = np.hypot(self.direction_errors_deg, rivalled * turns_deg)
        opening = f"Another direction fits as well in {name_views(numbers[rivalled])}"
        if rivalled.mean() > MAX_RIVALLED:
            self.doubts.insert(0, f"{opening}: {cause}")
        elif not self.doubts:
            self.notes.append(
                f"{opening}, and the standard error there reaches to it. The object does not "
                "depend on it."
            )


def errors_about_one_axis(
    equations: NormalEquations, places: Array, gauge: Array
) -> tuple[Array, Array]:
    """(K, D, D) vertex covariances and (J,) errors of angle in degrees, for unit noise.

    `places` (K, D) are the coordinates' places among the shared parameters, and each view's own
    start with its angle.
    """
    shared, own = equations.covariance(gauge)
    blocks = shared[places[:, :, None], places[:, None]]
    signs = np.sign(np.einsum("kaa->k", blocks))  # Rounding can turn a huge variance negative.
    return blocks * signs[:, None, None], np.degrees(np.sqrt(abs(own[:, 0, 0])))


def shortfall_doubts(found: int, asked: int | None, noun: str) -> list[str]:
    """A doubt if fewer vertices or sources were found than the caller says there are."""
    if asked is None or found >= asked:
        return []
    return [
        f"The views show only {found} of the {asked} {noun} asked for. Ask for fewer, or leave "
        "the number out."
    ]
