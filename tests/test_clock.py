from types import SimpleNamespace

from numba.core.registry import CPUDispatcher

from sdsim.compiling import clock
from sdsim.compiling.dispatchers import Kernel
from sdsim.experiment.study.replication import _step


def test_a_fits_seconds_leave_out_compiling_even_where_it_nests(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    now = [0.0]
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(clock, "_paused_seconds", 0.0)
    outer = Kernel(lambda: 1)
    inner = Kernel(lambda: 2)  # On its own line, which names its file in the cache.

    def compile_slowly(kernel, signature):
        now[0] += 10
        if kernel is outer:
            inner.compile(())

    def fit(said):
        outer.compile(())
        now[0] += 1
        return {}

    monkeypatch.setattr(CPUDispatcher, "compile", compile_slowly)
    record = _step("own", 0, fit, aloud=False)
    assert (record.status, record.seconds, now[0]) == ("ok", 1, 21)
