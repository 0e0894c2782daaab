"""A trivial estimator over many cells: the client's memory, the time, the files, a task's cost.

`python -m benchmarks.scale` runs the full size, which takes a few minutes.
"""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import sdsim

PER_CELL = 1000


class Shifted(sdsim.DGP):
    mean: float = 0

    def sample(self, rng: np.random.Generator) -> float:
        return rng.normal(self.mean)

    def estimands(self) -> dict[str, float]:
        return {"truth": self.mean}


class Itself(sdsim.Estimator):
    def estimate(self, sample: float, context: Any) -> dict[str, float]:
        return {"estimate": sample, "se": 1, "lower": sample - 1.96, "upper": sample + 1.96}


class Cost(NamedTuple):
    seconds: float
    client_cpu: float
    peak_bytes: int
    files: int


def measure(cells: int = 200) -> list[tuple[str, str, str, bool]]:
    """`cells` of 1,000 replications each, against a tenth as many cells."""
    tenth, whole = _apart(cells // 10, PER_CELL), _apart(cells, PER_CELL)
    # With one replication a cell, each cell is one task.
    few, many = _apart(50, 1), _apart(550, 1)
    task = (many.client_cpu - few.client_cpu) / 500
    work = f"{cells * PER_CELL:,} replications over {cells:,} cells"
    ratio, gigabytes = whole.seconds / tenth.seconds, whole.peak_bytes / 1e9
    return [
        (f"{work}: the client", "under 1 GB", f"{gigabytes:.2f} GB", gigabytes < 1),
        (
            f"{work}: time",
            "at most 11× a tenth of them",
            f"{ratio:.1f}× ({whole.seconds:.0f} s)",
            ratio <= 11,
        ),
        (f"{work}: files", "under 100", str(whole.files), whole.files < 100),
        (
            "CPU of a task in client, scheduler and worker",
            "under 20 ms",
            f"{task * 1e3:.1f} ms",
            task < 0.02,
        ),
    ]


def _apart(cells: int, replications: int) -> Cost:
    """In a new process, whose memory is then the run's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, cells, replications).result()


def _run(cells: int, replications: int) -> Cost:
    study = sdsim.Study(
        dgp=Shifted(),
        sweep={"mean": range(cells)},
        estimators={"itself": Itself()},
        replications=replications,
    )
    sizes: list[int] = []

    def watch() -> None:
        while True:
            sizes.append(psutil.Process().memory_info().rss)
            time.sleep(0.05)

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        start, cpu = time.perf_counter(), time.process_time()
        results = sdsim.run(study, folder, workers=2, report=replications > 1, progress=False)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        files = sum(path.is_file() for path in Path(folder).rglob("*"))
    assert (results["status"] == "ok").all()
    return Cost(seconds, cpu, max(sizes), files)


if __name__ == "__main__":
    for row in measure(cells=1000):
        print(*row, sep=" | ")
