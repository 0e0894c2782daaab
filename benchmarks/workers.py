"""A sweep of the reference design on one worker and on two, and what the runner costs it."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

from distributed import Client, LocalCluster

import sdsim
from benchmarks.timing import Row
from sdsim.estimators.base import Context
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.identity import estimators_seed, sample_stream
from sdsim.experiment.study.originals import Original
from sdsim.experiment.study.replication import Replication


def measure(seconds: float = 8, rounds: int = 5) -> list[Row]:
    """The sweep is sized to take about `seconds` on one worker."""
    start_up = sdsim.Study(
        dgp={"kind": "minimum-wage"},
        sweep={"weights": [[0.5, 0.3, 0.2], [0.5, 0.5, 0], [1, 0, 0]]},
        estimators={"synthetic": {"bootstrap": 200}},
        replications=4,
    )
    # Starting processes and loading kernels is paid once, however long the sweep: it is left out.
    with connect(Cluster(workers=1)) as one, connect(Cluster(workers=2)) as two:
        for client in (one, two):
            _timed(start_up, client)
        each = _timed(start_up, one)[1] / start_up.replications
        study = start_up.replace(replications=max(round(seconds / each), 2))
        # They take turns, so a machine's drift touches both alike.
        turns = [(*_timed(study, one), _timed(study, two)[0]) for _ in range(rounds)]
    designing = _design_seconds(study)
    gain = median(alone / paired for alone, _, paired in turns)
    share = median(1 - (estimating + designing) / alone for alone, estimating, _ in turns)
    return [
        (
            "A sweep's speed on two workers, against one",
            "at least 1.8×",
            f"{gain:.2f}×",
            gain >= 1.8,
        ),
        (
            "The runner and the store's share of that sweep",
            "under 5%",
            f"{share:.1%}",
            share < 0.05,
        ),
        _isolation(start_up),
        _on_a_dask_worker(start_up.replace(replications=10)),
    ]


def _isolation(study: sdsim.Study, replications: int = 40) -> Row:
    """Copies, seeding and the noting of warnings, against the bare calls."""
    design, estimator = study.grid[0].design, study.compared["synthetic"]
    original, chosen = Original(design), {"synthetic": Original(estimator)}

    def ratio(number: int) -> float:
        start = time.process_time()
        sample = design.sample(sample_stream(0, 0, number))
        estimator.estimate(sample, Context(estimators_seed(0, 0, number), design))
        middle = time.process_time()
        list(Replication(original, 0, 0, number).records(chosen))
        return (time.process_time() - middle) / (middle - start)

    cost = median(map(ratio, range(replications))) - 1
    return "The time added by keeping replications apart", "under 5%", f"{cost:.1%}", cost < 0.05


def _on_a_dask_worker(study: sdsim.Study, rounds: int = 9) -> Row:
    """The time in the estimator. Dask's nanny sets its workers' environment, which can slow it."""
    with connect(Cluster(workers=1)) as local, _dask_worker() as far:
        for client in (local, far):
            _timed(study, client)
        ratio = median(_timed(study, far)[1] / _timed(study, local)[1] for _ in range(rounds))
    work = "A replication on a `dask worker`, against a local one"
    return work, "at most 1.05×", f"{ratio:.2f}×", ratio <= 1.05


@contextmanager
def _dask_worker() -> Iterator[Client]:
    """A client of a scheduler and of one worker from Dask's own command, all on loopback."""
    host, http = "127.0.0.1", "127.0.0.1:0"
    with (
        LocalCluster(n_workers=0, host=host, dashboard_address=http) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address]
        command += ["--nthreads", "1", "--host", host, "--dashboard-address", http]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as worker:
            try:
                client.wait_for_workers(1, timeout=60)
                yield client
            finally:
                worker.terminate()


def _timed(study: sdsim.Study, client: Client) -> tuple[float, float]:
    """The seconds of a whole run, and those spent inside the estimator."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        results = sdsim.run(study, folder, client, report=False, progress=False)
        return time.perf_counter() - start, float(results["seconds"].sum())


def _design_seconds(study: sdsim.Study) -> float:
    """What the samples and the truths cost in a plain loop."""
    start = time.perf_counter()
    for cell in study.grid:
        cell.design.estimands()
        for replication in range(study.replications):
            study.draw(replication, cell.values)
    return time.perf_counter() - start
