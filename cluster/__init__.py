"""Where tasks run: threads, local processes or a Dask scheduler."""

from .errors import ClusterError

__all__ = ["ClusterError"]
