"""The kernels' disk cache, which is safe to share and never stale."""

import hashlib
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from sdsim.compiling.turns import cache_folder

_OWN_FILES = __file__, str(Path(__file__).with_name("linking.py"))


class Cache(NullCache):
    """A file for each kernel and signature, named by all that its machine code depends on.

    numba's own cache watches only the kernel's file. It also numbers its files without a lock, so
    processes that compile at once can load each other's code. Here, a cache that cannot be read
    or written only costs a compilation.
    """

    def __init__(self, kernel: Any, part: str) -> None:
        self._kernel, self._part = kernel, part
        # Read at import: these are the sources that this process runs, whatever is edited later.
        for path in (*_OWN_FILES, kernel.py_func.__code__.co_filename):
            _source(path)
        self._names: dict[Any, str] = {}

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            rtsys.initialize(context)  # all that it needs of a refresh, which is slow
            saved, code = pickle.loads(self.path(signature, context.codegen()).read_bytes())
            if saved == signature:
                return CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        with suppress(Exception):
            path = self.path(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_suffix(f".{uuid4().hex}")
            try:
                code = result._replace(type_annotation=None)._reduce()
                temporary.write_bytes(dumps((signature, code)))
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)

    def path(self, signature: Any, codegen: Any) -> Path:
        if signature not in self._names:
            config: Any = numba.config
            tools = sys.version, numba.__version__, np.__version__, config.BOUNDSCHECK, config.OPT
            arguments = signature, [getattr(argument, "fields", None) for argument in signature]
            code = *map(_source, _OWN_FILES), *_ingredients(self._kernel, set())
            name = f"{self._kernel.__name__}-{_digest(tools, arguments, code)}.{self._part}"
            self._names[signature] = f"{_digest(codegen.magic_tuple())}/{name}.nbc"
        return cache_folder() / self._names[signature]


def _ingredients(kernel: Any, seen: set[Any]) -> Iterator[Any]:
    """The sources and options of a kernel and of all that it calls, and their constants."""
    function, code = kernel.py_func, kernel.py_func.__code__
    seen.add(function)
    for name, option in sorted(getattr(kernel, "targetoptions", {}).items()):
        yield name, sorted(option) if isinstance(option, set) else option
    yield function.__module__, code.co_firstlineno, _source(code.co_filename)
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
def _source(path: str) -> str:
    return _digest(Path(path).read_bytes())


def _digest(*facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]
