"""numba's dispatchers, with sdsim's cache, taking turns with other processes to compile."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.sigutils import normalize_signature

from sdsim.activity import activity
from sdsim.compiling import ahead, clock
from sdsim.compiling.cache import Cache
from sdsim.compiling.turns import cache_folder, turn

_COMPILING = "Compiling kernels not yet in the cache"
_NOT_KEPT = "Compiling kernels (to keep them, set NUMBA_CACHE_DIR to a writable folder)"


class Cached(CPUDispatcher):
    part: str
    """Tells its files from those of the same function compiled in another way."""
    targetctx: Any

    def __init__(self, py_func: Callable[..., Any], *others: Any, **options: Any) -> None:
        super().__init__(py_func, *others, **options)
        with suppress(OSError):  # a kernel that has no file has no cache
            self._cache = Cache(self, self.part)

    def compile(self, sig: Any) -> Any:
        arguments = tuple(normalize_signature(sig)[0])
        with global_compiler_lock, clock.paused(), ExitStack() as stack:
            if isinstance(self._cache, Cache) and arguments not in self.overloads:
                path = self._cache.path(arguments, self.targetctx.codegen())
                if not os.access(path, os.R_OK):
                    stack.enter_context(self._making(f"{path.parent.name}-{path.name}"))
            return super().compile(arguments)

    def _making(self, name: str) -> Any:
        # Its caller holds turns that others may wait for, so it takes on nothing else.
        return turn(name, meanwhile=lambda: False)


class Kernel(Cached):
    """Compiled whole, as numba usually does."""

    part = "whole"
    _depth = 0
    """How many kernels this process is making, one inside another."""

    @contextmanager
    def _making(self, name: str) -> Iterator[None]:
        is_kept = _is_writable()
        with (
            activity(_COMPILING if is_kept else _NOT_KEPT, urgent=True),
            _collecting_seldom(),
            super()._making(name) if Kernel._depth else turn(name, ahead.rehearse_one),
        ):
            if is_kept:
                ahead.call_helpers()
            Kernel._depth += 1
            try:
                yield
            finally:
                Kernel._depth -= 1


def _is_writable() -> bool:
    with suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        return os.access(cache_folder(), os.W_OK)
    return False


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """The compiler makes millions of objects, and looking for cycles among old ones is slow."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000, 1_000, 1_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
