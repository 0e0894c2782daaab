"""The kernels' cache: shared safely, never stale, and never the cause of an error."""

import errno
import importlib
import sys
from pathlib import Path

import pytest
from numba.core.codegen import JITCPUCodegen

from sdsim import compiled

CALLER = """
from sdsim.compiled import kernel
from cached_callee import scaled
from cached_constants import SHIFT

@kernel
def answer(x):
    return scaled(x) + SHIFT
"""
CALLEE = """
from sdsim.compiled import kernel

@kernel
def scaled(x):
    return {} * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel as a new process would have it."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def fresh(scale=2, shift=1):
        sources = {"caller": CALLER, "callee": CALLEE.format(scale), "constants": f"SHIFT={shift}"}
        for name, source in sources.items():
            (tmp_path / f"cached_{name}.py").write_text(source)
            sys.modules.pop(f"cached_{name}", None)
        compiled._source.cache_clear()
        importlib.invalidate_caches()
        return importlib.import_module("cached_caller").answer

    return fresh


def test_a_kernel_is_loaded_until_a_callee_or_a_constant_changes(fresh):
    first = fresh()
    assert (first(3), first(0.25)) == (7, 1.5)
    second = fresh()
    assert (second(0.25), second(3)) == (1.5, 7)
    assert len(second.stats.cache_hits) == 2 and not second.stats.cache_misses
    assert fresh(scale=3)(3) == 10
    assert fresh(shift=2)(3) == 8


def test_each_kind_of_processor_has_its_own_folder(fresh, tmp_path, monkeypatch):
    fresh()(3)
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda self: ("another", "processor", ""))
    other = fresh()
    assert other(3) == 7 and not other.stats.cache_hits
    assert len({file.parent for file in tmp_path.rglob("*.nbc")}) == 2


def test_a_full_or_damaged_cache_only_costs_a_compilation(fresh, tmp_path, monkeypatch):
    def over_quota(path, content):
        path.touch()
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", over_quota)
        assert fresh()(3) == 7
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    fresh()(3)
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert fresh()(3) == 7
    mended = fresh()
    assert mended(3) == 7 and mended.stats.cache_hits
