"""`sdsim run`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from sdsim.cli._cluster import choose_cluster
from sdsim.cli._text import print_text
from sdsim.errors import InputError


def command(
    study: Annotated[str, typer.Argument(help="A TOML file, or the name of a bundled study.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder of results.", show_default="runs/NAME")
    ] = None,
    replications: Annotated[
        int | None, typer.Option(min=1, help="In each cell, in place of the study's number.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes, or jobs in a queue.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A running Dask scheduler.")
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="WHERE", help="local, slurm, pbs, or a TOML file with a cluster table."
        ),
    ] = None,
    wait: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="How long to go on with no worker.")
    ] = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Compute one of N parts, for `sdsim merge`.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Estimate the time and disk from a short pilot.")
    ] = False,
) -> None:
    """Run a study, or go on with it: what its folder already holds is not computed again."""
    from sdsim.experiment.progress import tell
    from sdsim.experiment.runner import execute, results_folder
    from sdsim.experiment.study_file import load_study

    part = _parse_shard(shard) if shard else None
    loaded, file = load_study(study, replications=replications)
    place = choose_cluster(loaded.cluster, cluster, scheduler, workers=workers, wait=wait)
    if place != loaded.cluster:
        loaded = loaded.replace(cluster=place)
    folder = results_folder(loaded, out, part)
    if dry_run:
        from sdsim.experiment.forecast import forecast

        print_text(forecast(loaded, folder, part))
        return
    try:
        dataset = execute(loaded, file, folder, shard=part)
    except KeyboardInterrupt:
        tell(f"Interrupted. What finished is saved in {folder}; the same command goes on.")
        raise typer.Exit(130) from None
    if not part:
        from sdsim.analysis.tables import run_table

        print_text(run_table(dataset))
    tell(f"The results are in {folder}")


def _parse_shard(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/(\d+)", text.strip())):
        raise InputError(f"--shard takes a part and a count, such as 3/10, not {text!r}.")
    return int(found[1]), int(found[2])
