"""`sdsim backtest`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sdsim.activity import activity
from sdsim.cli._cluster import (
    Redo,
    Scheduler,
    Wait,
    Where,
    WithData,
    Workers,
    choose_cluster,
    saving_to,
)
from sdsim.cli._table_command import File, Options, Seed, TableCommand
from sdsim.cli._text import print_text
from sdsim.data.names import listed


def panels() -> dict[Any, str]:
    from sdsim.applied.backtest.cases import Plan
    from sdsim.data.layout import Columns

    return {Columns: "The table", Plan: "The cases and their sources"}


# A backtest keeps only the prediction and its interval.
@TableCommand(panels, without=("tests", "weight_limits", "policies", "thresholds", "decomposition"))
def command(
    file: File,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder of results. By default it is inside runs/."),
    ] = None,
    estimators: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B,...",
            help="Names from `sdsim list`, or FILE.py:Class. no-change is always added.",
            show_default="synthetic,efficient,fixed-effects",
        ),
    ] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Where = None,
    wait: Wait = None,
    redo: Redo = None,
    with_data: WithData = False,
    *,
    options: Options,
) -> None:
    """Predict past policy changes in your table, and compare with what was observed.

    Each change is called a case. Its outcomes are hidden from the estimators.
    """
    with activity("Loading"):
        from sdsim.applied.backtest.report import REPORT, backtest_blocks
        from sdsim.applied.backtest.run import ESTIMATORS, execute, prepare
        from sdsim.document import to_text
        from sdsim.experiment.study.identity import digest

    with options.running():
        names = listed(",".join(estimators or ESTIMATORS))
        prepared = prepare(file, names, seed, options.keywords)
    study = prepared.study
    folder = out or Path("runs") / f"backtest-{digest(study.statement())[:8]}"
    place = choose_cluster(study.cluster, cluster, scheduler, workers=workers, wait=wait)
    with saving_to(folder, redo):
        results = execute(
            prepared._replace(study=study.replace(cluster=place)),
            folder,
            None,
            None,
            True,
            redo or (),
            with_data,
        )
        summary = options.spelled(to_text(backtest_blocks(results)))
        print_text(f"{summary}\n\nThe report is {folder / REPORT}.")
