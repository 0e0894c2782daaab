"""`sdsim run`."""

import re
from typing import Annotated

import typer

from sdsim.activity import activity
from sdsim.cli._cluster import (
    Out,
    Redo,
    Retry,
    Scheduler,
    Wait,
    Where,
    WithData,
    Workers,
    choose_cluster,
    saving_to,
)
from sdsim.cli._text import print_text
from sdsim.errors import InputError


def command(
    study: Annotated[str, typer.Argument(help="A TOML file, or the name of a bundled study.")],
    out: Out = None,
    replications: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many samples to draw at each combination of parameters. Overrides the study "
            "file.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Where = None,
    wait: Wait = None,
    shard: Annotated[
        str | None,
        typer.Option(
            metavar="I/N", help="Compute only part I of N. `sdsim merge` joins the parts."
        ),
    ] = None,
    retry: Retry = False,
    redo: Redo = None,
    with_data: WithData = False,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Only estimate the time and disk space needed, from a short trial."
        ),
    ] = False,
) -> None:
    """Run a Monte Carlo study, or resume it. Saved results are not computed again."""
    with activity("Loading"):
        from sdsim.experiment.execution.clusters import unwinding_on_signals
        from sdsim.experiment.execution.runner import execute, results_folder
        from sdsim.experiment.package.writing import Package
        from sdsim.experiment.study.file import load_study

    part = _parse_shard(shard) if shard else None
    loaded = load_study(study, replications=replications)[0]
    stated = loaded.cluster.for_a_shard() if part and not (cluster or scheduler) else loaded.cluster
    place = choose_cluster(stated, cluster, scheduler, workers=workers, wait=wait)
    if place != loaded.cluster:
        loaded = loaded.replace(cluster=place)
    folder = results_folder(loaded, out, part)
    if dry_run:
        from sdsim.experiment.execution.forecast import forecast

        print_text(forecast(loaded, folder, part, retry, redo or ()))
        return
    with saving_to(folder, redo), unwinding_on_signals():
        package = Package(folder, loaded, with_data=with_data)
        dataset = execute(
            loaded, folder, shard=part, retry=retry, redo=redo or (), report=False, package=package
        )
        if not part:
            with activity("Writing the report"):
                from sdsim.analysis.outputs import write_outputs
                from sdsim.analysis.report import run_table

                table = run_table(dataset, write_outputs(dataset, folder))
            print_text(table)


def _parse_shard(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/(\d+)", text.strip())):
        raise InputError(f"--shard takes a part and a count, such as 3/10, not {text!r}.")
    return int(found[1]), int(found[2])
