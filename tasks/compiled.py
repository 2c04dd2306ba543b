"""The one place for numba's settings.

numba's cache does not notice an edit to a callee in another file, so kernels that call each
other share a file where they can.
"""

import glob
import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba import types
from numba.core.caching import IndexDataCacheFile
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    # A call between kernels would reach differently optimised code before and after caching,
    # and the first run's last bits would differ from those of later ones.
    "forceinline": True,
    "no_cfunc_wrapper": True,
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

    def holds_any(self) -> bool:
        """Whether some file is of the present source."""
        pattern = self._data_name_pattern.replace("{number:d}", "*")
        for name in glob.glob(pattern, root_dir=self._cache_path):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                if self._load_data(name)[0] == self._source_stamp:
                    return True
        return False

    def _name_of(self, key: Any) -> str:
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return self._data_name(int(digest[:14], 16))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if there is a place for it."""
    return _compile_with_cache(function, _SETTINGS)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no array. With no references to count, it compiles faster."""
    return _compile_with_cache(function, _SETTINGS | {"_nrt": False})


def helper(function: Function) -> Function:
    """Compile a function for lean kernels to call. Python cannot call it."""
    jit: Any = numba.njit
    return jit(no_cpython_wrapper=True, _nrt=False, **_SETTINGS)(function)


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    jit: Any = numba.njit
    return jit(inline="always", **_SETTINGS)(function)


def is_cached(compiled: Any) -> bool | None:
    """Whether a kernel is in memory or on disk. None if there is no place for it on disk."""
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if not isinstance(files, _FileForEachKey):
        return None
    return bool(compiled.signatures) or files.holds_any()


def address_of(compiled: Any, *arguments: Any) -> int:
    """Where a kernel's machine code for such arguments lies, in this process, for `call`."""
    kinds = tuple(map(numba.typeof, arguments))
    compiled.compile(kinds)
    found = compiled.overloads[kinds]
    return found.library.get_pointer_to_function(found.fndesc.llvm_func_name)


def _call(context: Any, address: Any, arguments: Any) -> tuple[Any, Any]:
    """Call the kernel at that address, which returns a float. The types are not checked.

    A large kernel that is called by name is optimised anew at every place that calls it.
    """

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = target.call_conv, tuple(arguments)
        pointer = convention.get_function_type(types.float64, kinds).as_pointer()
        callee, given = builder.inttoptr(values[0], pointer), unpack_tuple(builder, values[1])
        return convention.call_function(builder, callee, types.float64, kinds, given)[1]

    return types.float64(types.intp, arguments), generate


call: Any = intrinsic(_call)


def _compile_with_cache(function: Function, settings: dict[str, Any]) -> Function:
    jit: Any = numba.njit
    try:
        compiled = jit(cache=True, **settings)(function)
    except RuntimeError:  # neither the package nor the home folder is writable
        return jit(**settings)(function)
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if type(files) is IndexDataCacheFile and hasattr(files, "_source_stamp"):
        files.__class__ = _FileForEachKey  # numba has no public way to choose it
    return compiled
