"""A limit on a search that counts work and not time, so that results repeat."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .progress import Progress

GIVE_UP_SECONDS = 14.0  # Judging the best so far comes on top.
GAVE_UP = "The search was stopped at its limit of work, and this is the best that it had found."


@dataclass(eq=False)
class Budget:
    """The work that is allowed and that is done, in what one desktop core does in a second."""

    limit: float = GIVE_UP_SECONDS
    used: float = 0.0

    @property
    def spent(self) -> bool:
        """Whether to stop searching."""
        return self.used >= self.limit

    def charge(self, microseconds: float) -> None:
        """Count a step, by an estimate from the sizes of its arrays."""
        self.used += 1e-6 * microseconds

    def affords(self, microseconds: float) -> float:
        """How many such steps are left."""
        return 1e6 * (self.limit - self.used) / microseconds

    def paced(self, progress: Progress, typical: float) -> Progress:
        """A reporter whose fraction follows the work done, and is half after `typical` seconds."""
        return Progress(lambda _, message: progress(self.used / (self.used + typical), message))

    @contextmanager
    def share(self, seconds: float) -> Iterator["Budget"]:
        """A smaller budget for one step. What it uses is charged to this one."""
        part = Budget(min(seconds, self.limit - self.used))
        try:
            yield part
        finally:
            self.used += part.used
