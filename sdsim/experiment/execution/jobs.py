"""Keeping some jobs in a queue, each of which is a worker.

dask-jobqueue writes their scripts. It would take a job that was refused, or that died before
connecting, for one that is still waiting, so they are submitted and followed here.
"""

import getpass
import math
import re
import shlex
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from sdsim.errors import InputError

_TICK = 0.5
_SHORTEST_WAIT, _LONGEST_WAIT = 2.0, 60.0
_SECONDS_TO_RECONNECT = 30.0
_SPARE_DEATHS = 2
_LONGEST_COMMAND = 120
_LINES_OF_LOG = 6


class _Refused(Exception):
    """A command of the queue failed."""


@dataclass
class _Job:
    id: str
    submitted: float = field(default_factory=time.monotonic)
    seen: float | None = None
    """When it last had a worker."""


class Jobs:
    """A thread replaces each job that ends, and cancels them all at the end."""

    def __init__(self, cluster: Any, queue: str, wanted: int, logs: str | None = None) -> None:
        self._cluster, self._queue, self._wanted = cluster, queue, wanted
        self._jobs: dict[str, _Job] = {}
        self._numbers = count()
        self._logs = Path(logs or ".")
        self._notes: SimpleQueue[str] = SimpleQueue()
        self._said: set[str] = set()
        self._error: Exception | None = None
        self._has_submitted = False
        self._deaths = self._failures_in_a_row = 0
        self._submit_at = self._listed_at = -math.inf
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._maintain, daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *error: Any) -> None:
        self._closing.set()
        self._thread.join()

    def report(self, note: Callable[[str], None]) -> None:
        """Tell what has gone wrong, and raise if there is no use in going on."""
        with suppress(Empty):
            while True:
                note(self._notes.get_nowait())
        if self._error:
            raise self._error

    def _maintain(self) -> None:
        try:
            while not self._closing.is_set():
                self._drop_ended()
                self._fill()
                self._closing.wait(_TICK)
        except Exception as error:
            self._error = error
        finally:
            self._cancel(*self._jobs.values())

    def _fill(self) -> None:
        while len(self._jobs) < self._wanted and time.monotonic() >= self._submit_at:
            if self._closing.is_set():
                return
            name = f"sdsim{next(self._numbers)}"
            try:
                self._jobs[name] = _Job(self._submit(name))
                self._has_submitted = True
            except _Refused as refusal:
                if not self._has_submitted:
                    raise InputError(
                        f"The queue refused the job: {refusal}\nCorrect [cluster.job], then give "
                        "the same command again."
                    ) from None
                self._back_off(f"The queue refused a job, which will be tried again: {refusal}")

    def _submit(self, name: str) -> str:
        script = re.sub(r" --name \S+", f" --name {name}", self._cluster.job_script())
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "job.sh")).write_text(script, "utf-8")
            answer = _call(self._cluster.job_cls.submit_command, str(file))
        if not (found := re.search(r"\d+", answer)):
            raise _Refused(f"no job's number in {answer!r}")
        return found[0]

    def _drop_ended(self) -> None:
        present = {str(name).partition("-")[0] for name in _worker_names(self._cluster)}
        now, absent = time.monotonic(), {}
        for name, job in self._jobs.items():
            if name not in present:
                absent[name] = job
                continue
            if job.seen is None:
                self._deaths = self._failures_in_a_row = 0
            job.seen = now
        listed = self._listed(now, [job.seen or job.submitted for job in absent.values()])
        for name, job in absent.items():
            is_lost = job.seen is not None and now - job.seen > _SECONDS_TO_RECONNECT
            if is_lost or (listed is not None and job.id not in listed):
                self._cancel(self._jobs.pop(name))
                if job.seen is None:
                    self._note_failed_start(job, is_alone=not present)

    def _listed(self, now: float, absent_since: list[float]) -> set[str] | None:
        """The jobs that wait or run, if it is time to ask and the queue answers."""
        if not absent_since:
            return None
        # The longer jobs have waited, the less often the queue is asked.
        wait = min(max((now - max(absent_since)) / 4, _SHORTEST_WAIT), _LONGEST_WAIT)
        if now - max(self._listed_at, min(absent_since)) < wait:
            return None
        self._listed_at = now
        with suppress(_Refused):
            if self._queue == "slurm":
                listing = _call("squeue --all --noheader --format=%i --user", getpass.getuser())
                return set(re.findall(r"^\s*(\d+)", listing, re.MULTILINE))
            lines = re.findall(r"^(\d+)\S*\s.*\s([A-Z])\s+\S+\s*$", _call("qstat"), re.MULTILINE)
            return {number for number, state in lines if state not in "CF"}
        return None

    def _note_failed_start(self, job: _Job, is_alone: bool) -> None:
        self._deaths += 1
        if is_alone and self._deaths >= self._wanted + _SPARE_DEATHS:
            raise InputError(
                f"{self._deaths} jobs in a row ended before their workers connected."
                f"{self._log(job)}\nCheck that the nodes have this Python and can reach "
                f"{self._cluster.scheduler_address}, then give the same command again."
            )
        said = f"Job {job.id} ended before its worker connected, and will be replaced."
        self._back_off(said + self._log(job))

    def _back_off(self, note: str) -> None:
        self._submit_at = time.monotonic() + min(
            _SHORTEST_WAIT * 2**self._failures_in_a_row, _LONGEST_WAIT
        )
        self._failures_in_a_row = min(self._failures_in_a_row + 1, 10)
        if note not in self._said:
            self._said.add(note)
            self._notes.put(note)

    def _log(self, job: _Job) -> str:
        for pattern in (f"*-{job.id}.err", f"slurm-{job.id}.out", f"*.e{job.id}", f"{job.id}.*.ER"):
            for file in self._logs.glob(pattern):
                with suppress(OSError):
                    lines = file.read_text("utf-8", "replace").splitlines()[-_LINES_OF_LOG:]
                    return "\n    ".join([f" {file} ends with:", *lines])
        return ""

    def _cancel(self, *jobs: _Job) -> None:
        with suppress(_Refused):  # some have ended already
            if jobs:
                _call(self._cluster.job_cls.cancel_command, *(job.id for job in jobs))


def _worker_names(cluster: Any) -> list[Any]:
    try:
        return [worker["name"] for worker in list(cluster.scheduler_info["workers"].values())]
    except (AttributeError, KeyError):  # Dask does not document that attribute, so ask
        from distributed import Client

        with Client(cluster, set_as_default=False) as client:
            return list(client.run(lambda dask_worker: dask_worker.name).values())


def _call(command: str, *arguments: str) -> str:
    try:
        done = subprocess.run(
            [*shlex.split(command), *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_LONGEST_COMMAND,
            start_new_session=True,  # Ctrl-C must not cut off a job's number
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _Refused(error) from None
    if done.returncode:
        raise _Refused(done.stderr.strip() or done.stdout.strip() or f"status {done.returncode}")
    return done.stdout
