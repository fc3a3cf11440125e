"""Long work off the GUI thread: the one helper behind every dock."""

import threading
from collections.abc import Callable

from qtpy.QtCore import QTimer

from .. import Cancelled
from ..core.base.progress import ProgressCallback

POLL_MS = 50
_running: set["Worker"] = set()  # Work outlives the dock that started it.


class Worker:
    """Runs ``work(progress)`` in a thread, and calls back on the GUI thread.

    The thread touches no Qt object: a timer looks at it. So any exception ends in `on_end`, and
    a window may close at any moment. After `cancel` nothing more is called, and the thread ends
    at its next progress report; the user need not wait for that.
    """

    def __init__(
        self,
        work: Callable[[ProgressCallback], object],
        on_progress: ProgressCallback,
        on_end: Callable[[Exception | None], object],
    ) -> None:
        self._on_progress, self._on_end = on_progress, on_end
        self._latest = (0.0, "Starting")
        self._error: Exception | None = None
        self.thread = threading.Thread(target=self._run, args=(work,), name="polytomo", daemon=True)
        self._timer = QTimer()
        self._timer.timeout.connect(self._poll)
        self._timer.start(POLL_MS)
        _running.add(self)
        self.thread.start()

    def cancel(self) -> None:
        """Stop listening now, and stop the work as soon as it reports."""
        self._timer.stop()
        _running.discard(self)

    def _run(self, work: Callable[[ProgressCallback], object]) -> None:
        try:
            work(self._report)
        except Exception as error:
            self._error = error

    def _report(self, fraction: float, message: str) -> None:
        if self not in _running:
            raise Cancelled
        self._latest = (fraction, message)

    def _poll(self) -> None:
        if self.thread.is_alive():
            self._on_progress(*self._latest)
        else:
            self.cancel()
            self._on_end(self._error)
