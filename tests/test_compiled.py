"""The kernels' cache: shared safely, never stale, and never the cause of an error."""

import errno
import importlib
import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from sdsim import compiled
from sdsim.compiling import ahead, cache, turns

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


@pytest.fixture(params=["linked", "whole, as on a later numba"])
def fresh(request, tmp_path, monkeypatch):
    """The kernel as a new process would have it."""
    if request.param != "linked":
        monkeypatch.setattr(compiled, "_NEWEST_FOR_LINKING", (0, 0))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def fresh(scale=2, shift=1):
        sources = {"caller": CALLER, "callee": CALLEE.format(scale), "constants": f"SHIFT={shift}"}
        for name, source in sources.items():
            (tmp_path / f"cached_{name}.py").write_text(source)
            sys.modules.pop(f"cached_{name}", None)
        cache._source.cache_clear()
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


def test_a_callee_can_be_called_from_python_and_from_a_users_own_numba(fresh):
    def ranks(x):
        if not len(x):
            raise ValueError("empty")
        found = np.zeros(len(x))
        for k in range(len(x)):
            found[k] = (x < x[k]).sum()
        return found

    x, fast = np.array([3.0, 1.0, 2.0]), compiled.kernel(ranks)
    assert numba.njit(lambda x: fast(x) + np.zeros(len(x)))(x).tolist() == ranks(x).tolist()
    assert fast(x).tolist() == [2, 0, 1]
    with pytest.raises(ValueError, match="empty"):
        fast(x[:0])
    assert fresh()(3) == 7 and sys.modules["cached_callee"].scaled(3) == 6


def test_a_cache_that_cannot_be_made_starts_no_helper(fresh, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a helper started"))
    with ahead.compiling_ahead(lambda: [int], helpers=1, among_workers=False):
        assert fresh()(3) == 7


@pytest.mark.parametrize("fresh", ["linked"], indirect=True)
def test_a_helper_compiles_ahead_and_ends_with_the_call(fresh, tmp_path):
    answer = fresh()
    work = [partial(int, "a rehearsal that fails")]
    work.append(partial(exec, "import cached_caller; cached_caller.answer(0.25)", {}))
    endless = [partial(exec, "import time; time.sleep(600)", {})]
    with ahead.compiling_ahead(lambda: work, helpers=1, among_workers=False):
        assert answer(3) == 7
        (helper,) = ahead._plans[0]._helpers
        assert helper.wait(120) == 0
        assert answer(0.25) == 1.5 and len(answer.stats.cache_hits) == 1
    answer = fresh(scale=3)
    with pytest.raises(KeyboardInterrupt), ahead.compiling_ahead(lambda: endless, 4, False):
        answer(3)
        (helper,) = ahead._plans[0]._helpers
        raise KeyboardInterrupt
    assert helper.poll() is not None


def test_a_worker_rehearses_while_another_has_the_turn_and_then_loads_its_work(fresh):
    answer, done = fresh(), []
    path = answer._cache.path((numba.int64,), answer.targetctx.codegen())
    fresh()(3)
    code = path.read_bytes()
    path.unlink()
    with ExitStack() as other:
        other.enter_context(turns.turn(f"{path.parent.name}-{path.name}", bool))
        assert turns.someone_is_compiling()
        work = [partial(path.write_bytes, code), other.close, partial(done.append, "too much")]
        with ahead.compiling_ahead(lambda: work, helpers=0, among_workers=True):
            assert answer(3) == 7
    assert answer.stats.cache_hits and not done and not turns.someone_is_compiling()


def test_a_turn_that_never_ends_only_costs_a_wait(fresh, monkeypatch):
    monkeypatch.setattr(turns, "_LONGEST_WAIT", 0.1)
    answer = fresh()
    path = answer._cache.path((numba.int64,), answer.targetctx.codegen())
    with turns.turn(f"{path.parent.name}-{path.name}", bool):
        assert answer(3) == 7


COMPILE = """
import os, sys
from numba.core import event

class Dying(event.Listener):
    def on_start(self, started):
        if started.data["dispatcher"].__name__ == sys.argv[1]:
            os.kill(os.getpid(), 9)
    def on_end(self, ended):
        pass

import cached_caller
event.register("numba:compile", Dying())
assert cached_caller.answer(3) == 7
print(len(cached_caller.answer.stats.cache_misses))
"""


@pytest.mark.parametrize("fresh", ["linked"], indirect=True)
def test_after_one_is_killed_in_its_turn_two_processes_compile_a_kernel_once(fresh, tmp_path):
    def start(dies_at=""):
        command = [sys.executable, "-c", COMPILE, dies_at]
        path = os.pathsep.join([str(tmp_path), str(Path(compiled.__file__).parents[1])])
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": path}
        )

    fresh()
    with start(dies_at="scaled") as killed:
        assert killed.wait() == -9
    assert list(tmp_path.rglob("turns/*")) and not turns.someone_is_compiling()
    with start() as one, start() as other:
        assert int(one.communicate()[0]) + int(other.communicate()[0]) == 1


REHEARSE = """
import gc, pickle
import numpy as np
from dgps.minimum_wage import MinimumWage
from sdsim.compiling.dispatchers import Kernel
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.rehearsals import rehearsals
from sdsim.estimators.synthetic import Synthetic

def loaded():
    kernels = [k for k in gc.get_objects() if issubclass(type(k), Kernel)]
    return {(k.__name__, s) for k in kernels for s in k.signatures}

sample = MinimumWage().sample(np.random.default_rng(0))
fits = Synthetic(bootstrap=0), Synthetic(), Synthetic(), Efficient()
for estimator, design in zip(fits, (None, None, MinimumWage(), MinimumWage())):
    estimator.estimate(sample, Context(np.random.SeedSequence(0), design))
    needed = loaded()
    for rehearsal in pickle.loads(pickle.dumps(rehearsals(estimator, design is not None))):
        rehearsal()
    assert loaded() == needed, loaded() - needed
"""


def test_the_rehearsals_run_and_compile_just_what_a_fit_does():
    subprocess.run([sys.executable, "-c", REHEARSE], check=True)
