"""What every result has: a verdict, physical units and a way to be saved."""

from dataclasses import dataclass
from functools import singledispatch
from os import PathLike

import numpy as np

from ..base.arrays import Array
from .remark import Remark, as_remarks

MIRROR_NOTE = Remark(
    "mirror",
    "Parallel projections cannot tell a shape from its mirror image: the true object is this "
    "one or its reflection.",
)


class UsesViews:
    """The views that a result used. Each kind of result has a field `excluded_views`."""

    excluded_views: tuple[int, ...]

    @property
    def n_views(self) -> int:
        """J, with the excluded views."""
        return len(self.shifts)  # type: ignore[attr-defined]

    @property
    def used_views(self) -> Array:
        """The indices of the views that are not excluded."""
        return np.setdiff1d(np.arange(self.n_views), self.excluded_views)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(UsesViews):
    """The part common to reconstructions and calibrations.

    Attributes
    ----------
    doubts
        Why the answer cannot be trusted, each with a remedy. Empty when it can. Doubts, notes and
        assumptions are strings with a stable ``code``.
    notes
        What a user should know although the answer stands, such as a view left out.
    assumptions
        What was estimated or assumed because it was not given, and what stays undetermined.
    pixel_size, pixel_unit
        For display and export; every length in a result is in pixels.
    rows_inverted
        As the stack had it, so that files for IMOD suit the images as IMOD reads them.
    files
        Those that its input was read from. No output may replace one, and they are not saved.
    """

    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    pixel_size: float | None = None
    pixel_unit: str | None = None
    rows_inverted: bool = False
    files: tuple[PathLike[str], ...] = ()

    def __post_init__(self) -> None:
        for name in ("doubts", "notes", "assumptions"):
            object.__setattr__(self, name, as_remarks(getattr(self, name)))

    @property
    def reliable(self) -> bool:
        """Whether the answer passed every check."""
        return not self.doubts

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts, then the notes."""
        return self.doubts + self.notes

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result in the format that the file's ending names; .json loads again."""
        save_result(self, path)


@singledispatch
def save_result(result: object, path: str | PathLike[str]) -> None:
    """Do the work of `Result.save`. The io package fills it in, so that core knows no files."""
    raise TypeError(f"No writer is registered for {type(result).__name__}.")
