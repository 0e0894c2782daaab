"""The kernels' cache: shared safely, never stale, and never the cause of an error."""

import errno
import importlib
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from sdsim import activity, compiled
from sdsim.compiling import cache, clock, parallel
from sdsim.experiment.study.replication import _step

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
        cache._source_digest.cache_clear()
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


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


def zero_a_page(content):
    start = content.index(b"ELF") if b"ELF" in content else 500
    return content[:start] + bytes(4096) + content[start + 4096 :]


@pytest.mark.parametrize("damage", [flip_a_bit, zero_a_page, lambda content: b""])
def test_a_damaged_file_is_never_loaded_and_is_replaced(fresh, tmp_path, monkeypatch, damage):
    fresh()(3)
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(damage(file.read_bytes()))
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_rebuild", lambda *_: pytest.fail("it was loaded"))
        assert fresh()(3) == 7
    mended = fresh()
    assert mended(3) == 7 and mended.stats.cache_hits


def test_a_whole_file_under_another_name_is_not_loaded(fresh):
    triple = fresh(scale=3)
    triple(3)
    double = fresh()
    theirs, ours = (each._cache.path((numba.int64,)) for each in (triple, double))
    theirs.replace(ours)
    assert double(3) == 7


def test_a_kernel_takes_no_option_from_the_caller_that_compiles_it(fresh):
    @compiled.kernel
    def in_order(big, small):
        return (big + small) - big

    @compiled.kernel
    def allocating(count):
        return len(np.zeros(count))

    @compiled.summing_kernel
    def caller(big, small):
        return in_order(big, small), allocating(2)

    assert caller(1e20, 1.0) == (0, 2)
    assert in_order(1e20, 1.0) == 0  # Reordered, it would be 1.


def test_a_kernel_holds_its_callees_so_the_order_of_loading_cannot_change_its_result(fresh):
    from sdsim.fitting.indices import pair_sums

    weigh = compiled.summing_kernel(pair_sums._weigh.py_func)  # too long to be inlined unasked
    caller = compiled.kernel(
        lambda i, m, v: (
            weigh(i, m, m, v, 0, 1, v, v, v, v[:0]) + weigh(i, m, m, v, 1, 2, v, v, v, v)
        )
    )
    caller(np.arange(2), np.ones((3, 2)), np.ones(2))
    (code,) = caller.inspect_llvm().values()
    assert not [line for line in code.splitlines() if " call " in line and "6_weigh" in line]


def without(name):
    return lambda patch: patch.delattr(name)


def without_private_options(patch):
    patch.setattr("numba.core.cpu.CPUTargetOptions", object)


def with_other_arguments(patch):
    for name in ("load_overload", "save_overload"):
        usual = getattr(cache._KernelCache, name)
        patch.setattr(cache._KernelCache, name, lambda *given, usual=usual: usual(*given, "more"))


@pytest.mark.parametrize(
    "change",
    [
        without("numba.core.caching.NullCache"),
        without("numba.core.compiler.CompileResult._rebuild"),
        without("numba.core.compiler.CompileResult._reduce"),
        without("numba.core.codegen.CPUCodegen.magic_tuple"),
        without("numba.core.runtime.rtsys"),
        without("numba.core.serialize.dumps"),
        without_private_options,
        with_other_arguments,
    ],
)
def test_a_numba_with_other_private_names_only_costs_a_compilation(fresh, monkeypatch, change):
    assert compiled.kernel(lambda: 1)() == 1  # numba has now made its own imports.
    change(monkeypatch)
    assert fresh()(3) == fresh()(3) == 7
    assert compiled.leaf_kernel(lambda x: x + 1)(1) == 2
    assert not parallel.someone_is_compiling()


def test_a_kernel_that_cannot_compile_frees_its_lock(fresh):
    with pytest.raises(numba.TypingError):
        fresh()("text")
    assert not parallel.someone_is_compiling()


def test_compiling_is_announced_and_loading_is_not(fresh, monkeypatch):
    begun, usual = [], activity.Activity
    monkeypatch.setattr(activity, "Activity", lambda *how: begun.append(how[0]) or usual(*how))
    fresh()(3)
    assert set(begun) == {"Compiling kernels not yet in the cache"}
    begun.clear()
    fresh()(3)
    assert not begun


def test_a_fits_seconds_leave_out_compiling_even_where_it_nests(fresh, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(clock, "_paused_seconds", 0.0)

    def write_slowly(path, code):
        now[0] += 10

    def fit(said):
        fresh()(3)
        now[0] += 1
        return {}

    monkeypatch.setattr(cache, "_write", write_slowly)
    record = _step("own", 0, fit, verbose=False)
    assert (record.status, record.seconds, now[0]) == ("ok", 1, 21)


def test_a_fit_without_the_compiler_is_refused_in_words(fixtures):
    program = "from sdsim.cli.main import program; program()"
    flags = "--target T --sources A,B,C --covariates skill,male --new-policy 12"
    table = fixtures / "reference_sample.csv"
    ended = subprocess.run(
        [sys.executable, "-c", program, "estimate", table, *flags.split()],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 2
    assert ended.stderr.splitlines()[-1].startswith("Error: NUMBA_DISABLE_JIT is set")
    assert "Traceback" not in ended.stderr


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
    with parallel.compiling_ahead(lambda: [int], helpers=1, rehearse_while_waiting=False):
        assert fresh()(3) == 7


def test_a_helper_compiles_ahead_and_ends_with_the_call(fresh, tmp_path):
    answer = fresh()
    work = [partial(int, "a rehearsal that fails")]
    work.append(partial(exec, "import cached_caller; cached_caller.answer(0.25)", {}))
    endless = [partial(exec, "import time; time.sleep(600)", {})]
    with parallel.compiling_ahead(lambda: work, helpers=1, rehearse_while_waiting=False):
        assert answer(3) == 7
        (helper,) = parallel._plans[0]._helpers
        assert helper.wait(120) == 0
        assert answer(0.25) == 1.5 and len(answer.stats.cache_hits) == 1
    answer = fresh(scale=3)
    with pytest.raises(KeyboardInterrupt), parallel.compiling_ahead(lambda: endless, 4, False):
        answer(3)
        (helper,) = parallel._plans[0]._helpers
        raise KeyboardInterrupt
    assert helper.poll() is not None


@contextmanager
def lock_of_another_process(path):
    lock = parallel.cache_folder() / "locks" / f"{path.parent.name}-{path.name}"
    lock.parent.mkdir(parents=True, exist_ok=True)
    with lock.open("a+b") as file:
        assert parallel._try_lock(file, exclusive=True)
        yield


def test_a_worker_rehearses_while_another_has_the_lock_and_then_loads_its_work(fresh):
    answer, done = fresh(), []
    path = answer._cache.path((numba.int64,))
    fresh()(3)
    code = path.read_bytes()
    path.unlink()
    with ExitStack() as other:
        other.enter_context(lock_of_another_process(path))
        assert parallel.someone_is_compiling()
        work = [partial(path.write_bytes, code), other.close, partial(done.append, "too much")]
        with parallel.compiling_ahead(lambda: work, helpers=0, rehearse_while_waiting=True):
            assert answer(3) == 7
    assert answer.stats.cache_hits and not done and not parallel.someone_is_compiling()


def test_a_lock_that_is_never_freed_only_costs_a_wait(fresh, monkeypatch):
    monkeypatch.setattr(parallel, "_LONGEST_WAIT", 0.1)
    answer = fresh()
    path = answer._cache.path((numba.int64,))
    with lock_of_another_process(path):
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


def test_after_one_is_killed_with_the_lock_two_processes_compile_a_kernel_once(fresh, tmp_path):
    def start(dies_at=""):
        command = [sys.executable, "-c", COMPILE, dies_at]
        path = os.pathsep.join([str(tmp_path), str(Path(compiled.__file__).parents[1])])
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": path}
        )

    fresh()
    with start(dies_at="scaled") as killed:
        assert killed.wait() == -9
    assert list(tmp_path.rglob("locks/*")) and not parallel.someone_is_compiling()
    with start() as one, start() as other:
        assert int(one.communicate()[0]) + int(other.communicate()[0]) == 1


REHEARSE = """
import gc, pickle
import numpy as np
from numba.core.registry import CPUDispatcher
from dgps.minimum_wage import MinimumWage
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.rehearsals import rehearsals
from sdsim.estimators.synthetic import Synthetic

def loaded():
    kernels = [k for k in gc.get_objects() if issubclass(type(k), CPUDispatcher)]
    kernels = [k for k in kernels if k.py_func.__module__.startswith("sdsim.")]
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
