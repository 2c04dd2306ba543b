"""The work behind the commands is imported only once one runs, so that `--help` is quick."""

import gc
import os


def load_commands():  # noqa: ANN201  (inferred as the module, which no annotation can name)
    """Import and return the module `commands`, which does each command's work."""
    # Collecting while modules load, and tearing them down at exit, takes a fifth of a short run.
    gc.disable()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin
    from ...cluster.allocator import reuse_freed_memory
    from . import commands

    reuse_freed_memory(own_process=True)
    gc.freeze()
    gc.enable()
    return commands
