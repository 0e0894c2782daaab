"""The process that runs replications for a worker, which it shields from crashes and hangs.

It reads pickled batches from its input, and writes a message for each step to its output.
"""

import os
import pickle
import sys
import threading
import time
import traceback
from functools import lru_cache
from queue import SimpleQueue
from typing import IO, Any, NamedTuple

LOADED, PREPARING = "loaded", "preparing"
_PREPARERS = ("importlib._bootstrap", "numba.", "llvmlite.")


class Batch(NamedTuple):
    """Replications of one cell. Users' classes stay pickled, so only a child has to load them."""

    run: str
    """Tells one run from the next, between which a user may have changed a class."""
    cell: str
    design: bytes
    estimators: bytes
    seed: int
    stream_key: int
    time_limit: float | None
    code: str
    """Stands for the code that runs, and so for the kernels that it compiles."""
    with_truth: bool
    work: list[tuple[int, tuple[str, ...]]]
    """Each replication, with the labels of the estimators that it lacks."""


def forward(source: IO[bytes], messages: "SimpleQueue[Any]") -> None:
    """Move pickles from a pipe to a queue until the pipe closes."""
    try:
        while True:
            messages.put(pickle.load(source))
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        return


def _is_preparing() -> bool:
    """Is the main thread importing or compiling? A new process must, so no time limit counts it."""
    top = sys._current_frames()[threading.main_thread().ident or 0]
    modules = (frame.f_globals.get("__name__") or "" for frame, _ in traceback.walk_stack(top))
    return any(module.startswith(_PREPARERS) for module in modules)


def serve() -> None:
    # Keep the pipes apart from anything that users' code prints or reads.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdout = sys.stderr
    batches: SimpleQueue[Batch] = SimpleQueue()

    def listen() -> None:
        forward(requests, batches)
        os._exit(0)  # the worker is gone, even if a replication is still running

    def send(message: Any) -> None:
        try:
            replies.write(pickle.dumps(message))  # one call, so threads do not interleave
            replies.flush()
        except OSError:
            os._exit(0)

    def report_preparing() -> None:
        while True:
            time.sleep(0.05)
            if timed.wait() and _is_preparing():
                send(PREPARING)

    timed = threading.Event()
    for duty in (listen, report_preparing):
        threading.Thread(target=duty, daemon=True).start()
    from sdsim.experiment.study.replication import replicate, truth_record

    load, run = lru_cache(maxsize=64)(pickle.loads), ""
    while True:
        timed.clear()
        batch = batches.get()
        if batch.run != run:
            load.cache_clear()
            run = batch.run
        if batch.time_limit:
            timed.set()
        try:
            design, estimators = load(batch.design), load(batch.estimators)
        except Exception as error:
            send(f"{type(error).__name__}: {error}")
            continue
        send(LOADED)
        if batch.with_truth:
            send(truth_record(design))
        for replication, labels in batch.work:
            chosen = {label: estimators[label] for label in labels}
            for message in replicate(design, chosen, batch.seed, batch.stream_key, replication):
                send(message)
