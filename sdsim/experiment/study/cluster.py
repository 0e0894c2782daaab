"""Where a study runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from sdsim.errors import InputError
from sdsim.spec import Spec

if TYPE_CHECKING:
    from distributed import Security

QUEUES = ("slurm", "pbs")


class TLS(Spec):
    """The files that secure Dask's connections."""

    ca_file: Path
    cert: Path
    key: Path | None = None
    """By default the key is in the certificate's file."""

    def security(self) -> "Security":
        from distributed import Security

        files = {name: path.expanduser().resolve() for name, path in self if path}
        files.setdefault("key", files["cert"])
        for name, path in files.items():
            if not path.is_file():
                raise InputError(f"cluster.tls.{name}: there is no file {path}.")
        settings: dict[str, Any] = {"tls_ca_file": str(files.pop("ca_file"))}
        for role in ("client", "scheduler", "worker"):
            settings |= {f"tls_{role}_{name}": str(path) for name, path in files.items()}
        return Security(require_encryption=True, **settings)


class Cluster(Spec):
    """Where a study runs: on this machine's cores, unless a scheduler or a queue is named."""

    workers: PositiveInt | None = None
    """Processes on this machine (by default one a core), or jobs in the queue (by default 1)."""
    scheduler: str | None = None
    """The address of a running Dask scheduler."""
    queue: Literal["slurm", "pbs"] | None = None
    host: str | None = None
    """With a queue: the address of this machine at which the compute nodes reach it."""
    job: dict[str, Any] = Field(default_factory=dict)
    """With a queue: arguments of dask-jobqueue's cluster, such as cores, memory and walltime."""
    tls: TLS | None = None
    wait: PositiveFloat | None = None
    """The seconds to wait when there is no worker: by default a minute, or a day with a queue."""

    @property
    def patience(self) -> float:
        return self.wait or (86_400 if self.queue else 60)

    def for_a_shard(self) -> Self:
        """A shard is itself a job of the queue, so it runs where it is and submits none."""
        return type(self)() if self.queue else self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scheduler and (self.queue or self.workers):
            raise ValueError("a running scheduler has its own workers. Drop `workers` and `queue`.")
        if not self.queue and (self.job or self.host):
            raise ValueError(f"`job` and `host` need a `queue`: {' or '.join(QUEUES)}.")
        if self.tls and not (self.queue or self.scheduler):
            raise ValueError("`tls` needs a `scheduler` or a `queue`.")
        return self
