import pytest

from napari_polytomo.core.base import threads
from napari_polytomo.core.base.threads import in_threads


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


def test_an_error_in_any_part_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda part: 1 / (3 - part.stop), 3)
