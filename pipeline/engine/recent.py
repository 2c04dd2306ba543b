"""A cache of a few costly values, for threads that need the same ones at the same time."""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any


class Recent:
    """The last few values that were built. Threads wait for one build, and share it.

    A copy in another process starts empty.
    """

    def __init__(self, size: int) -> None:
        self._size, self._cell = size, lru_cache(size)(lambda key: (threading.Lock(), []))

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._size,)

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """The value under that key, which is built unless it is held."""
        lock, held = self._cell(key)
        with lock:
            if not held:
                held.append(build())
        return held[0]
