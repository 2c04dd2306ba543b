"""Keep BLAS to one thread while tasks run.

Tasks already fill the cores, and a threaded BLAS also makes the last bits of a result depend on
the machine. Depending on the library, a limit holds for the process or for one thread, and only
the thread that set it may lift it. So the driver sets and lifts one, and each task sets its own.
"""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread now. As a context manager, lift the limit on exit."""
    return _controller().limit(limits=1, user_api="blas")
