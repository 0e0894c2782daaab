"""A sweep of the reference design on one worker and on two, and what the runner costs it."""

import tempfile
import time
from statistics import median
from typing import Any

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
        ("A sweep on 2 workers", "at least 1.8× one worker", f"{gain:.2f}×", gain >= 1.8),
        ("Runner and store in that sweep", "under 5% of the time", f"{share:.1%}", share < 0.05),
        _isolation(start_up),
        _under_a_nanny(start_up.replace(replications=10)),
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
    return "Isolating a replication", "under 5% more time", f"{cost:.1%}", cost < 0.05


def _under_a_nanny(study: sdsim.Study, rounds: int = 5) -> Row:
    """The time in the estimator on a worker as `dask worker` starts it, against a local one."""
    loopback: Any = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with connect(Cluster(workers=1)) as local:
        _timed(study, local)  # its child starts before the nanny changes this environment
        with (
            LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as far,
            Client(far) as real,
        ):
            _timed(study, real)
            ratio = median(_timed(study, real)[1] / _timed(study, local)[1] for _ in range(rounds))
    return (
        "A replication on a real worker",
        "at most 1.1× a local one",
        f"{ratio:.2f}×",
        ratio <= 1.1,
    )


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
