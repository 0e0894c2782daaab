"""Starting the cluster that a study runs on, and stopping it in good order."""

import gc
import logging
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from sdsim.activity import activity
from sdsim.errors import InputError
from sdsim.experiment.execution.jobs import Jobs
from sdsim.experiment.study.cluster import Cluster

if TYPE_CHECKING:
    from distributed import Client, Security

_LOOPBACK = "127.0.0.1"
_LIFETIME_SHARE, _STAGGER_SHARE = 0.85, 0.05
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
}


@contextmanager
def connect(cluster: Cluster) -> Iterator["Client"]:
    """A client of the cluster. What was started for it stops afterwards."""
    from distributed import Client

    security = cluster.tls.security() if cluster.tls else None
    with ExitStack() as stack:
        stack.enter_context(unwinding_on_signals())
        starting = stack.enter_context(ExitStack())
        starting.enter_context(activity("Starting the cluster"))
        place = cluster.scheduler or stack.enter_context(
            _queued(cluster, security) if cluster.queue else _local(cluster.workers)
        )
        try:
            # A client that failed to connect earlier must not be finalised in the new one's
            # thread: closing it there blocks that thread past Dask's limit for starting.
            gc.collect()
            client = Client(
                place, security=security, timeout=min(cluster.patience, 30), set_as_default=False
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach the scheduler at {place}: {error}. Check that `dask scheduler` "
                "runs there, and that a tls:// address has its certificates."
            ) from None
        stack.callback(_close, client)
        starting.close()
        yield client


def _close(client: "Client") -> None:
    """Close a client without the traceback that Dask logs for a lost scheduler."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        client.close()
    finally:
        log.disabled = was_disabled


@contextmanager
def _local(workers: int | None) -> Iterator[Any]:
    """Dask's workers are threads here, since each runs its replications in a child process.

    So no process imports the user's script again, and it needs no `__main__` guard.
    """
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        yield stack.enter_context(
            LocalCluster(
                n_workers=1,
                threads_per_worker=workers or CPU_COUNT,
                processes=False,
                protocol="tcp://",
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )


@contextmanager
def _queued(cluster: Cluster, security: "Security | None") -> Iterator[Any]:
    with queue_cluster(cluster, security) as started:
        if not shutil.which(command := started.job_cls.submit_command):
            raise InputError(
                f"There is no `{command}` here. Run the study where jobs are submitted."
            )
        logs = cluster.job.get("log_directory") or _configured(cluster).get("log-directory")
        started.sdsim_jobs = Jobs(started, str(cluster.queue), cluster.workers or 1, logs)
        with started.sdsim_jobs:
            yield started


def jobs_of(client: "Client") -> Jobs | None:
    """The jobs of a client whose queue `connect` started."""
    return getattr(client.cluster, "sdsim_jobs", None)


def queue_cluster(cluster: Cluster, security: "Security | None" = None) -> Any:
    """A dask-jobqueue cluster, with no job yet, whose workers retire before their wall time."""
    import dask

    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("A queue needs dask-jobqueue: pip install dask-jobqueue") from None

    job: dict[str, Any] = dict(cluster.job) | {"n_workers": 0}
    configured = _configured(cluster)
    options = {"dashboard_address": f"{_LOOPBACK}:0"}
    for given in (
        dask.config.get("scheduler-options", None, configured) or {},
        job.pop("scheduler_options", {}),
        {"host": cluster.host} if cluster.host else {},
    ):
        if {"host", "interface"} & given.keys():  # each says where to listen, and the last stands
            options = {name: options[name] for name in options.keys() - {"host", "interface"}}
        options |= {name.replace("-", "_"): value for name, value in given.items()}
    if not ({"host", "interface"} & {*options, *job} or configured.get("interface")):
        raise InputError(
            "The compute nodes must reach this machine, and nothing listens beyond it unless you "
            "say where. Set cluster.host to its address, or cluster.job.interface (such as 'ib0')."
        )
    job.setdefault("walltime", configured.get("walltime"))
    seconds = _seconds(str(job["walltime"]))
    extra = list(
        job.get("worker_extra_args", dask.config.get("worker-extra-args", None, configured) or [])
    )
    if not any(argument.startswith("--lifetime") for argument in extra):
        extra += ["--lifetime", f"{seconds * _LIFETIME_SHARE:.0f}s"]
        extra += ["--lifetime-stagger", f"{seconds * _STAGGER_SHARE:.0f}s"]
    # One worker a job, with a thread for each core, so that a job ends when its worker does.
    job = {"processes": 1, "security": security} | job | {"worker_extra_args": extra}
    start = dask_jobqueue.SLURMCluster if cluster.queue == "slurm" else dask_jobqueue.PBSCluster
    try:
        return start(scheduler_options=options, **job)
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        raise InputError(f"cluster.job: {error}") from None


def _configured(cluster: Cluster) -> dict[str, Any]:
    """The queue's settings in jobqueue.yaml."""
    import dask

    return dask.config.get(f"jobqueue.{cluster.job.get('config_name', cluster.queue)}", {})


def _seconds(walltime: str) -> int:
    days, _, clock = walltime.rpartition("-")
    try:
        hours, minutes, seconds = map(int, clock.split(":"))
        return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
    except ValueError:
        raise InputError(
            f"cluster.job.walltime: write it as HH:MM:SS or D-HH:MM:SS, not {walltime!r}."
        ) from None


class Terminated(SystemExit):
    """Its code is the one that a shell gives for the signal."""


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP raise, as Ctrl-C does, so that records are saved and jobs cancelled.

    A program that handles or ignores them itself is left to do so.
    """
    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [one for one in known if is_main and signal.getsignal(one) == signal.SIG_DFL]

    def unwind(number: int, frame: Any) -> None:
        for one in taken:  # a second signal must not cut the clearing up short
            signal.signal(one, lambda *_: None)
        raise Terminated(128 + number)

    for one in taken:
        signal.signal(one, unwind)
    try:
        yield
    finally:
        for one in taken:
            signal.signal(one, signal.SIG_DFL)
