"""The one way in which loops are compiled: serial and without the GIL, since Dask runs many.

The code is kept on disk by numba, in a folder that `code_cache` chooses.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba

from mqdist.model.code_cache import folder_for

# Callees are inlined. Otherwise a process that has compiled a loop calls the callee's own code, and
# one that has loaded it calls a copy that was optimised twice, whose sums differ in the last bit.
_OPTIONS = {"nogil": True, "error_model": "numpy", "forceinline": True}
_CHOOSING = threading.Lock()


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, so that they vectorise. NaN keeps its meaning."""
    return _loop(function, fastmath={"reassoc", "contract"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """Arithmetic is done exactly as it is written, whichever loop calls this one."""
    return _loop(function, fastmath=False)


def _loop(function: Callable[..., Any], fastmath: set[str] | bool) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    with _CHOOSING:
        # numba reads the setting as it decorates, so the user's own loops never see our folder.
        usual, folder = numba.config.CACHE_DIR, folder_for(function.__module__)
        numba.config.CACHE_DIR = str(folder or usual)
        try:
            return numba.njit(function, cache=bool(folder), fastmath=fastmath, **_OPTIONS)
        finally:
            numba.config.CACHE_DIR = usual
