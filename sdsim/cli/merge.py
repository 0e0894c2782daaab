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
    """Merge the parts of a study that `sdsim run --shard` computed, and summarise them."""
    with activity("Merging"):
        from sdsim.analysis.report import run_table
        from sdsim.experiment.package.merge import merge

        dataset = merge(folders, out)
        table = run_table(dataset)
    print_text(table)
    if pending := int((dataset["status"] == "pending").sum()):
        tell(
            f"{pending:,} of {dataset['status'].size:,} fits are in none of these folders. Merge "
            f"the other shards too, or run the study with --out {out} to compute them."
        )
    tell(f"The results are in {out}")
