"""The decorator of compiled kernels, with a disk cache that is safe to share and never stale."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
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
    options |= {"nogil": True, "error_model": "numpy"}
    root = _cache_root()
    if root is None:
        return cast(Function, numba.njit(**options)(function))
    # numba watches only the kernel's own file, so the folder's name stands for its callees' files.
    digest = hashlib.sha256()
    for path in sorted(_source_files(function) | {__file__}):
        digest.update(_contents(path))
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(root / digest.hexdigest()[:16])
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    finally:
        config.CACHE_DIR = users_folder


def _source_files(function: Callable[..., Any]) -> set[str]:
    """The files of a kernel and of all it calls. Callees must be defined above their callers."""
    files = {function.__code__.co_filename}
    for name in function.__code__.co_names:
        if callee := getattr(function.__globals__.get(name), "py_func", None):
            files |= _source_files(callee)
    return files


@cache
def _contents(path: str) -> bytes:
    return Path(path).read_bytes()


@cache
def _cache_root() -> Path | None:
    """A writable folder for compiled code, or None: then each process compiles for itself."""
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("sdsim")) / "kernels"
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return root if os.access(root, os.W_OK) else None
