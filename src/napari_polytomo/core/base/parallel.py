"""Independent pieces of work through dask: on threads, or on the user's cluster if there is one."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pickle import PicklingError
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .errors import Cancelled
from .progress import Progress

T = TypeVar("T")

SMALL_STACK_PIXELS = 2**21  # Below this, starting dask takes longer than it saves.
HEARTBEAT_SECONDS = 0.2  # How often progress is reported, and so how soon a cancel is heard.
TASKS_PER_THREAD = 2  # Sent ahead to a cluster: enough to keep it busy, few enough to fit memory.

_this_thread = threading.local()


def map_views(function: Callable[..., T], data: Any, progress: Progress, message: str) -> list[T]:
    """Return ``function(image)`` for each view of (J, H, W) `data`, holding few in memory.

    `function` may run on any thread or machine, so it must not change shared state.
    """
    on_image = partial(_on_image, function, data.shape[1:])
    is_small = isinstance(data, np.ndarray) and data.size <= SMALL_STACK_PIXELS
    if _inside_task() or (is_small and _client() is None):
        return _in_turn(on_image, data, progress, message)
    if hasattr(data, "to_delayed") and (_is_persisted(data) or can_travel(data)):
        data = list(data.rechunk((1, -1, -1)).to_delayed().ravel())
    return map_items(on_image, data, progress, message)


def map_items(function: Callable[..., T], items: Any, progress: Progress, message: str) -> list[T]:
    """Return ``function(item)`` for each item, such as a file, as `map_views` does."""
    if _inside_task():
        return _in_turn(function, items, progress, message)
    progress(0, message)
    if _client() is None:
        return _on_threads(function, items, progress, message)
    finished = dict(_on_cluster(function, items, progress, message))
    return [finished[index] for index in sorted(finished)]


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
    if not (here or _inside_task() or _client() is None):
        yield from _on_cluster(lambda item: function(item, Progress()), items, progress, message)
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


def _in_turn(function: Callable[..., T], items: Any, progress: Progress, message: str) -> list[T]:
    results, count = [], _count(items)
    for index in range(count):
        progress(index / count, message)
        results.append(function(items[index]))
    return results


def _on_threads(function: Any, items: Any, progress: Progress, message: str) -> list[Any]:
    import dask
    from dask.delayed import Delayed

    stopped, finished, count = threading.Event(), [], _count(items)

    def task(index: int, block: Any) -> Any:
        if stopped.is_set():
            raise Cancelled
        item = items[index] if block is None else block  # A lazy array is read here.
        result = _as_task(function, item, stopped)
        finished.append(index)
        return result

    is_delayed = isinstance(items, list) and any(isinstance(item, Delayed) for item in items)
    delayed = dask.delayed(task, pure=False)
    tasks = [delayed(index, items[index] if is_delayed else None) for index in range(count)]
    # `task` shares this process's state, so of the local schedulers it can follow only these.
    scheduler = "sync" if _is_synchronous() else "threads"
    runner = ThreadPoolExecutor(1)  # Leaves this thread free to report.
    work = runner.submit(dask.compute, *tasks, scheduler=scheduler)
    try:
        while not wait([work], HEARTBEAT_SECONDS).done:
            progress(len(finished) / max(count, 1), message)
    finally:
        stopped.set()
        runner.shutdown(wait=False)
    return list(work.result())


def _on_cluster(
    function: Callable[..., T], items: Any, progress: Progress, message: str
) -> Iterator[tuple[int, T]]:
    import distributed
    from dask.delayed import Delayed

    client, count, n_done = _client(), _count(items), 0
    window = TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    shared = client.submit(lambda: function, pure=False)  # Sent once: it may hold a flat field.
    running: dict[Any, int] = {}
    try:
        while n_done < count:
            while len(running) < window and (index := n_done + len(running)) < count:
                if isinstance(item := items[index], Delayed):
                    item = client.compute(item)
                elif hasattr(item, "dask"):  # Its source cannot travel, so its pixels do.
                    item = compute_here(item)
                running[client.submit(_as_task, shared, item, pure=False)] = index
            with suppress(TimeoutError):
                distributed.wait(list(running), HEARTBEAT_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                n_done += 1
                yield running.pop(future), future.result()
            progress(n_done / count, message)
    finally:
        client.cancel([*running, shared])


def _count(items: Any) -> int:
    """Return the length of a sequence or an array. Zarr's arrays have no ``len``."""
    return int(items.shape[0]) if hasattr(items, "shape") else len(items)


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


def _as_task(function: Callable[..., T], item: Any, stopped: Any = None) -> T:
    _this_thread.in_task, _this_thread.stopped = True, stopped
    try:
        return function(item)
    finally:
        _this_thread.in_task, _this_thread.stopped = False, None


def _on_image(function: Callable[..., T], frame: tuple[int, ...], image: Any) -> T:
    return function(compute_here(image).reshape(frame))
