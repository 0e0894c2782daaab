"""One study, through a random sequence of faults, kills and top-ups, against a clean run."""

import errno
import os
import signal
import sys

import numpy as np
import pytest
import xarray as xr

import sdsim
from sdsim import InputError
from sdsim.experiment.execution import dispatch
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.store.shards import shard_files
from sdsim.experiment.study.file import load_study
from tests.experiment.helpers import (
    NO_REPORT,
    SDSIM,
    assert_same,
    ending,
    saved,
    toy_file,
    wait_until,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
SEED = int(os.environ.get("SDSIM_ORDEAL_SEED", "0"))

# A design that draws from the global generator, and an estimator with every bad habit.
UNTIDY = """

class Global(Normal):
    def sample(self, rng):
        return np.random.normal(size=self.n)


class Untidy(Mean):
    _calls: int = 0

    def estimate(self, sample, context):
        self._calls += 1
        ordered = context.shared("ordered", lambda: np.sort(sample))
        ordered -= 1
        if sample[1] > 1:
            warnings.warn("a large second value")
        sample -= sample.mean()
        coin = np.random.random()
        np.random.seed(1)
        return {"estimate": ordered[0] + self._calls, "se": None, "truth": coin}
"""
WITHOUT_LOCKS = f"""
import fcntl
def unsupported(*_):
    raise OSError({errno.ENOSYS}, "Function not implemented")
fcntl.flock = unsupported
"""


class Ordeal:
    def __init__(self, folder, run, start, queue, monkeypatch):
        self.folder, self.out, self.weather = folder, folder / "out", folder / "weather"
        self.run, self.start, self.queue, self.monkeypatch = run, start, queue, monkeypatch
        self.rng = np.random.default_rng(SEED)
        self.file = toy_file(folder / "study")
        with self.file.with_name("mine.py").open("a", encoding="utf-8") as code:
            code.write(UNTIDY)
        self.replications, self.sizes = 0, [5]
        self.estimators = [
            f'[estimators.exposed]\nkind="mine.py:Exposed"\nweather="{self.weather}"'
        ]
        self.top_up()

    def top_up(self, replications=0):
        """By enough that some new sample meets the weather."""
        before = self.replications
        self.replications += replications or int(self.rng.integers(1, 4))
        lines = [f"replications = {self.replications}", 'dgp.kind = "mine.py:Global"']
        lines += [f"sweep.n = {self.sizes}", *self.estimators]
        self.file.write_text("\n".join(lines), "utf-8")
        study = load_study(self.file)[0]
        new = range(before, self.replications)
        if not any(study.draw(number, {"n": 5})[0][0] > 1 for number in new):
            self.top_up()

    def new_cell(self):
        self.sizes.insert(0, 8)

    def new_estimator(self):
        self.estimators.insert(0, '[estimators.untidy]\nkind = "mine.py:Untidy"')

    def under(self, weather, status):
        self.weather.write_text(weather, "utf-8")
        limit = 0.5 if status == "timeout" else None
        with self.monkeypatch.context() as patch:
            patch.setattr("sdsim.experiment.execution.supervisor._ATTEMPTS", 1)
            results = self.run(load_study(self.file)[0].replace(time_limit=limit))
        self.weather.unlink()
        assert (results["status"] == status).any()

    def cut(self, how, prelude=""):
        self.top_up(60)
        before = saved(self.out)
        command = *SDSIM[:2], prelude + SDSIM[2], "run", self.file, "--out", self.out
        slowly = {"TOY_PAUSE": "0.1"}
        process = self.start(*command, "--workers", 1, *NO_REPORT, cwd=self.folder, env=slowly)
        wait_until(lambda: saved(self.out) > before)
        process.send_signal(how)
        ending(process)
        assert (open_results(self.out)["status"] == "pending").any()

    def requeued_without_locks(self):
        self.cut(signal.SIGKILL, WITHOUT_LOCKS)
        with self.monkeypatch.context() as patch:
            patch.setattr("fcntl.flock", None)
            exec(WITHOUT_LOCKS, {})
            self.run(self.file)

    def damaged_file(self):
        self.run(self.file)
        self.rng.choice(shard_files(self.out / "store")).write_bytes(b"PAR1")

    def another_python(self):
        with self.monkeypatch.context() as patch, pytest.raises(InputError, match="has Python"):
            patch.setattr(dispatch, "_PYTHON", (3, 99))
            self.run(self.file)

    def edited_code(self):
        self.run(self.file)
        code = self.file.with_name("mine.py")
        source = code.read_text("utf-8")
        code.write_text(source.replace("np.random.normal", "np.random.laplace"), "utf-8")
        with pytest.raises(InputError, match="has changed"):
            self.run(self.file)
        self.run(self.file, "edited", replications=1)
        code.write_text(source, "utf-8")

    def bad_queue(self):
        study = load_study(self.file)[0].replace(cluster=self.queue.table())
        self.queue.plan("refuse")
        with pytest.raises(InputError, match="refused"):
            sdsim.run(study, self.out, report=False)
        self.queue.plan("die", "refuse", "run")
        sdsim.run(study, self.out, report=False)
        assert self.queue.submitted == 3


def test_a_study_survives_any_sequence_of_faults(run, start, queue, tmp_path, monkeypatch):
    ordeal = Ordeal(tmp_path, run, start, queue, monkeypatch)
    weathers = dict.fromkeys(["quota", "module", "memory", "killed"], "machine")
    weathers |= {"error": "error", "crash": "crash", "hang": "timeout"}
    events = [lambda pair=pair: ordeal.under(*pair) for pair in weathers.items()]
    events += [
        lambda: ordeal.cut(signal.SIGTERM),
        ordeal.requeued_without_locks,
        ordeal.damaged_file,
        ordeal.another_python,
        ordeal.edited_code,
        ordeal.bad_queue,
        ordeal.new_cell,
        ordeal.new_estimator,
    ]
    for event in ordeal.rng.permutation(events):
        event()
        ordeal.top_up()
    clean = run(ordeal.file, "clean")
    assert (clean["status"] == "ok").all() and (clean["warnings"] != "").any()
    assert set(run(ordeal.file)["status"].values.flat) <= {"ok", "error", "crash"}
    assert_same(run(ordeal.file, retry=True), clean)
    assert_same(open_results(tmp_path / "out"), clean)
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), clean)
