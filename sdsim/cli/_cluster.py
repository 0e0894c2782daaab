"""The cluster that a command's flags ask for."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdsim.experiment.clusters import Cluster


def choose_cluster(
    cluster: "Cluster", choice: str | None, scheduler: str | None, **settings: Any
) -> "Cluster":
    """The command line's choices come before the study's."""
    from sdsim.experiment.clusters import QUEUES, Cluster
    from sdsim.experiment.study_file import read_cluster

    if choice == "local":
        cluster = Cluster()
    elif choice in QUEUES:
        cluster = cluster.replace(queue=choice, scheduler=None)
    elif choice:
        cluster = read_cluster(Path(choice))
    if scheduler:
        cluster = Cluster(scheduler=scheduler, tls=cluster.tls, wait=cluster.wait)
    return cluster.replace(**{name: value for name, value in settings.items() if value is not None})
