"""`sdsim calibrate`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from sdsim.cli._table_command import EstimatorName, File, Options, TableCommand, Threads
from sdsim.cli._text import print_text
from sdsim.cli.estimate import panels


@TableCommand(panels, without=("report", "latex", "sensitivity", "details"))
def command(
    file: File,
    out: Annotated[Path, typer.Option(help="The folder for the design and its study.")] = Path(
        "calibrated"
    ),
    estimator: EstimatorName = "synthetic",
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The seed of the study.")] = 0,
    threads: Threads = None,
    *,
    options: Options,
) -> None:
    """Fit a data-generating process to your table, and write a Monte Carlo study of it.

    The process is called a design. Its true value is known, so the study shows what bias and
    coverage to expect on data like yours.
    """
    from sdsim.applied.calibration.calibrate import PAGE, STUDY, calibration
    from sdsim.document import to_text

    with options.running():
        found = calibration(file, out, estimator, seed, threads, options.keywords)
    run = shlex.join(["sdsim", "run", str(out / STUDY), "--out", str(out / "run")])
    print_text(
        f"{options.spelled(to_text(found.blocks()))}\n\n{out / PAGE} also draws the curves. "
        f"To run the study:\n{run}"
    )
