"""`sdsim calibrate`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from sdsim.activity import activity
from sdsim.cli._estimate_flags import PANELS, REQUIRED
from sdsim.cli._table_command import File, Flags, Threads
from sdsim.cli._text import print_text

_FLAGS = Flags(PANELS, REQUIRED, without=("report", "latex", "sensitivity", "details"))


def command(
    file: File,
    out: Annotated[Path, typer.Option(help="The folder for the design and its study.")] = Path(
        "calibrated"
    ),
    seed: Annotated[int, typer.Option(min=0, help="The seed of the study.")] = 0,
    threads: Threads = None,
    **flags: Any,
) -> None:
    """Make a design that mimics your table and has a known truth, with a study ready to run."""
    with activity("Loading"):
        from sdsim.analysis.markup import paragraph
        from sdsim.applied.calibration.calibrate import (
            HOLDS_ROWS,
            HOW_TO_READ,
            PAGE,
            STUDY,
            calibration,
        )

    with _FLAGS.running():
        options = _FLAGS.keywords(flags)
        found = calibration(
            file, out, options.pop("estimator", "synthetic"), seed, threads, options
        )
    assert found.mimicry is not None
    truth = found.design.truth()
    sections = [
        f"In the design, the truth is {truth.theta:.4f}, an effect of {truth.effect:+.4f}.",
        found.mimicry.text().rstrip(),
        paragraph(f"{HOW_TO_READ} {out / PAGE} also draws the curves."),
        *(paragraph(f"Warning: {_FLAGS.spelled(text)}") for text in found.warnings),
        paragraph(f"Note: {HOLDS_ROWS}"),
        "To run the study:\n"
        + shlex.join(["sdsim", "run", str(out / STUDY), "--out", str(out / "run")]),
    ]
    print_text("\n\n".join(sections))


_FLAGS.declare(command)
