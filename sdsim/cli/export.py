"""`sdsim export`."""

from pathlib import Path
from typing import Annotated

import typer

from sdsim.activity import activity, tell


def command(
    folder: Annotated[Path, typer.Argument(help="A folder of results, or its results.nc.")],
    file: Annotated[Path, typer.Argument(help="The .csv or .parquet file to write.")],
) -> None:
    """Write a study's results as a table, with one row for each estimator and sample."""
    with activity("Exporting"):
        from sdsim.experiment.store.export import export
        from sdsim.experiment.store.folder import open_results

        rows = export(open_results(folder), file)
    tell(f"Wrote {rows:,} rows to {file}")
