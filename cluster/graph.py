"""A lazy Dask graph: adding a task computes nothing."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import List, Task, TaskRef

from .allocator import reuse_freed_memory
from .blas import single_threaded_blas


class Graph:
    """Tasks by key. Keys are unique, so a shared scheduler never confuses two runs."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Task] = {}
        self._token = uuid.uuid4().hex

    def add(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """A reference to `function(*arguments)`. Arguments may be references, or `gathered`."""
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, _call, function, *arguments)
        return TaskRef(key)


def gathered(references: Sequence[TaskRef]) -> Any:
    """An argument that arrives as the list of these tasks' results."""
    return List(*references)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    single_threaded_blas()  # never lifted here, since other tasks may be running
    reuse_freed_memory()
    return function(*arguments)
