"""A sweep of the reference design on one worker and on two, and the runner's share of the time."""

import tempfile
import time
from statistics import median

from distributed import Client

import sdsim
from benchmarks.timing import Row
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.study.cluster import Cluster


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
    ]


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
