import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest

from napari_polytomo import Cancelled, PolytomoError
from napari_polytomo.core.base import parallel
from napari_polytomo.core.base.parallel import map_items, map_views
from napari_polytomo.core.base.progress import Progress

DATA = np.arange(7 * 6 * 5.0).reshape(7, 6, 5)


@pytest.fixture(autouse=True)
def no_stack_is_small(monkeypatch):
    monkeypatch.setattr(parallel, "SMALL_STACK_PIXELS", 0)


@pytest.mark.parametrize("chunks", [None, (1, 6, 5), (3, 2, 4)])
def test_results_come_in_order(chunks):
    data = DATA if chunks is None else da.from_array(DATA, chunks)
    found = map_views(np.square, data, Progress(), "")
    np.testing.assert_array_equal(found, DATA**2)


def test_only_a_few_views_are_in_memory():
    waiting, most = set(), []

    def read(index):
        waiting.add(int(index[0]))
        return np.full((1, 2, 2), index[0])

    def use(image):
        most.append(len(waiting))
        time.sleep(0.001)
        waiting.discard(int(image[0, 0]))

    meta = np.empty((0, 0, 0), int)
    data = da.arange(200, chunks=1).map_blocks(read, new_axis=(1, 2), chunks=(1, 2, 2), meta=meta)
    with dask.config.set(num_workers=2):
        map_views(use, data, Progress(), "")
    assert len(most) == 200
    assert max(most) <= 16


def test_cancel_is_heard_while_a_view_is_under_way():
    started, release, calls = threading.Event(), threading.Event(), []

    def slow(image):
        calls.append(image)
        started.set()
        release.wait(30)

    def cancel(fraction, message):
        assert threading.current_thread() is threading.main_thread()
        if started.is_set():
            raise Cancelled

    with dask.config.set(num_workers=2), pytest.raises(Cancelled):
        map_views(slow, DATA, Progress(cancel), "")
    release.set()
    time.sleep(0.1)
    assert len(calls) <= 2


def test_a_long_task_ends_when_its_caller_cancels():
    started, ended = threading.Event(), threading.Event()

    def long_task(_):
        started.set()
        with pytest.raises(Cancelled):  # noqa: PT012
            for _ in range(3000):
                parallel.stop_if_cancelled(0, "")
                time.sleep(0.01)
        ended.set()

    def cancel(fraction, message):
        if started.is_set():
            raise Cancelled

    with pytest.raises(Cancelled):
        map_items(long_task, [0], Progress(cancel), "")
    assert ended.wait(20)


def test_an_error_arrives_unchanged():
    def refuse(image):
        raise PolytomoError("Blank view.")

    with pytest.raises(PolytomoError, match=r"^Blank view\.$"):
        map_views(refuse, DATA, Progress(), "")


def test_inside_a_task_work_stays_on_that_thread():
    def threads_used(_):
        used = map_views(lambda image: threading.get_ident(), DATA, Progress(), "")
        return set(used) == {threading.get_ident()}

    assert map_items(threads_used, "abc", Progress(), "") == [True] * 3
