"""The error raised when the place to run tasks cannot be used."""


class ClusterError(RuntimeError):
    """The cluster cannot be started or reached. The message names the cause and the fix."""
