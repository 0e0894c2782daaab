"""`dask scheduler` and `dask worker` as real processes, which cannot see the study's folder."""

import json
import shutil
import subprocess
import sys

import pytest
import xarray as xr
from distributed import Client

import sdsim
from sdsim import InputError
from sdsim.experiment.execution.clusters import queue_cluster
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.file import load_study
from tests.experiment.helpers import (
    NO_REPORT,
    SDSIM,
    assert_same,
    ending,
    faulty,
    saved,
    toy_file,
    wait_until,
)

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Remote:
    def __init__(self, start, folder, *flags, env=None):
        self.start, self.folder, self._flags = start, folder, [*LOOPBACK, *flags]
        folder.mkdir()
        card = folder / "scheduler.json"
        self.scheduler = self._dask("scheduler", "--port", 0, "--scheduler-file", card, env=env)
        wait_until(lambda: card.exists() and card.read_text("utf-8").strip().endswith("}"))
        self.address = json.loads(card.read_text("utf-8"))["address"]

    def worker(self, *flags, **env):
        return self._dask("worker", self.address, "--nthreads", 1, *flags, env=env)

    def run(self, file, out, **settings):
        cluster = Cluster(scheduler=self.address, **settings)
        return sdsim.run(load_study(file)[0].replace(cluster=cluster), out, report=False)

    def _dask(self, *words, env):
        options = {"cwd": self.folder, "env": env, "stderr": subprocess.DEVNULL}
        return self.start(*DASK, *words, *self._flags, **options)


@pytest.fixture(scope="module")
def shared_remote(start_shared, tmp_path_factory):
    return Remote(start_shared, tmp_path_factory.mktemp("shared") / "remote")


@pytest.fixture
def remote(shared_remote, start):
    """A scheduler that outlives the test, with workers that do not."""
    shared_remote.start = start
    with Client(shared_remote.address, set_as_default=False) as client:
        wait_until(lambda: not client.nthreads())
    return shared_remote


def test_a_killed_workers_batch_is_retried(start, remote, run, tmp_path):
    file, log = toy_file(tmp_path / "study"), tmp_path / "log"
    doomed = remote.worker("--no-nanny", TOY_PAUSE="60", TOY_LOG=str(log))
    command = *SDSIM, "run", file, "--out", "far", "--scheduler", remote.address, *NO_REPORT
    process = start(*command, cwd=tmp_path)
    wait_until(log.exists)
    doomed.kill()
    remote.worker("--no-nanny")
    assert ending(process)[0] == 0
    assert_same(xr.load_dataset(tmp_path / "far" / "results.nc"), run(file))


def test_a_run_goes_on_after_a_lost_scheduler(start, run, tmp_path):
    remote = Remote(start, tmp_path / "remote")
    file = toy_file(tmp_path / "study", replications=800)
    remote.worker("--no-nanny", TOY_PAUSE="0.05")
    command = *SDSIM, "run", file, "--out", "out", "--scheduler", remote.address, "--wait", 20
    process = start(*command, cwd=tmp_path)
    wait_until(lambda: saved(tmp_path / "out"))
    remote.scheduler.kill()
    status, errors = ending(process)
    assert status == 2 and "connection to the scheduler is lost" in errors
    assert_same(run(file), run(file, "clean"))
    with pytest.raises(InputError, match="Cannot reach the scheduler"):
        remote.run(file, tmp_path / "again", wait=0.5)


def test_a_replication_that_kills_its_worker_is_isolated(start, run, tmp_path):
    strict = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    remote = Remote(start, tmp_path / "remote", env=strict)
    file = toy_file(tmp_path / "study", replications=3, estimator='fault = "kill-worker"')
    remote.worker()
    results, struck = remote.run(file, tmp_path / "far"), faulty(load_study(file)[0])
    assert struck.any()
    assert ((results["status"] == "machine").values[:, 0] == struck).all()
    clean = run(toy_file(tmp_path / "sound", replications=3))
    assert results["estimate"].equals(clean["estimate"].where(~struck[:, None]))


def test_missing_workers_packages_and_versions_are_reported(remote, tmp_path, capsys):
    file = toy_file(tmp_path / "study")
    with pytest.raises(InputError, match="has had no worker for 1 s"):
        remote.run(file, tmp_path / "out", wait=1)

    packages = tmp_path / "packages"
    (packages / "cvxpy-0.0.1.dist-info").mkdir(parents=True)
    metadata = "Metadata-Version: 2.1\nName: cvxpy\nVersion: 0.0.1\n"
    (packages / "cvxpy-0.0.1.dist-info" / "METADATA").write_text(metadata, "utf-8")
    (packages / "openpyxl.py").write_text("raise ImportError('no openpyxl here')", "utf-8")
    remote.worker("--no-nanny", PYTHONPATH=str(packages))
    remote.run(file, tmp_path / "out")
    assert "a worker has cvxpy 0.0.1 in place of" in capsys.readouterr().err
    runs = json.loads(open_results(tmp_path / "out").attrs["runs"])
    assert runs[-1]["worker_versions"][0]["cvxpy"] == "0.0.1"

    code = file.with_name("mine.py")
    needy = code.read_text("utf-8").replace("return x\n", "return openpyxl and x\n")
    code.write_text(needy + "\nimport openpyxl\n", "utf-8")
    with pytest.raises(InputError, match=r"A worker cannot load .*no openpyxl here"):
        remote.run(file, tmp_path / "needy")


def test_tls_passes_through(start, run, certificate, tmp_path):
    cert, key = certificate
    flags = "--protocol", "tls", "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key
    remote, file = Remote(start, tmp_path / "remote", *flags), toy_file(tmp_path / "study")
    remote.worker("--no-nanny")
    assert remote.address.startswith("tls://")
    with pytest.raises(InputError, match="certificates"):
        remote.run(file, tmp_path / "far", wait=1)
    tls = {"ca_file": cert, "cert": cert, "key": key}
    assert_same(remote.run(file, tmp_path / "far", tls=tls), run(file))


@pytest.mark.parametrize(
    ("queue", "line"), [("slurm", "#SBATCH -t 01:00:00"), ("pbs", "#PBS -l walltime=01:00:00")]
)
def test_a_queues_workers_retire_before_the_wall_time(queue, line):
    job = {"cores": 4, "memory": "4GB", "walltime": "01:00:00"}
    with queue_cluster(Cluster(queue=queue, host="127.0.0.1", job=job)) as cluster:
        script = cluster.job_script()
    for part in (line, "tcp://127.0.0.1:", "--nthreads 4", "--lifetime 3060s", "stagger 180s"):
        assert part in script


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Set cluster.host"),
        ({"host": "127.0.0.1", "job": {"walltime": "soon"}}, "HH:MM:SS"),
        ({"host": "127.0.0.1"}, "cores"),
    ],
)
def test_an_incomplete_queue_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        queue_cluster(Cluster(queue="slurm", **settings))


@pytest.mark.skipif(bool(shutil.which("qsub")), reason="would submit a job")
def test_a_machine_without_the_queue_is_refused(tmp_path):
    rest = '[cluster]\nqueue = "pbs"\nhost = "127.0.0.1"\njob = {cores = 1, memory = "1GB"}'
    with pytest.raises(InputError, match="qsub"):
        sdsim.run(toy_file(tmp_path, rest=rest), tmp_path / "out")
