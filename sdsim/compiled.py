"""The decorators of kernels, which are the functions that numba compiles."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from sdsim.compiling.cache import keep_on_disk
from sdsim.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

if getattr(numba.config, "DISABLE_JIT", False):
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but sdsim's estimators use vector instructions that run only "
        "when compiled. Unset it. To debug a numba function of your own, call its `py_func`."
    )

# numba takes an option that is left unsaid from whichever caller is compiled first.
# Without `forceinline`, a callee would run as whichever copy of it the process had loaded first.
# The copies are optimised differently, so a first fit and a later one would differ in the last bit.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "forceinline": True}
_PRIVATE_OPTIONS = {"_nrt": True, "no_cfunc_wrapper": True}
"""These only save time: whether to count references, and to leave out a wrapper for C."""


def kernel(function: Function) -> Function:
    """Compile on first call, once per machine. The kernel releases the GIL."""
    return _compile(function)


def inline_kernel(function: Function) -> Function:
    """A step of a hot loop. It is pasted into its callers, and so has their options."""
    return _compile(function, inline="always")


def leaf_kernel(function: Function) -> Function:
    """A hot loop that allocates nothing, nor do its callees, so it need not count references."""
    return _compile(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """A leaf kernel whose sums may be reordered, so that they vectorise."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, **own_options: Any) -> Function:
    options: dict[str, Any] = _OPTIONS | _PRIVATE_OPTIONS | own_options
    for name in _PRIVATE_OPTIONS:
        if not _numba_has_option(name):
            del options[name]
    compiled = numba.njit(**options)(function)
    keep_on_disk(compiled)
    return cast(Function, compiled)


def _numba_has_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)
