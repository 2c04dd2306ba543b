"""On a first run, a second core compiles the later kernels while the first compiles the fit."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from dask.system import CPU_COUNT

from ...cluster.executors import resolve_cluster
from ...tasks import rehearsal
from .workspace import RunOptions

# numba compiles on one thread only. -P keeps the user's folder out of the imports.
_ARGUMENTS = (
    "-P",
    "-c",
    f"import gc; gc.disable(); import {rehearsal.__name__} as r; r.rehearse()",
)


@contextmanager
def compiling_ahead(options: RunOptions, *, fitting: bool) -> Iterator[None]:
    """The kernels come back through their cache. If the process fails, the run compiles them."""
    spare = resolve_cluster(options.cluster) == "threads" and CPU_COUNT > 1 and options.workers != 1
    runnable = sys.executable and not getattr(sys, "frozen", False)
    with ExitStack() as stack:
        if fitting and spare and runnable and rehearsal.is_needed():
            with suppress(OSError):
                quiet = subprocess.DEVNULL
                process = subprocess.Popen(
                    [sys.executable, *_ARGUMENTS], stdin=quiet, stdout=quiet, stderr=quiet
                )
                stack.enter_context(process)
                stack.callback(process.kill)
        yield
