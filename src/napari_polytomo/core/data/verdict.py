"""What a judge says of vertices and views."""

from dataclasses import dataclass, field

from ..base.arrays import Array


@dataclass(eq=False)
class Verdict:
    """(K, 3, 3) vertex covariances in px², (J,) direction errors, and a result's reasons."""

    vertex_covariances: Array
    direction_errors_deg: Array
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
