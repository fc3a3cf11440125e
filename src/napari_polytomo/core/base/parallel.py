"""Independent pieces of work through dask: on threads, or on the user's cluster if there is one."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from pickle import PicklingError
from typing import Any, Generic, TypeVar

import numpy as np

from .arrays import Array
from .errors import Cancelled
from .progress import Progress

T = TypeVar("T")

SMALL_STACK_PIXELS = 2**21  # Below this, starting dask takes longer than it saves.
HEARTBEAT_SECONDS = 0.2  # How often progress is reported, and so how soon a cancel is heard.
TASKS_PER_THREAD = 2  # Sent ahead to a cluster: enough to keep it busy, few enough to fit memory.

_this_thread = threading.local()


def map_views(
    function: Callable[..., T], data: Any, progress: Progress, message: str, *, extras: Any = None
) -> list[T]:
    """Return ``function(image)`` for each view of (J, H, W) `data`, holding few in memory.

    With J `extras` the call is ``function(image, extras[j])``. `function` may run on any thread
    or machine, so it must not change shared state.
    """
    small = isinstance(data, np.ndarray) and data.size <= SMALL_STACK_PIXELS
    serial = _inside_task() or (small and _client() is None)
    is_dask = hasattr(data, "to_delayed") and not serial
    is_dask = is_dask and (_client() is None or _is_persisted(data) or can_travel(data))
    images = data.rechunk((1, -1, -1)).to_delayed().ravel() if is_dask else data
    on_image = partial(_on_image, function, data.shape[1:])
    work = _Work(on_image, images, data.shape[0], progress, message, extras, is_dask)
    return work.run(serial)


def map_items(
    function: Callable[[Any], T], items: Sequence[Any], progress: Progress, message: str
) -> list[T]:
    """Return ``function(item)`` for each item, such as a file, as `map_views` does."""
    return _Work(function, items, len(items), progress, message).run(_inside_task())


def stream_items(
    function: Callable[[Any, Progress], T],
    items: Sequence[Any],
    progress: Progress,
    message: str,
    *,
    here: bool = False,
) -> Iterator[tuple[int, T]]:
    """Yield each item's index and ``function(item, progress)``, for results too large to keep.

    On a cluster the items run side by side and come as they finish. Otherwise, or if they must
    run `here`, they run in turn, and `function` may use `share_out`.
    """
    client = None if here or _inside_task() else _client()
    if client is not None:
        work = _Work(function, items, len(items), progress, message, [Progress()] * len(items))
        yield from work.on_cluster(client)
        return
    for index, item in enumerate(items):
        yield index, function(item, progress.part(index / len(items), (index + 1) / len(items)))


def share_out(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Return ``function(item)`` for some short tasks, run on threads that may share arrays."""
    import dask.threaded

    if len(items) < 2 or _inside_task() or _is_synchronous():
        return [function(item) for item in items]
    graph = {f"task-{i}": (partial(_as_task, function, item),) for i, item in enumerate(items)}
    return list(dask.threaded.get(graph, list(graph)))


def compute_here(array: Any) -> Array:
    """Return a lazy array's values, computed on this thread unless a cluster holds them."""
    if hasattr(array, "dask"):
        array = array.compute(scheduler=_client() if _is_persisted(array) else "sync")
    return np.asarray(array)


def can_travel(data: Any) -> bool:
    """Return whether a cluster's workers could read an array themselves; True with no cluster.

    An open file cannot be sent, and a worker that waited for persisted chunks could wait for ever.
    """
    if isinstance(data, np.ndarray) or _client() is None:
        return True
    import cloudpickle

    try:
        return not _is_persisted(data) and bool(cloudpickle.dumps(data))
    except (TypeError, PicklingError):
        return False


def stop_if_cancelled(fraction: float, message: str) -> None:
    """Raise `Cancelled`, as a long task's progress callback, once its caller has given up."""
    if (stopped := getattr(_this_thread, "stopped", None)) is not None and stopped.is_set():
        raise Cancelled


@dataclass(frozen=True)
class _Work(Generic[T]):
    function: Callable[..., T]
    items: Any
    count: int
    progress: Progress
    message: str
    extras: Any = None
    items_are_delayed: bool = False

    def run(self, serial: bool) -> list[T]:
        if serial:
            results = []
            for index in range(self.count):
                self.report(index)
                results.append(self.function(self.items[index], *self.extra(index)))
            return results
        self.report(0)
        client = _client()
        if client is None:
            return self.on_threads()
        finished = dict(self.on_cluster(client))
        return [finished[index] for index in range(self.count)]

    def report(self, done: int) -> None:
        self.progress(done / max(self.count, 1), self.message)

    def extra(self, index: int) -> tuple[Any, ...]:
        return () if self.extras is None else (self.extras[index],)

    def on_threads(self) -> list[T]:
        import dask

        stopped = threading.Event()
        finished = []

        def task(index: int, block: Any) -> T:
            if stopped.is_set():
                raise Cancelled
            item = self.items[index] if block is None else block  # A lazy array is read here.
            result = _as_task(self.function, item, *self.extra(index), stopped=stopped)
            finished.append(index)
            return result

        blocks = self.items if self.items_are_delayed else [None] * self.count
        delayed = dask.delayed(task, pure=False)
        tasks = [delayed(index, block) for index, block in enumerate(blocks)]
        # `task` shares this process's state, so of the local schedulers it can follow only these.
        sync = _is_synchronous()
        runner = ThreadPoolExecutor(1)  # Leaves this thread free to report.
        work = runner.submit(dask.compute, *tasks, scheduler="sync" if sync else "threads")
        try:
            while not wait([work], HEARTBEAT_SECONDS).done:
                self.report(len(finished))
        finally:
            stopped.set()
            runner.shutdown(wait=False)
        return list(work.result())

    def on_cluster(self, client: Any) -> Iterator[tuple[int, T]]:
        import distributed

        window = TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
        function = self.function
        shared = client.submit(lambda: function, pure=False)  # Sent once: it may hold a flat field.
        running: dict[Any, int] = {}
        n_done = 0
        try:
            while n_done < self.count:
                while len(running) < window and (i := n_done + len(running)) < self.count:
                    item = self.items[i]
                    if self.items_are_delayed:
                        item = client.compute(item)
                    elif hasattr(item, "dask"):  # Its source cannot travel, so its pixels do.
                        item = compute_here(item)
                    running[client.submit(_as_task, shared, item, *self.extra(i), pure=False)] = i
                try:
                    done = distributed.wait(list(running), HEARTBEAT_SECONDS, "FIRST_COMPLETED")[0]
                except TimeoutError:
                    done = ()
                for future in done:
                    n_done += 1
                    yield running.pop(future), future.result()
                self.report(n_done)
        finally:
            client.cancel([*running, shared])


def _is_synchronous() -> bool:
    """Return whether the user has asked dask for one thread."""
    import dask

    return dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")


def _client() -> Any:
    """Return the user's default `distributed.Client`, or None."""
    default_client = getattr(sys.modules.get("distributed"), "default_client", None)
    try:
        return default_client and default_client()
    except ValueError:
        return None


def _is_persisted(array: Any) -> bool:
    """Return whether a dask array rests on chunks in a cluster's memory."""
    if not hasattr(array, "dask") or _client() is None:
        return False
    import distributed

    return bool(distributed.futures_of(array))


def _inside_task() -> bool:
    """Return whether this is a task, which must not wait for tasks that need its thread."""
    worker_state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(worker_state, "key") or getattr(_this_thread, "in_task", False)


def _as_task(function: Callable[..., T], *arguments: Any, stopped: Any = None) -> T:
    _this_thread.in_task, _this_thread.stopped = True, stopped
    try:
        return function(*arguments)
    finally:
        _this_thread.in_task, _this_thread.stopped = False, None


def _on_image(function: Callable[..., T], frame: tuple[int, ...], image: Any, *extra: Any) -> T:
    return function(compute_here(image).reshape(frame), *extra)
