import errno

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


def triple(x):
    return 3 * x


def test_a_full_disk_or_a_damaged_cache_costs_only_a_compilation(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled(triple)(2) == 6
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert compiled(triple)(2) == 6
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", full)
    assert compiled(triple)(0.5) == 1.5
