"""The kernels' disk cache, which is safe to share, never stale, and checks what it loads.

numba's own cache watches only the kernel's file, and runs whatever it finds. It also numbers its
files without a lock, so processes that compile at once can load each other's code.

numba has no public way to give a function another cache. So this file uses private names, each
inside a guard: if one changes, kernels are compiled in every process, and give the same results.
"""

import gc
import hashlib
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from numba.core import event

from sdsim.activity import activity
from sdsim.compiling import clock, parallel

_FORMAT = 2
"""Raise it with any change to what a file holds."""
_CHECKSUM_BYTES = 32
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
"""Those of numba's environment variables that change the machine code."""

_COMPILING = "Compiling kernels not yet in the cache"
_NOT_KEPT = "Compiling kernels (to keep them, set NUMBA_CACHE_DIR to a writable folder)"


def keep_on_disk(kernel: Any) -> None:
    with suppress(Exception):  # such as a kernel that has no source file
        from numba.core.caching import NullCache

        # Read at import: this is the source that the process runs, whatever is edited later.
        _source_digest(kernel.py_func.__code__.co_filename)
        kernel._cache = _KernelCache(kernel, NullCache())


class _KernelCache:
    """A file for each signature of a kernel, named by all that its machine code depends on.

    A file that cannot be read, trusted or written only costs a compilation.
    """

    def __init__(self, kernel: Any, no_cache: Any) -> None:
        self._kernel, self._no_cache = kernel, no_cache
        self._names: dict[Any, str] = {}

    def __getattr__(self, name: str) -> Any:
        """Whatever else numba asks of a cache."""
        return getattr(self._no_cache, name)

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        """numba asks this before it compiles, and compiles if the answer is None."""
        with suppress(Exception):
            signature, context = arguments
            path = self.path(signature)
            if (code := _read(path)) is None:
                _until_compiled().enter_context(_compiling(path))
                code = _read(path)  # Another process may have made it meanwhile.
            if code is not None:
                return _rebuild(code, signature, context)
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            signature, result = arguments
            if not result.library.has_dynamic_globals:  # which are addresses in this process
                code = result._replace(type_annotation=None)._reduce()
                _write(self.path(signature), dumps((signature, code)))

    def path(self, signature: Any) -> Path:
        if signature not in self._names:
            versions = _FORMAT, sys.version, numba.__version__, llvmlite.__version__, np.__version__
            settings = [getattr(numba.config, name, None) for name in _SETTINGS]
            arguments = signature, [getattr(argument, "fields", None) for argument in signature]
            key = _digest(versions, settings, arguments, *_ingredients(self._kernel, set()))
            processor = _digest(self._kernel.targetctx.codegen().magic_tuple())
            self._names[signature] = f"{processor}/{self._kernel.__name__}-{key}.nbc"
        return parallel.cache_folder() / self._names[signature]


def _rebuild(code: bytes, signature: Any, context: Any) -> Any:
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    rtsys.initialize(context)  # all that it needs of `context.refresh()`, which is slow
    saved_signature, parts = pickle.loads(code)
    return CompileResult._rebuild(context, *parts) if saved_signature == signature else None


def _read(path: Path) -> bytes | None:
    """What `_write` put under this name, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return code if checksum == _checksum(path, code) else None


def _write(path: Path, code: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_suffix(f".{uuid4().hex}")
    try:
        temporary.write_bytes(_checksum(path, code) + code)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + code).digest()


def _ingredients(kernel: Any, seen: set[Any]) -> Iterator[Any]:
    """The sources and options of a kernel and of all that it calls, and their constants."""
    function, code = kernel.py_func, kernel.py_func.__code__
    seen.add(function)
    for name, option in sorted(getattr(kernel, "targetoptions", {}).items()):
        yield name, sorted(option) if isinstance(option, set) else option
    yield function.__module__, code.co_firstlineno, _source_digest(code.co_filename)
    used = [function.__globals__.get(name) for name in code.co_names]
    for value in [*used, *(cell.cell_contents for cell in function.__closure__ or ())]:
        if callee := getattr(value, "py_func", None):
            yield from () if callee in seen else _ingredients(value, seen)
        elif isinstance(value, np.ndarray | np.generic):
            yield value.dtype, value.tolist()
        elif isinstance(value, int | float | str | tuple):
            yield value
        else:
            yield getattr(value, "_fields", None)


@cache
def _source_digest(path: str) -> str:
    return _digest(Path(path).read_bytes())


def _digest(*facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]


@contextmanager
def _compiling(path: Path) -> Iterator[None]:
    """Say so, and share the work with other processes."""
    can_keep = parallel.cache_is_writable()
    with (
        activity(_COMPILING if can_keep else _NOT_KEPT, urgent=True),
        _collecting_garbage_seldom(),
        parallel.file_lock(f"{path.parent.name}-{path.name}"),
    ):
        if can_keep:
            parallel.start_helpers()
        yield


@contextmanager
def _collecting_garbage_seldom() -> Iterator[None]:
    """The compiler makes millions of objects, and looking for cycles among old ones is slow."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000, 1_000, 1_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _CompilerCalls(event.Listener, threading.local):
    """This thread's calls of numba's compiler, the innermost last. The clock stops during them."""

    def __init__(self) -> None:
        self.open: list[ExitStack] = []

    def on_start(self, _: Any) -> None:
        self.open.append(ExitStack())
        if len(self.open) == 1:
            self.open[0].enter_context(clock.paused())

    def on_end(self, _: Any) -> None:
        if self.open:  # A call may have begun before this module was imported.
            self.open.pop().close()


def _until_compiled() -> ExitStack:
    """What is entered here ends when numba has loaded the kernel, compiled it, or failed."""
    return _compiler_calls.open[-1]


_compiler_calls = _CompilerCalls()
event.register("numba:compiler_lock", _compiler_calls)
