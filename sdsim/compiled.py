"""The decorators of compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from sdsim.compiling.dispatchers import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

_NEWEST_FOR_LINKING = (0, 68)
"""Linking rests on numba's internals. A later numba compiles as it usually does, more slowly."""


def kernel(function: Function) -> Function:
    """Compile on first call, once per machine. The kernel releases the GIL."""
    return _compile(function)


def inline_kernel(function: Function) -> Function:
    """A step of a hot loop, pasted into its callers."""
    return _compile(function, inline="always")


def leaf_kernel(function: Function) -> Function:
    """A hot loop that allocates nothing, nor do its callees, so it need not count references."""
    return _compile(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, **options: Any) -> Function:
    if cast(Any, numba.config).DISABLE_JIT:
        return function
    usual = {"nopython": True, "nogil": True, "error_model": "numpy", "boundscheck": None}
    return cast(Function, _dispatcher()(function, {}, usual | options))


def _dispatcher() -> type[Kernel]:
    if numba.version_info.short > _NEWEST_FOR_LINKING:
        return Kernel
    from sdsim.compiling.linking import LinkedKernel

    return LinkedKernel
