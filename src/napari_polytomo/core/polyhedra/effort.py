"""The fit's budget of work, which also drives the progress bar."""

from collections.abc import Callable
from dataclasses import dataclass

from ..base.budget import Budget
from ..base.progress import Progress
from .kernels import fill_products

COMPILING = "Loading the fit, or compiling it on first use"


@dataclass(eq=False, kw_only=True)
class Effort(Budget):
    """A budget that reports each charge, so that the caller can cancel there.

    Attributes
    ----------
    typical
        The progress bar is half full after this much work.
    compiled
        Whether the fit's kernels are ready.
    cut_short
        Whether a move was left out for want of work.
    """

    progress: Progress
    message: str = "Searching for the shape and views"
    typical: float = 0.25
    compiled: Callable[[], bool] = lambda: bool(fill_products.overloads)
    cut_short: bool = False

    def charge(self, microseconds: float) -> None:
        """Count a step that is about to be taken."""
        super().charge(microseconds)
        message = self.message if self.compiled() else COMPILING
        self.progress(self.done / (self.done + self.typical), message)
