import numpy  # noqa: F401  Loads a BLAS.
import pytest
from threadpoolctl import threadpool_limits

from napari_polytomo.core.base.blas import _libraries, one_blas_thread


def test_overlapping_users_leave_the_threads_as_they_found_them():
    def threads():
        return {each.num_threads for each in _libraries()}

    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
