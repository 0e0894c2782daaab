"""`sdsim estimate`."""

import json
import sys
from typing import Annotated, Any

import typer

from sdsim.activity import activity
from sdsim.cli._estimate_flags import PANELS, REQUIRED
from sdsim.cli._table_command import File, Flags, Seed, Threads
from sdsim.cli._text import print_text

_FLAGS = Flags(PANELS, REQUIRED)


def command(
    file: File,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, and nothing else.")
    ] = False,
    **flags: Any,
) -> None:
    """Predict a region's mean outcome under a new policy, from your own table."""
    with activity("Loading"):
        from sdsim.applied.estimate import estimate

    with _FLAGS.running():
        fit = estimate(file, seed=seed, threads=threads, **_FLAGS.keywords(flags))
    print_text(json.dumps(fit.to_dict(), allow_nan=False) if as_json else _FLAGS.spelled(str(fit)))
    for written in filter(None, (flags["report"], flags["latex"])):
        print(f"Wrote {written}", file=sys.stderr)


_FLAGS.declare(command)
