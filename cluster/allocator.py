"""Keep the C allocator from handing each block of draws back to the system.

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
def reuse_freed_memory(*, own_process: bool = False) -> None:
    """Set glibc's thresholds high, in a Dask worker or in a process that is riskalloc's own."""
    if sys.platform == "linux" and (own_process or "MALLOC_TRIM_THRESHOLD_" in os.environ):
        mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
        if mallopt is not None:
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
            mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_REUSED)
