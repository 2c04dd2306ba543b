"""A lazy Dask graph: adding a task computes nothing."""

import itertools
import os
import uuid
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

from dask.task_spec import List, Task, TaskRef

from .allocator import reuse_freed_memory
from .blas import single_threaded_blas
from .errors import ClusterError

_TOKEN, _NUMBERS = uuid.uuid4().hex[:24], itertools.count()


class _UniqueTask(Task):
    """A task with a unique key, so that Dask need not pickle and hash its arguments."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


class Graph:
    """Tasks by key. Keys are unique, so a shared scheduler never confuses two runs.

    A function's tasks form one group across graphs. A scheduler holds a large group back, and
    gives each task to the next free worker.
    """

    def __init__(self) -> None:
        self.tasks: dict[Any, Task] = {}
        self._token = f"{_TOKEN}{os.getpid():08x}"

    def add(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """A reference to `function(*arguments)`. Arguments may be references, or `gather`."""
        key = (f"{function.__name__.strip('_')}-{self._token}", next(_NUMBERS))
        self.tasks[key] = _UniqueTask(key, _call, own_version(), function, *arguments)
        return TaskRef(key)


def gather(references: Sequence[TaskRef]) -> Any:
    """An argument that arrives as the list of these tasks' results."""
    return List(*references)


def send_once(value: Any) -> Any:
    """Return `value`. As a task, this spares the tasks that need it from each carrying a copy."""
    return value


def inline(function: Callable[..., Any], *arguments: Any) -> Any:
    """An argument that arrives as `function(*arguments)`, computed within its task."""
    return Task(None, _call, own_version(), function, *arguments)


@cache
def own_version() -> str:
    """The version of riskalloc in this process."""
    return version("riskalloc")


def _call(wanted: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if wanted != own_version():  # a worker may join after the others were checked
        raise ClusterError(
            f"a worker has riskalloc {own_version()}, not {wanted}. Install the same."
        )
    single_threaded_blas()  # never lifted here, since other tasks may be running
    reuse_freed_memory()
    return function(*arguments)
