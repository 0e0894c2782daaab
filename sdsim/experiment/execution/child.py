"""The process that runs replications for a worker, which it shields from crashes and hangs.

It reads pickled batches from its input, and writes a message for each step to its output.
"""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from queue import SimpleQueue
from typing import IO, Any, NamedTuple

from sdsim.activity import showing_progress
from sdsim.errors import InputError
from sdsim.experiment.execution.freshness import Code, edited_since
from sdsim.experiment.store.versions import versions
from sdsim.experiment.study.originals import Original
from sdsim.experiment.study.replication import Replication, is_preparing, truth_record

PREPARING, STALE = "preparing", "stale"


class Workspace(NamedTuple):
    """Where a folder's copy of the code lies, if that is to run and not the user's project."""

    current_folder: str | None = None
    import_from: tuple[str, ...] = ()


class Batch(NamedTuple):
    """Replications of one cell. Users' classes stay pickled, so only a child has to load them."""

    run: str
    """Tells one run from the next, between which a user may have changed any code."""
    cell: str
    design: bytes
    estimators: bytes
    code: Code
    seed: int
    stream_key: int
    time_limit: float | None
    with_truth: bool
    work: list[tuple[int, tuple[str, ...]]]
    """Each replication, with the labels of the estimators that it lacks."""
    in_new_process: bool = False
    """Whether a child that has served another run must decline it."""
    workspace: Workspace = Workspace()


def forward(source: IO[bytes], messages: "SimpleQueue[Any]") -> None:
    """Move pickles from a pipe to a queue until the pipe closes."""
    try:
        while True:
            messages.put(pickle.load(source))
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        return


def serve(started: float) -> None:
    # Keep the pipes apart from anything that users' code prints or reads.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdout = sys.stderr
    batches: SimpleQueue[Batch] = SimpleQueue()

    def listen() -> None:
        forward(requests, batches)
        _end()  # the worker is gone, even if a replication is still running

    def send(message: Any) -> None:
        try:
            replies.write(pickle.dumps(message))  # one call, so threads do not interleave
            replies.flush()
        except OSError:
            _end()

    def report_preparing() -> None:
        while True:
            time.sleep(0.05)
            if timed.wait() and is_preparing(sys._current_frames()[main]):
                send(PREPARING)

    timed, main = threading.Event(), threading.get_ident()
    for duty in (listen, report_preparing):
        threading.Thread(target=duty, daemon=True).start()
    server = _Server(started, send)
    with showing_progress(False):  # even if a replication calls `sdsim.estimate`
        while True:
            timed.clear()
            batch = batches.get()
            if batch.time_limit:
                timed.set()
            server.run(batch)


def _end() -> None:
    """End this process, and any that users' code has started."""
    with suppress(OSError, AttributeError):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


class _Server:
    """It answers a batch with its versions and then the records, or with why it cannot run it."""

    def __init__(self, started: float, send: Callable[[Any], None]) -> None:
        self._started, self._send = started, send
        self._versions = versions()
        self._run = ""
        self._loaded: dict[str, str] = {}
        self._has_met_fault = False
        self._workspace = Workspace()
        self._load = lru_cache(maxsize=64)(self._originals)
        self._read: set[bytes] = set()
        """The designs whose code has been read since anything was unpickled."""

    def run(self, batch: Batch) -> None:
        is_used = bool(self._run)
        if is_used and batch.run != self._run and self._is_stale(batch):
            self._send(STALE)
            return
        try:
            if not is_used:
                self._enter(batch.workspace)
            if batch.run != self._run:
                self._load.cache_clear()
                batch.code.check()
                self._run, self._loaded = batch.run, self._loaded | batch.code.sent
            design, estimators = self._load(batch.design), self._load(batch.estimators)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            self._send(STALE if is_used else f"{kind}{error}")
            return
        if batch.design not in self._read:
            self._read.add(batch.design)
            for original in (design, *estimators.values()):
                original.read_code()
        self._send(self._versions)
        if batch.with_truth:
            self._send(truth_record(design, batch.seed, batch.stream_key))
        for number, labels in batch.work:
            replication = Replication(design, batch.seed, batch.stream_key, number)
            for record in replication.records({label: estimators[label] for label in labels}):
                self._has_met_fault |= record is not None and record.status == "machine"
                self._send(record)

    def _enter(self, workspace: Workspace) -> None:
        self._workspace = workspace
        sys.path[:0] = workspace.import_from
        if workspace.current_folder:
            with suppress(OSError):  # another machine lacks it
                os.chdir(workspace.current_folder)

    def _is_stale(self, batch: Batch) -> bool:
        """Imports and caches outlive a run, so a process serves another only if nothing changed."""
        return (
            batch.in_new_process
            or batch.workspace != self._workspace
            or self._has_met_fault
            or any(self._loaded.get(name, now) != now for name, now in batch.code.sent.items())
            or edited_since(self._started, list(sys.modules))
        )

    def _originals(self, pickled: bytes) -> Any:
        """A design, or estimators by label."""
        self._read.clear()
        loaded = pickle.loads(pickled)
        if isinstance(loaded, dict):
            return {label: Original(estimator) for label, estimator in loaded.items()}
        return Original(loaded)
