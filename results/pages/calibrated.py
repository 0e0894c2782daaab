import warnings
from pathlib import Path

import pandas as pd

import sdsim
from results.page import Document
from results.real_tables import CALIBRATIONS, TABLES
from sdsim import analysis
from sdsim.analysis.cells import rows
from sdsim.analysis.in_words import detectable_effect
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.study.file import load_study

TITLES = {"cps": "Iowa, in the CPS", "atus": "Texas, in the time-use survey"}


def compute(runs: Path) -> None:
    """The study that `sdsim calibrate` writes, in its first and last cells."""
    for name, question in CALIBRATIONS.items():
        table, folder = TABLES[name], runs / name
        if not (folder / "study.toml").exists():
            with warnings.catch_warnings(action="ignore"):
                options = table.columns | question | {"tests": (), "weight_limits": False}
                sdsim.calibrate(table.read(), out=folder, **options)
        study = load_study(folder / "study.toml")[0]
        sdsim.run(study.replace(cells=(study.cells[0], study.cells[-1])), folder / "run")


def write(page: Document, runs: Path) -> None:
    found = {name: open_results(runs / name / "run") for name in CALIBRATIONS}
    summaries = {name: sdsim.performance(results) for name, results in found.items()}

    def of(name: str, cell: int, measure: str, estimator: str = "synthetic") -> str:
        return f"{float(summaries[name][measure].isel(cell=cell).sel(estimator=estimator)):.3f}"

    def true(name: str, cell: int, field: str = "true_effect") -> str:
        return f"{float(found[name][field].isel(cell=cell)):.2f}"

    def detectable(name: str) -> str:
        own = found[name].isel(cell=0).sel(estimator="synthetic")
        ends = (own[each].values for each in ("effect_lower", "effect_upper", "true_effect"))
        return f"{detectable_effect(*ends):.2f}"

    page.text(
        f"""
        # What should one expect from tables like these?

        If the index assumption holds, the intervals cover, but they are too long to show the effect
        reliably. Both real tables reject that assumption. With the policy as weak as they suggest,
        the intervals miss, and no change has the lowest RMSE.

        Each design is [calibrated](../../docs/calibration.md) to a public survey, for a minimum
        wage of \\$9. One is Iowa in the Current Population Survey, with Nebraska, South Dakota and
        Minnesota as sources. The other is Texas in the American Time Use Survey, with Illinois,
        Ohio and Washington. Every estimator takes the policy's strength to be 1.

        - **When the assumptions hold,** the target mixes the sources and the strength is 1.
        `synthetic` covers {of("cps", 0, "coverage")} in Iowa and {of("atus", 0, "coverage")} in
        Texas. The true effects are {true("cps", 0)} and {true("atus", 0)}, but the smallest that
        it could detect are {detectable("cps")} and {detectable("atus")}.
        - **The best estimator then differs.** In Iowa `efficient` has an RMSE of
        {of("cps", 0, "rmse", "efficient")}, against {of("cps", 0, "rmse")} for `synthetic`. In
        Texas the Tobit wins narrowly, with {of("atus", 0, "rmse", "tobit")} against
        {of("atus", 0, "rmse")}. In Iowa its interval covers only
        {of("cps", 0, "coverage", "tobit")}.
        - **As the tables have it,** the target has its own curve, and the strengths are
        {true("cps", 1, "policy_strength")} and {true("atus", 1, "policy_strength")}. `synthetic`
        then covers {of("cps", 1, "coverage")} and {of("atus", 1, "coverage")}, and `efficient`
        {of("cps", 1, "coverage", "efficient")} and {of("atus", 1, "coverage", "efficient")}. No
        change has an RMSE of {of("cps", 1, "rmse", "no-change")} and
        {of("atus", 1, "rmse", "no-change")}, against {of("cps", 1, "rmse")} and
        {of("atus", 1, "rmse")} for `synthetic`.
        - **Only fixed effects covers in all four cells.** With four regions, its interval is too
        long to say anything.

        Estimating the strength is the remedy for the second case. It is not simulated here; the
        [backtests](../real-data/README.md) try it on the surveys themselves.
        """
    )
    for name, title in TITLES.items():
        page.text(f"## {title}")
        figure = analysis.plot_accuracy(summaries[name], measures=["bias", "coverage"])
        page.figure(name, figure, f"Bias and coverage for {title}")
        page.table(summaries[name], ["bias", "rmse", "coverage", "length"])
    count = min(results.sizes["replication"] for results in found.values())
    page.text(
        f"""
        There are {count:,} replications a cell and 200 bootstrap draws. Monte Carlo standard errors
        are in parentheses. The regions and covariates are in [`real_tables.py`](../real_tables.py),
        and were fixed before any result was seen. The [backtests' page](../real-data/README.md)
        credits the data. With the tables in `../shared/data`, `make results STUDY=calibrated`
        writes this folder. [summary.csv](summary.csv) has every measure.
        """
    )
    parts = {name: rows(summary) for name, summary in summaries.items()}
    page.write(pd.concat(parts, names=["table"]).reset_index(level=0))
