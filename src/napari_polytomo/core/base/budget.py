"""A limit on a search that counts work and not time, so that results repeat."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .progress import Progress

GIVE_UP_SECONDS = 15.0  # Judging the best so far comes on top.


@dataclass(eq=False)
class Budget:
    """The work that is `left` and that is `done`, in what one desktop core does in a second."""

    left: float = GIVE_UP_SECONDS
    done: float = field(default=0.0, init=False)

    @property
    def spent(self) -> bool:
        """Whether to stop searching."""
        return bool(self.left <= 0)

    def charge(self, microseconds: float) -> None:
        """Count a step, by an estimate from the sizes of its arrays."""
        self.left -= 1e-6 * microseconds
        self.done += 1e-6 * microseconds

    def affords(self, microseconds: float) -> float:
        """Return how many such steps are left."""
        return 1e6 * self.left / microseconds

    def paced(self, progress: Progress, typical: float) -> Progress:
        """Return a reporter that follows the work done, and is at half after `typical` seconds."""
        return Progress(lambda _, message: progress(self.done / (self.done + typical), message))

    @contextmanager
    def share(self, seconds: float) -> Iterator["Budget"]:
        """Yield a smaller budget for one step. What it uses is charged to this one."""
        part = Budget(min(seconds, self.left))
        try:
            yield part
        finally:
            self.charge(1e6 * part.done)
