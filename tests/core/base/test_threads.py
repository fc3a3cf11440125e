import threading

import numpy as np
import pytest

from napari_polytomo.core.base import threads
from napari_polytomo.core.base.pixels import binned
from napari_polytomo.core.base.threads import in_batches, in_threads, side_by_side


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 3)


@pytest.mark.parametrize(
    ("count", "most", "parts"), [(0, None, 1), (2, None, 2), (10, None, 3), (10, 2, 2), (10, 0, 1)]
)
def test_the_parts_cover_everything_once_and_in_order(count, most, parts):
    found = in_threads(lambda part: list(range(count)[part]), count, most)
    assert len(found) == parts
    assert [item for part in found for item in part] == list(range(count))


def test_a_part_may_share_its_own_work():
    assert in_threads(lambda _: sum(in_threads(lambda part: part.stop, 3)), 3) == [6, 6, 6]


def test_a_free_thread_takes_what_a_slow_one_has_not_reached():
    last = threading.Event()
    steps = [lambda: last.wait(60), *[lambda: True] * 5, lambda: last.set() or True]
    assert side_by_side(lambda step: step(), steps) == [True] * 7


def test_an_error_in_any_part_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda part: 1 / (3 - part.stop), 3)


def test_batches_have_their_own_size():
    assert in_batches(lambda part: (part.start, part.stop), 9, 2)[-2:] == [(6, 8), (8, 9)]
    assert in_batches(lambda part: part, 0, 2) == []


def test_a_large_stack_is_binned_as_its_views_are():
    stack = np.random.default_rng(0).random((5, 500, 301))
    np.testing.assert_array_equal(binned(stack, 3), [binned(view, 3) for view in stack])
