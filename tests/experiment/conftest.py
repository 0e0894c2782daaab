import os
import shutil
import subprocess
from contextlib import suppress

import psutil
import pytest

import sdsim
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.study.cluster import Cluster
from tests.experiment.mock_queue import MockQueue


@pytest.fixture(scope="session")
def local_client():
    with connect(Cluster(workers=2)) as client:
        yield client


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of a report's time, and have tests of their own."""
    monkeypatch.setattr("sdsim.analysis.report.pictures", lambda *_: [])


@pytest.fixture
def run(local_client, tmp_path):
    """`sdsim.run` on a shared cluster, into a folder under the test's own."""

    def run(study, out="out", **options):
        options = {"report": False, "progress": False} | options
        return sdsim.run(study, tmp_path / out, local_client, **options)

    return run


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """A mock of SLURM, found before any real one, on which no wait is long."""
    queue = MockQueue(tmp_path / "queue")
    monkeypatch.setenv("PATH", str(queue.folder), prepend=os.pathsep)
    monkeypatch.setattr("sdsim.experiment.execution.jobs._SHORTEST_WAIT", 0.05)
    monkeypatch.setattr("sdsim.experiment.execution.jobs._TICK", 0.1)
    yield queue
    queue.close()


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """The files of a certificate and of its key."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl to make a certificate")
    cert, key = (tmp_path_factory.mktemp("tls") / name for name in ("cert.pem", "key.pem"))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -days 2".split()  # noqa: SIM905
    subprocess.run([*request, "-keyout", key, "-out", cert], check=True, capture_output=True)
    return cert, key


@pytest.fixture
def start():
    """Start a process that ends with the test, as do its children."""
    yield from _starter()


@pytest.fixture(scope="module")
def start_shared():
    """Start a process that lasts for the module's tests."""
    yield from _starter()


def _starter():
    processes = []

    def start(*command, cwd, env=None, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=os.environ | (env or {}),
            encoding="utf-8",
            **options,
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()
        if process.stderr:
            process.stderr.close()
