"""Progress reports, which are also the points where a caller can cancel."""

from collections.abc import Callable
from dataclasses import dataclass

ProgressCallback = Callable[[float, str], object]
"""Called with the fraction done (0 to 1) and what is under way. Raise `Cancelled` to stop."""
Tick = Callable[[], object]
"""Called often, to report progress."""


@dataclass(frozen=True)
class Progress:
    """A callback, or None, mapped onto a part of the whole job. It is a callback itself."""

    callback: ProgressCallback | None = None
    start: float = 0.0
    stop: float = 1.0

    def __call__(self, fraction: float, message: str) -> None:
        if self.callback is not None:
            self.callback(self.start + fraction * (self.stop - self.start), message)

    def tick(self, fraction: float, message: str) -> Tick:
        """Return a call that makes this same report, for a loop that only needs to be stoppable."""
        return lambda: self(fraction, message)

    def part(self, start: float, stop: float) -> "Progress":
        """Return the reporter for a step that takes this job from `start` to `stop`."""
        return Progress(self, start, stop)
