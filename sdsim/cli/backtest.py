"""`sdsim backtest`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sdsim.activity import activity
from sdsim.cli._cluster import Scheduler, Wait, Where, Workers, choose_cluster, saving_to
from sdsim.cli._estimate_flags import FLAGS, LIST, PANELS, Flag
from sdsim.cli._table_command import File, Flags, Seed
from sdsim.cli._text import print_text

# fmt: off
_OWN = {
    "The cases": (
        FLAGS["covariates"],
        Flag("hide", "NAME", "Which outcomes to hide and predict. changes: each period in which a "
             "region's policy went beyond its earlier values. highest or lowest: each region's "
             "most extreme policy, such as one arm of an experiment.", "changes"),
        Flag("targets", LIST, "Use only these regions' cases."),
        Flag("periods", LIST, "Use only these periods' cases."),
        Flag("new_policies", LIST, "Use only the cases with these policies."),
        Flag("min_rows", "N", "The fewest rows that a case may have.", "30"),
        FLAGS["where"],
    ),
    "The predictions": (
        Flag("estimators", LIST, "Names from `sdsim list`, or FILE.py:Class. no-change is always "
             "added.", "synthetic,efficient,fixed-effects"),
        Flag("sources", LIST, "The source regions, or auto to choose them for each case.", "auto"),
        FLAGS["source_count"],
        Flag("predict", "REGION", "Also predict this region's outcome under --new-policy, with an "
             "interval widened by the backtest's errors."),
        Flag("new_policy", "NUMBER", "The new policy for --predict."),
    ),
}
# fmt: on
_SHARED = {
    name: flags for name, flags in PANELS.items() if name not in ("The question", "Further results")
}
_FLAGS = Flags(_OWN | _SHARED, ["covariates"], without=("estimator", "tests", "weight_limits"))


def command(
    file: File,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder of results. By default it is inside runs/."),
    ] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Where = None,
    wait: Wait = None,
    **flags: Any,
) -> None:
    """Predict past policy changes in your table, and compare with what was observed.

    Each change is called a case. Its outcomes are hidden from the estimators.
    """
    with activity("Loading"):
        from sdsim.applied.backtest.results import REPORT
        from sdsim.applied.backtest.run import ESTIMATORS, execute, prepare
        from sdsim.applied.backtest.summary import summary
        from sdsim.experiment.study.identity import digest

    with _FLAGS.running():
        options = _FLAGS.keywords(flags)
        prepared = prepare(file, options.pop("estimators", ESTIMATORS), seed, options)
    study = prepared.study
    folder = out or Path("runs") / f"backtest-{digest(study.statement())[:8]}"
    place = choose_cluster(study.cluster, cluster, scheduler, workers=workers, wait=wait)
    with saving_to(folder):
        results = execute(
            prepared._replace(study=study.replace(cluster=place)), folder, None, None, True
        )
        print_text(f"{_FLAGS.spelled(summary(results))}\n\nThe report is {folder / REPORT}.")


_FLAGS.declare(command)
