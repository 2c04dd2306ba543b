"""The error raised when the place to run tasks cannot be used."""


class ClusterError(RuntimeError):
    """The cluster cannot be started or reached. The message names the cause and the fix.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> from riskalloc.pipeline import allocate
    >>> try:
    ...     allocate(Model({"A": Normal()}), cluster="nowhere")
    ... except ClusterError as error:
    ...     print(error)
    unknown cluster 'nowhere'...
    """
