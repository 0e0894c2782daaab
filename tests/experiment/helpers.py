"""Studies of the toys, the plain twin of a run, and real processes."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import sdsim
from sdsim.experiment.store.folder import open_results
from tests.experiment.toys import Mean, Normal

SDSIM = [sys.executable, "-c", "from sdsim.cli.main import main; main()"]
PATIENCE = 120
NO_REPORT = "--shard", "1/1"
"""The whole study, less the seconds that its figures take."""


def toy_study(**changes):
    fields = {"dgp": Normal(), "sweep": {"n": [5, 8]}, "estimators": {"mean": Mean()}}
    return sdsim.Study(**{"seed": 3, "replications": 20} | fields | changes)


def toy_file(folder, replications=20, estimator="", rest=""):
    """`toy_study` as a file, with its own copy of the toys."""
    folder.mkdir(exist_ok=True)
    shutil.copy(Path(__file__).with_name("toys.py"), folder / "mine.py")
    path = folder / "toy.toml"
    path.write_text(
        f'seed = 3\nreplications = {replications}\n[dgp]\nkind = "mine.py:Normal"\n'
        f'[sweep]\nn = [5, 8]\n[estimators.mean]\nkind = "mine.py:Mean"\n{estimator}\n{rest}',
        encoding="utf-8",
    )
    return path


def plain_loop(study, output="estimate", label="mean"):
    """The runner's twin: one output by cell and replication, with no Dask, batch or store."""
    return np.array(
        [
            [
                study.compared[label].estimate(*study.draw(replication, cell.values))[output]
                for replication in range(study.replications)
            ]
            for cell in study.grid
        ]
    )


def faulty(study):
    """By cell and replication: does a toy's fault strike?"""
    draws = range(study.replications)
    return np.array([[study.draw(r, cell.values)[0][0] > 1 for r in draws] for cell in study.grid])


def assert_same(results, clean):
    """Bit for bit, apart from timings and the history of runs."""
    one, other = (each.drop_vars("seconds").drop_attrs() for each in (results, clean))
    xr.testing.assert_identical(one, other)
    assert list(one.data_vars) == list(other.data_vars)


def saved(folder):
    """The number of records in a folder so far."""
    if not (folder / "store" / "manifest.json").exists():
        return 0
    return int((open_results(folder)["status"] != "pending").sum())


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def ending(process):
    """The exit status and standard error of a process."""
    errors = process.communicate(timeout=PATIENCE)[1]
    assert "Traceback" not in errors, errors
    return process.returncode, errors


def python(script, folder):
    return subprocess.run(
        [sys.executable, script],
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE,
    )
