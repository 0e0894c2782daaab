"""`sdsim merge`."""

from pathlib import Path
from typing import Annotated

import typer

from sdsim.activity import activity, tell
from sdsim.cli._text import print_text


def command(
    folders: Annotated[list[Path], typer.Argument(help="Folders that `sdsim run` wrote.")],
    out: Annotated[Path, typer.Option(help="The folder of the merged results.")],
) -> None:
    """Merge the replications of a study's shards, and summarise them."""
    with activity("Merging"):
        from sdsim.analysis.tables import run_table
        from sdsim.experiment.store.merge import merge

        dataset = merge(folders, out)
    print_text(run_table(dataset))
    if pending := int((dataset["status"] == "pending").sum()):
        tell(
            f"{pending:,} of {dataset['status'].size:,} records are in none of these folders. "
            f"Merge the other shards too, or run the study with --out {out} to compute them."
        )
    tell(f"The results are in {out}")
