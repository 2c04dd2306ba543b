"""Keep a worker's C allocator from handing each block of draws back to the system.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, which also stops glibc from adapting to the
size of the arrays in use. Every array is then mapped afresh, and page faults take a third of a run.
"""

import ctypes
import os
import sys
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED = 16 << 20


@cache
def reuse_freed_memory() -> None:
    """Set the thresholds that glibc would reach by itself."""
    if sys.platform == "linux" and "MALLOC_TRIM_THRESHOLD_" in os.environ:
        mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
        if mallopt is not None:
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
            mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
