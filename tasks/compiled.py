"""The one place for numba's settings.

numba's cache does not notice an edit to a callee in another file, so kernels that call each
other share a file where they can.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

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


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if there is a place for it."""
    jit: Any = numba.njit
    try:
        return jit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # neither the package nor the home folder is writable
        return jit(**_SETTINGS)(function)


def inlined(function: Function) -> Function:
    """A small function to be compiled into the kernels that call it."""
    jit: Any = numba.njit
    return jit(inline="always", **_SETTINGS)(function)
