"""`sdsim verify`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from sdsim.activity import activity
from sdsim.cli._cluster import Data, Scheduler, Wait, Where, Workers, choose_cluster
from sdsim.cli._text import print_text, typed_value


def command(
    folder: Annotated[
        Path, typer.Argument(help="A folder that `sdsim run`, `stress` or `backtest` wrote.")
    ],
    records: Annotated[
        str, typer.Option(metavar="N", help="How many records to recompute, or all.")
    ] = "100",
    everything: Annotated[bool, typer.Option("--all", help="Recompute every record.")] = False,
    study: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Run this study file, not the folder's copy of the code."
        ),
    ] = None,
    data: Data = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Where = None,
    wait: Wait = None,
) -> None:
    """Check stored results by computing them again. This runs the code in the folder.

    The exit status is 0 if the results agree, and 1 if they do not.
    """
    with activity("Loading"):
        from sdsim.experiment.execution.clusters import connect
        from sdsim.experiment.study.cluster import Cluster
        from sdsim.verification.verify import verify

    place = choose_cluster(Cluster(), cluster, scheduler, workers=workers, wait=wait)
    is_remote = place.queue or place.scheduler
    with ExitStack() as stack:
        found = verify(
            folder,
            study,
            records="all" if everything else typed_value(records),
            data=data or (),
            client=stack.enter_context(connect(place)) if is_remote else None,
            workers=None if is_remote else place.workers,
        )
    print_text(str(found))
    raise typer.Exit(0 if found else 1)
