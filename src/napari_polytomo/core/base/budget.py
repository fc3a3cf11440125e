"""A limit on a search that counts work and not time, so that results repeat."""

from dataclasses import dataclass

GIVE_UP_SECONDS = 15.0  # Judging the best so far comes on top.
GAVE_UP = "The search was stopped at its limit of work, and this is the best that it had found."


@dataclass(eq=False)
class Budget:
    """The work that is `left`, in what one desktop core does in a second."""

    left: float = GIVE_UP_SECONDS

    @property
    def spent(self) -> bool:
        """Whether to stop searching."""
        return self.left <= 0

    def charge(self, microseconds: float) -> None:
        """Count a step, by an estimate from the sizes of its arrays."""
        self.left -= 1e-6 * microseconds
