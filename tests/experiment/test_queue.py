"""What a queue can do to a run, on a mock of SLURM."""

import signal
import time
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from typer.testing import CliRunner

import sdsim
from sdsim import InputError
from sdsim.cli.main import app
from sdsim.experiment.execution import jobs, lifetimes
from sdsim.experiment.execution.clusters import queue_cluster
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.study.cluster import Cluster
from tests.experiment.helpers import SDSIM, assert_same, ending, toy_file, toy_study, wait_until
from tests.experiment.toys import Mean

TABLE = """
[cluster]
queue = "slurm"
host = "127.0.0.1"
workers = 3
job = {cores = 1, memory = "1GB"}
"""
JOB = {"cores": 1, "memory": "1GB"}


def test_a_refused_job_stops_the_run_with_the_queues_message(queue, tmp_path):
    queue.plan("refuse")
    with pytest.raises(InputError, match=r"refused the job: .*invalid partition"):
        sdsim.run(toy_study(cluster=queue.table(3)), tmp_path / "out")
    assert queue.submitted == 1


def test_jobs_that_all_die_before_connecting_stop_the_run_with_a_log(queue, tmp_path):
    queue.plan("die")
    with pytest.raises(InputError, match=r"(?s)3 jobs in a row ended .*python: command not found"):
        sdsim.run(toy_study(cluster=queue.table()), tmp_path / "out")


def test_a_refused_or_dead_job_is_reported_and_replaced(queue, run, tmp_path, capsys):
    queue.plan("wait", "refuse", "die", "run")
    results = sdsim.run(toy_study(cluster=queue.table(2)), tmp_path / "far", report=False)
    assert_same(results, run(toy_study()))
    said = capsys.readouterr().err
    assert "will be tried again: sbatch: error" in said and "Job 3 ended before" in said
    assert queue.submitted == 4 and not queue.jobs


def test_a_replication_that_outlasts_every_worker_stops_the_run(queue, tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_PAUSE", "600")
    table = queue.table(flags=["--lifetime", "3s"])
    with pytest.raises(InputError, match=r"Replication 0 has outlasted .* Raise the wall time"):
        sdsim.run(toy_study(sweep={}, replications=1, cluster=table), tmp_path / "out")
    assert not queue.jobs


def test_workers_with_no_set_lifetime_are_given_up_on_too(monkeypatch):
    workload = Workload(toy_study(estimators={"mean": Mean()}), {})
    workload.assign(np.ones((2, 1, 20), bool), np.zeros(2, bool))
    batch, clock = workload.next_batch(1)[1], iter(range(0, 10**9, 10**6))
    overruns = lifetimes.Overruns(None, workload.run)
    worker = SimpleNamespace(lifetime=None, log_event=lambda _, said: overruns._on_event((0, said)))
    monkeypatch.setattr(
        lifetimes, "time", SimpleNamespace(time=time.time, monotonic=clock.__next__)
    )
    for _ in range(5):  # by the fourth death, Dask has given up on a batch that kills workers
        overruns.check(batch, "")
        lifetimes.Stopwatch(worker, batch).look()
    with pytest.raises(InputError, match="outlasted 4 workers"):
        overruns.check(batch, "")


def test_a_shard_submits_no_jobs(queue, tmp_path, monkeypatch):
    queue.plan("refuse")
    monkeypatch.chdir(tmp_path)
    file = toy_file(tmp_path / "study", replications=2, rest=TABLE)
    words = ["run", str(file), "--workers", "1", "--shard", "1/2"]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    assert (sdsim.run(file, shard=(2, 2), workers=1)["status"] == "ok").sum() == 2
    assert queue.submitted == 0


def test_sigterm_leaves_no_job_behind(queue, start, tmp_path):
    queue.plan("wait")
    process = start(*SDSIM, "run", toy_file(tmp_path / "study", rest=TABLE), cwd=tmp_path)
    wait_until(lambda: len(queue.jobs) == 3)
    process.send_signal(signal.SIGTERM)
    status, errors = ending(process)
    assert status == 143 and "again to resume" in errors and not queue.jobs


def test_the_sites_scheduler_options_count_unless_the_study_has_its_own():
    site = {"host": "127.0.0.2", "idle-timeout": "77s"}
    with dask.config.set({"jobqueue.slurm.scheduler-options": site}):
        for host in (None, "127.0.0.1"):
            with queue_cluster(Cluster(queue="slurm", host=host, job=JOB)) as cluster:
                assert cluster.scheduler.idle_timeout == 77
                assert cluster.scheduler.ip == (host or "127.0.0.2")


def test_a_certificate_may_hold_its_own_key(certificate, tmp_path):
    both = tmp_path / "both.pem"
    both.write_bytes(b"".join(file.read_bytes() for file in certificate))
    stated = Cluster(queue="slurm", host="127.0.0.1", job=JOB, tls={"ca_file": both, "cert": both})
    with queue_cluster(stated, stated.tls.security()) as cluster:
        assert f"--tls-key {both}" in cluster.job_script()


def test_pbs_jobs_are_read_from_qstat(monkeypatch):
    listing = """Job id   Name         User  Time Use S Queue
-------- ------------ ----- -------- - -----
11.head  dask-worker  ann   00:00:03 R workq
12.head  dask-worker  ann          0 Q workq
13.head  dask-worker  ann   00:00:01 C workq
"""
    monkeypatch.setattr(jobs, "_call", {"qstat": listing}.get)
    with queue_cluster(Cluster(queue="pbs", host="127.0.0.1", job=JOB)) as cluster:
        assert jobs.Jobs(cluster, "pbs", 1)._listed(1000, [0]) == {"11", "12"}
