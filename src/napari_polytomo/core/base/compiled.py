"""How the hot loops are compiled: cached on disk, and releasing the GIL."""

import numba

compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
inlined = numba.njit(forceinline=True, fastmath=True, error_model="numpy")
