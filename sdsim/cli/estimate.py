"""`sdsim estimate`."""

import json
import sys
from typing import Annotated, Any

import typer

from sdsim.cli._table_command import EstimatorName, File, Options, Seed, TableCommand, Threads
from sdsim.cli._text import print_text


def panels() -> dict[Any, str]:
    from sdsim.applied.report import ReportOptions
    from sdsim.applied.sources import SourceOptions
    from sdsim.data.layout import Columns, Layout

    return {
        Columns: "The table",
        Layout: "The question",
        SourceOptions: "The question",
        ReportOptions: "Further results",
    }


@TableCommand(panels)
def command(
    file: File,
    estimator: EstimatorName = "synthetic",
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, and nothing else.")
    ] = False,
    *,
    options: Options,
) -> None:
    """Predict a region's mean outcome under a new policy, from your own table."""
    from sdsim.applied.estimate import estimate

    with options.running():
        fit = estimate(file, estimator=estimator, seed=seed, threads=threads, **options.keywords)
    print_text(json.dumps(fit.to_dict(), allow_nan=False) if as_json else options.spelled(str(fit)))
    for written in filter(None, map(options.keywords.get, ("report", "latex"))):
        print(f"Wrote {written}", file=sys.stderr)
