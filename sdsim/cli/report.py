"""`sdsim report`."""

from pathlib import Path
from typing import Annotated

import typer

from sdsim.activity import activity, tell
from sdsim.cli._text import print_text


def command(
    results: Annotated[
        Path, typer.Argument(help="The folder of a run, finished or not, or a results.nc.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="Where to write.", show_default="beside the results")
    ] = None,
) -> None:
    """Print a study's table and rebuild its report, from the results saved so far."""
    with activity("Loading"):
        from sdsim.analysis.outputs import write_outputs
        from sdsim.analysis.report import run_table
        from sdsim.experiment.store.folder import open_results

    dataset = open_results(results)
    with activity("Summarising the results"):
        table = run_table(dataset)
    print_text(table)
    source = results if results.is_dir() else results.parent
    folder = out or source
    write_outputs(dataset, folder, source)
    tell(f"The report is {folder / 'report.html'}")
