"""`sdsim stress`."""

from typing import Annotated

import typer

from sdsim.activity import activity
from sdsim.cli._cluster import (
    Out,
    Retry,
    Scheduler,
    Wait,
    Where,
    Workers,
    choose_cluster,
    saving_to,
)
from sdsim.cli._text import print_text


def command(
    study: Annotated[
        str, typer.Argument(help="A TOML file with a stress table, or the name of a bundled one.")
    ],
    out: Out = None,
    budget: Annotated[
        int | None, typer.Option(min=1, help="The search's replications, in place of the file's.")
    ] = None,
    as_map: Annotated[
        bool, typer.Option("--map", help="Fit a surface to many designs, as `map = true` does.")
    ] = False,
    replications: Annotated[
        int | None, typer.Option(min=1, help="For each of the worst designs, on fresh seeds.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Where = None,
    wait: Wait = None,
    retry: Retry = False,
) -> None:
    """Search for the design with the lowest coverage or highest size, and confirm it afresh."""
    with activity("Loading"):
        from sdsim.experiment.execution.runner import results_folder
        from sdsim.experiment.search.file import load_stress
        from sdsim.experiment.search.stress import stress

    given = {"budget": budget, "map": as_map}
    loaded, plan = load_stress(study, **{key: value for key, value in given.items() if value})
    loaded = loaded.replace(
        cluster=choose_cluster(loaded.cluster, cluster, scheduler, workers=workers, wait=wait),
        replications=replications or loaded.replications,
    )
    folder = results_folder(loaded, out, None)
    with saving_to(folder):
        print_text(repr(stress(loaded, folder, retry=retry, **dict(plan))))
