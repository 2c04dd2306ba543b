"""The work behind the commands is imported only once one runs, so that `--help` is quick."""

import gc


def load_commands():  # noqa: ANN201  (inferred as the module, which no annotation can name)
    """Import and return the module `commands`, which does each command's work."""
    # Collecting while modules load, and tearing them down at exit, takes a fifth of a short run.
    gc.disable()
    from . import commands

    gc.freeze()
    gc.enable()
    return commands
