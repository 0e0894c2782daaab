"""What the commands that compute records share: their flags, cluster and ending."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from sdsim.experiment.study.cluster import Cluster

Out = Annotated[Path | None, typer.Option(help="The folder of results.", show_default="runs/NAME")]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="How many processes to run here (default: one for each core), or how many jobs to "
        "submit to SLURM or PBS.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use the Dask scheduler that runs at this address."),
]
Where = Annotated[
    str | None,
    typer.Option(
        metavar="WHERE",
        help="Where to run: local, slurm, pbs, or a TOML file of settings.",
    ),
]
Wait = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How long to wait for the cluster to supply a worker."),
]
Retry = Annotated[
    bool, typer.Option("--retry", help="Run the fits that failed again, whatever the cause.")
]
WithData = Annotated[
    bool,
    typer.Option(
        "--with-data",
        help="Copy your data into the folder of results, so that others can verify it.",
    ),
]
Data = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="A data file that the folder lacks. Repeat it for several."),
]
Redo = Annotated[
    list[str] | None,
    typer.Option(
        metavar="LABEL",
        help="Discard this estimator's saved results and compute them again, as after mending it. "
        "Repeat it for several.",
    ),
]


@contextmanager
def saving_to(folder: Path, redo: list[str] | None = None) -> Iterator[None]:
    from sdsim.activity import tell
    from sdsim.experiment.execution.clusters import Terminated

    try:
        yield
    except (KeyboardInterrupt, Terminated) as signal:
        tell(
            f"Interrupted. What finished is saved in {folder}; give the same command again to "
            "resume." + (" Leave out --redo, or that estimator starts over." if redo else "")
        )
        raise typer.Exit(getattr(signal, "code", 130)) from None
    tell(f"The results are in {folder}")


def choose_cluster(
    cluster: "Cluster", choice: str | None, scheduler: str | None, **settings: Any
) -> "Cluster":
    """The command line's choices come before the study's."""
    from sdsim.experiment.study.cluster import QUEUES, Cluster
    from sdsim.experiment.study.file import read_cluster

    if choice == "local":
        cluster = Cluster()
    elif choice in QUEUES:
        cluster = cluster.replace(queue=choice, scheduler=None)
    elif choice:
        cluster = read_cluster(Path(choice))
    if scheduler:
        cluster = Cluster(scheduler=scheduler, tls=cluster.tls, wait=cluster.wait)
    return cluster.replace(**{name: value for name, value in settings.items() if value is not None})
