"""Noticing a replication that no worker lives long enough to finish.

Dask gives a retired worker's task to another, without end. So a batch reports when it has taken
much of its worker's life, and the client counts how often the same work has.
"""

import time
from collections import Counter, defaultdict
from typing import Any

import dask
import psutil
from distributed import Client, Worker

from sdsim.activity import duration
from sdsim.errors import InputError
from sdsim.experiment.execution.child import Batch

_LEAST_SECONDS = 1.0


class Stopwatch:
    """Reports from a worker when a batch has taken much of that worker's life."""

    def __init__(self, worker: Worker, batch: Batch) -> None:
        self._worker, self._topic = worker, _topic(batch.run)
        self._task, self._start = _name(batch), time.monotonic()
        # Each is some seconds into the batch, and the report at which to stop. A worker with no
        # set lifetime may have been killed by the batch, and Dask gives up on such a batch first.
        age = time.time() - psutil.Process().create_time()
        deaths = dask.config.get("distributed.scheduler.allowed-failures")
        self._alarms = {"half of its age": (max(age, _LEAST_SECONDS), max(deaths, 3) + 2)}
        self._lifetime = getattr(worker, "lifetime", None)
        if self._lifetime:
            self._alarms["most of its lifetime"] = 0.7 * self._lifetime, 3

    def look(self) -> None:
        for name, (seconds, most) in list(self._alarms.items()):
            if time.monotonic() - self._start > seconds:
                del self._alarms[name]
                self._worker.log_event(self._topic, (self._task, name, most, self._lifetime))


class Overruns:
    """Counts those reports on the client, and stops a run whose batch can never finish."""

    def __init__(self, client: Client, run: str) -> None:
        self._client, self._topic = client, _topic(run)
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._too_long: dict[str, tuple[int, float | None]] = {}

    def __enter__(self) -> None:
        self._client.subscribe_topic(self._topic, self._on_event)

    def __exit__(self, *error: Any) -> None:
        if self._client.status == "running":
            self._client.unsubscribe_topic(self._topic)

    def _on_event(self, event: Any) -> None:
        task, name, most, lifetime = event[1]
        self._counts[task][name] += 1
        if self._counts[task][name] >= most:
            self._too_long[task] = most - 1, lifetime

    def forget(self, batch: Batch) -> None:
        self._counts.pop(_name(batch), None)

    def check(self, batch: Batch, place: str) -> None:
        if not (self._too_long and _name(batch) in self._too_long):
            return
        count, lifetime = self._too_long[_name(batch)]
        work = f"Replication {batch.work[0][0]}" if batch.work else "The truth"
        lives = f", which live for {duration(lifetime)}" if lifetime else ""
        raise InputError(
            f"{work}{place} has outlasted {count} workers{lives}. Raise the wall time "
            "(cluster.job.walltime) or set a `time_limit`, then give the same command again: what "
            "was saved is kept."
        )


def _name(batch: Batch) -> str:
    return f"{batch.cell} {batch.with_truth} {batch.work[:1]} {len(batch.work)}"


def _topic(run: str) -> str:
    return f"sdsim-{run}"
