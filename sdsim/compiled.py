"""The decorator of compiled kernels, with a disk cache that is safe to share and never stale."""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])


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
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(OSError):  # a kernel that has no file has no cache
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _Cache(NullCache):
    """A file for each kernel and signature, named by all that its machine code depends on.

    numba's own cache watches only the kernel's file. It also numbers its files without a lock, so
    processes that compile at once can load each other's code. Here, a cache that cannot be read
    or written only costs a compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Read at import: these are the sources that this process runs, whatever is edited later.
        for path in (__file__, function.__code__.co_filename):
            _source(path)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            saved, code = pickle.loads(self._path(signature, context.codegen()).read_bytes())
            if saved == signature:
                return CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        with suppress(OSError):
            path = self._path(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_suffix(f".{uuid4().hex}")
            try:
                temporary.write_bytes(dumps((signature, result._reduce())))
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("sdsim")) / "kernels"
        processor = _digest(codegen.magic_tuple())
        config: Any = numba.config
        tools = sys.version, numba.__version__, np.__version__, config.BOUNDSCHECK, config.OPT
        arguments = signature, [getattr(argument, "fields", None) for argument in signature]
        code = _source(__file__), *_ingredients(self._function, set())
        return root / processor / f"{self._function.__name__}-{_digest(tools, arguments, code)}.nbc"


def _ingredients(function: Callable[..., Any], seen: set[Any]) -> Iterator[Any]:
    """The sources of a kernel and of all that it calls, and the constants that they use."""
    seen.add(function)
    code = function.__code__
    yield function.__module__, code.co_firstlineno, _source(code.co_filename)
    used = [function.__globals__.get(name) for name in code.co_names]
    for value in [*used, *(cell.cell_contents for cell in function.__closure__ or ())]:
        if callee := getattr(value, "py_func", None):
            yield from () if callee in seen else _ingredients(callee, seen)
        elif isinstance(value, np.ndarray | np.generic):
            yield value.dtype, value.tolist()
        elif isinstance(value, int | float | str | tuple):
            yield value
        else:
            yield getattr(value, "_fields", None)


@cache
def _source(path: str) -> str:
    return _digest(Path(path).read_bytes())


def _digest(*facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]
