"""`sdsim run` as a real process, which is cut off and then given again."""

import os
import signal
import sys
import time

import psutil
import pytest
import xarray as xr

import sdsim
from sdsim import InputError
from sdsim.experiment.store.folder import open_results
from tests.experiment.helpers import (
    NO_REPORT,
    SDSIM,
    assert_same,
    ending,
    is_gone,
    saved,
    toy_file,
    wait_until,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
SLOWLY = {"TOY_PAUSE": "0.05"}


@pytest.fixture
def file(tmp_path):
    return toy_file(tmp_path / "my study", replications=800)


def launch(start, file, **options):
    command = *SDSIM, "run", file, "--out", "out", "--workers", 2, *NO_REPORT
    return start(*command, cwd=file.parents[1], **options)


@pytest.mark.parametrize("cut", ["SIGKILL", "SIGINT"])
def test_a_run_goes_on_after_a_signal(start, run, file, tmp_path, cut):
    process = launch(start, file, env=SLOWLY)
    wait_until(lambda: saved(tmp_path / "out") > 5)
    assert sdsim.performance(open_results(tmp_path / "out"))["pending"].all()
    with pytest.raises(InputError, match="Another run is writing"):
        run(file)
    children = [child.pid for child in psutil.Process(process.pid).children()]
    process.send_signal(getattr(signal, cut))
    status, errors = ending(process)
    if cut == "SIGINT":
        assert status == 130 and "again to resume" in errors
    wait_until(lambda: all(map(is_gone, children)))

    partial, resumed = open_results(tmp_path / "out"), run(file)
    assert (resumed["seconds"] == partial["seconds"]).sum() == partial["seconds"].count() > 5
    assert_same(resumed, run(file, "clean"))


def test_ctrl_c_ends_a_replication_that_hangs(start, tmp_path):
    file = toy_file(tmp_path / "study", estimator='fault = "hang"')
    process = launch(start, file, env={"TOY_LOG": str(tmp_path / "log")})
    wait_until((tmp_path / "log").exists)
    time.sleep(1)
    children = [child.pid for child in psutil.Process(process.pid).children()]
    process.send_signal(signal.SIGINT)
    assert ending(process)[0] == 130
    wait_until(lambda: all(map(is_gone, children)))


def test_a_killed_process_costs_no_record(start, run, tmp_path):
    file, log = toy_file(tmp_path / "study"), tmp_path / "log"
    process = launch(start, file, env=SLOWLY | {"TOY_LOG": str(log)})
    wait_until(lambda: log.exists() and len(log.read_text("utf-8").split()) > 4)
    os.kill(int(log.read_text("utf-8").split()[0]), signal.SIGKILL)
    assert ending(process)[0] == 0
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), run(file, "clean"))


@pytest.mark.parametrize("stage", ["store", "results.nc"])
def test_a_run_goes_on_after_a_full_disk(start, run, file, tmp_path, stage):
    """The system refuses to let a file grow, as it does on a full disk."""
    import resource

    run(file, replications=800 if stage == "results.nc" else 3)
    before = saved(tmp_path / "out")
    limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (8000, 8000)); "
    command = *SDSIM[:2], limit + SDSIM[2], "run", file, "--out", "out"
    status, errors = ending(start(*command, cwd=tmp_path, env={"PYTHONDONTWRITEBYTECODE": "1"}))
    assert status == 2 and f"Cannot write out/{stage}" in errors and "free space" in errors
    assert saved(tmp_path / "out") >= before
    assert xr.load_dataset(tmp_path / "out" / "results.nc")["status"].size == before
    assert not list(tmp_path.rglob("*.unfinished"))
    assert_same(run(file), run(file, "clean"))
