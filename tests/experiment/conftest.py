import os
import subprocess
from contextlib import suppress

import psutil
import pytest

import sdsim
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.study.cluster import Cluster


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
