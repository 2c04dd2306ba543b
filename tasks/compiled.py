"""The one place for numba's settings.

numba's cache does not notice an edit to a callee in another file, so kernels that call each
other share a file where they can.
"""

import hashlib
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.caching import IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    # A call between kernels would reach differently optimised code before and after caching,
    # and the first run's last bits would differ from those of later ones.
    "forceinline": True,
}


class _FileForEachKey(IndexDataCacheFile):
    """A cache that many workers can fill at once.

    numba numbers a function's files, and lists them in one index. Two workers that compile for
    different types or processors take the same number, and one then runs the other's machine code.
    """

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name_of(key), (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        try:
            stamp, own_key, data = self._load_data(self._name_of(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return data if (stamp, own_key) == (self._source_stamp, key) else None

    def _name_of(self, key: Any) -> str:
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return self._data_name(int(digest[:14], 16))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if there is a place for it."""
    jit: Any = numba.njit
    try:
        compiled = jit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # neither the package nor the home folder is writable
        return jit(**_SETTINGS)(function)
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if type(files) is IndexDataCacheFile and hasattr(files, "_source_stamp"):
        files.__class__ = _FileForEachKey  # numba has no public way to choose it
    return compiled


def inlined(function: Function) -> Function:
    """A small function to be compiled into the kernels that call it."""
    jit: Any = numba.njit
    return jit(inline="always", **_SETTINGS)(function)
