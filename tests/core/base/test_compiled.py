import numba
import pytest

from napari_polytomo.core.base.compiled import compiled


def test_compiling_needs_no_cache():
    """numba has no place for a function without a file, just as in a read-only install."""
    scope = {}
    exec(compile("def double(x): return 2 * x", "nowhere.py", "exec"), scope)
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(scope["double"])
    assert compiled(scope["double"])(4) == 8
