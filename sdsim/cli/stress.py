from pathlib import Path
from typing import Annotated

import typer


def command(
    study: Annotated[
        str, typer.Argument(help="A TOML file with a stress table, or the name of a bundled one.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder of results.", show_default="runs/NAME")
    ] = None,
    budget: Annotated[
        int | None, typer.Option(min=1, help="The search's replications, in place of the file's.")
    ] = None,
    replications: Annotated[
        int | None, typer.Option(min=1, help="For each of the worst designs, on fresh seeds.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes, or jobs in a queue.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A running Dask scheduler.")
    ] = None,
) -> None:
    """Search for the design with the lowest coverage or highest size, and confirm it afresh."""
    from sdsim.cli._cluster import choose_cluster
    from sdsim.experiment.progress import tell
    from sdsim.experiment.runner import results_folder
    from sdsim.experiment.stress import stress
    from sdsim.experiment.stress_file import load_stress

    loaded, plan = load_stress(study, **{"budget": budget} if budget else {})
    loaded = loaded.replace(
        cluster=choose_cluster(loaded.cluster, None, scheduler, workers=workers),
        replications=replications or loaded.replications,
    )
    folder = results_folder(loaded, out, None)
    try:
        print(stress(loaded, folder, **dict(plan)))
    except KeyboardInterrupt:
        tell(f"Interrupted. What finished is saved in {folder}; the same command goes on.")
        raise typer.Exit(130) from None
    tell(f"The results are in {folder}")
