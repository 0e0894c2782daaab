"""A fault of the machine is not the method's, and the next run makes it good."""

import errno
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import sdsim
from sdsim import InputError
from sdsim.analysis.report import run_table
from sdsim.experiment.execution.processes import child_environment
from sdsim.experiment.store import locks
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.study.outputs import status_after
from tests.experiment.helpers import assert_same, faulty, is_gone, toy_study, wait_until
from tests.experiment.toys import Exposed, Mean


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("quota", "Disk quota exceeded"), ("module", "No module named"), ("killed", "SIGKILL")],
)
def test_the_next_run_computes_what_the_machine_stopped(run, tmp_path, capsys, fault, reason):
    weather = tmp_path / "weather"
    study = toy_study(estimators={"mean": Exposed(weather=str(weather))}, replications=3)
    weather.write_text(fault, "utf-8")
    first, struck = run(study), faulty(study)
    assert ((first["status"] == "machine").values[:, 0] == struck).all() and struck.any()
    assert f"of memory, stopped {struck.sum()} fits" in capsys.readouterr().err
    summary, table = sdsim.performance(first), " ".join(run_table(first).split())
    assert (summary["failures"].sum(), summary["pending"].sum()) == (0, struck.sum())
    assert f"lack of memory: {struck.sum()}" in table and reason in table
    weather.unlink()
    second = run(study)
    assert (second["seconds"] == first["seconds"]).sum() == (~struck).sum()
    assert_same(second, run(study, "clean"))


def test_a_fault_is_known_behind_another_error():
    wrapped = RuntimeError("the fit failed")
    assert status_after(wrapped) == "error"
    wrapped.__cause__ = MemoryError()
    assert status_after(wrapped) == "machine"


def test_any_failure_is_run_again_on_request(run, tmp_path):
    weather = tmp_path / "weather"
    study = toy_study(estimators={"mean": Exposed(weather=str(weather))})
    weather.write_text("error", "utf-8")
    failed = run(study)
    weather.unlink()
    assert_same(run(study), failed)
    assert (run(study, replications=5, retry=True)["status"] == "ok").all()
    assert (run(study)["status"] == "error").sum() == faulty(study)[:, 5:].sum() > 0
    assert_same(run(study, retry=True), run(study, "clean"))
    assert_same(open_results(tmp_path / "out"), run(study, "clean"))


def test_a_search_runs_its_failures_again_on_request(local_client, tmp_path, no_figures):
    weather = tmp_path / "weather"
    study = toy_study(sweep={}, estimators={"mean": Exposed(weather=str(weather))})
    plan = {"choices": {"n": [5, 8]}, "budget": 80, "finalists": 1, "progress": False}
    weather.write_text("error", "utf-8")
    assert sdsim.stress(study, tmp_path, local_client, **plan).searched["failures"].any()
    weather.unlink()
    found = sdsim.stress(study, tmp_path, local_client, retry=True, **plan)
    assert not found.searched["failures"].any() and not found.worst["failures"].any()


class Greedy(Mean):
    def estimate(self, sample, context):
        held = b"x" * 200_000_000
        time.sleep(600)
        return {"estimate": len(held)}


def test_children_are_held_to_their_workers_memory_limit(run, local_client, monkeypatch):
    (worker,) = local_client.cluster.workers.values()
    monkeypatch.setattr(worker.memory_manager, "memory_limit", 150_000_000)
    monkeypatch.setattr("sdsim.experiment.execution.supervisor._ATTEMPTS", 1)
    results = run(toy_study(sweep={}, estimators={"a": Greedy()}, replications=1))
    assert results["status"] == "machine" and "memory limit of 143" in results["reason"].item()


class Parent(Mean):
    log: str
    ending: str

    def estimate(self, sample, context):
        started = [subprocess.Popen(["sleep", "600"], start_new_session=self.ending == "hang").pid]
        if fork := os.fork():  # it holds the pipe to the worker open
            with Path(self.log).open("a") as file:
                print(*started, fork, file=file)
            if self.ending == "crash":
                os._exit(3)
        time.sleep(600)


@pytest.mark.parametrize(("ending", "status"), [("hang", "timeout"), ("crash", "crash")])
def test_an_estimators_own_processes_end_with_it(run, tmp_path, monkeypatch, ending, status):
    monkeypatch.setattr("sdsim.experiment.execution.supervisor._ATTEMPTS", 1)
    estimators = {"a": Parent(log=str(tmp_path / "log"), ending=ending)}
    limit = 2 if ending == "hang" else None
    results = run(toy_study(sweep={}, estimators=estimators, replications=1, time_limit=limit))
    assert results["status"] == status
    pids = list(map(int, (tmp_path / "log").read_text().split()))
    wait_until(lambda: all(map(is_gone, pids)))


def test_children_do_not_inherit_the_nannys_trimming_of_memory(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    assert "MALLOC_TRIM_THRESHOLD_" not in child_environment()
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "1000000000")
    assert child_environment()["MALLOC_TRIM_THRESHOLD_"] == "1000000000"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_file_locks_only_a_living_run_holds_a_folder(run, tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_BEATS", 0.01)
    marker = tmp_path / "out" / "store" / "lock.holder"
    run(toy_study(replications=1))
    with locks.locked(marker.with_name("lock")):
        monkeypatch.setattr(locks, "_BEATS_TO_MISS", 10_000)
        with pytest.raises(InputError, match="Another run is writing"):
            run(toy_study())
        with monkeypatch.context() as patch, pytest.raises(InputError, match="Another run"):
            patch.setattr(locks.platform, "node", lambda: "another node")
            run(toy_study())
    monkeypatch.setattr(locks, "_BEATS_TO_MISS", 3)
    dead = subprocess.Popen([sys.executable, "-S", "-c", ""])
    dead.wait()
    here, born = locks.platform.node(), psutil.Process().create_time()
    for left in ([here, dead.pid, born], [here, os.getpid(), 0], ["another node", 1, 0], []):
        marker.write_text(json.dumps([*left, 0]))
        assert (run(toy_study(replications=2))["status"] == "ok").all()
        assert not marker.exists()
