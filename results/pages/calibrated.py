import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import sdsim
from results.page import LIMITS, Document, number
from results.real_tables import CALIBRATIONS, TABLES
from results.summaries import by_design
from sdsim import analysis
from sdsim.analysis.cells import rows
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.study.file import load_study

TITLES = {"cps": "Iowa, in the CPS", "atus": "Texas, in the time-use survey"}
CELLS = {"fitted": "the assumptions hold", "own": "as in the survey"}
MEASURES = ["bias", "rmse", "coverage", "length"]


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


def _summary(runs: Path) -> pd.DataFrame:
    parts = {n: rows(sdsim.performance(open_results(runs / n / "run"))) for n in CALIBRATIONS}
    return pd.concat(parts, names=["table"]).reset_index(level=0)


def _detectable(runs: Path) -> pd.DataFrame:
    """The smallest effect that `synthetic` could detect when the assumptions hold."""
    found = []
    for name in CALIBRATIONS:
        own = open_results(runs / name / "run").isel(cell=0).sel(estimator="synthetic")
        found.append({"table": name, "effect": float(sdsim.performance(own)["detectable_effect"])})
    return pd.DataFrame(found).round(2)


def write(page: Document) -> None:
    summary = page.kept("summary", lambda: _summary(page.run))
    least = page.kept("detectable", lambda: _detectable(page.run)).set_index("table")["effect"]
    indexed = summary.set_index(["table", "weights", "estimator"])

    def of(name: str, weights: str, measure: str, estimator: str = "synthetic") -> str:
        return number(indexed.loc[(name, weights, estimator), measure], 2 + (measure == "rmse"))

    iowa, texas = partial(of, "cps", "fitted"), partial(of, "atus", "fitted")
    own_iowa, own_texas = partial(of, "cps", "own"), partial(of, "atus", "own")
    page.text(
        """
        # What should one expect from survey data of a realistic size?

        The method assumes that the policy acts only through the index. If that holds, the intervals
        cover, but they are too long to show the effect reliably. Both surveys that we tried reject
        the assumption. With the policy as weak as the surveys suggest, most intervals miss. The
        forecast of no change then has the lowest RMSE.

        We simulate two designs, each [calibrated](../../docs/calibration.md) to a public survey.
        The new policy is a minimum wage of \\$9. One target is Iowa in the Current Population
        Survey, with Nebraska, South Dakota and Minnesota as sources. The other is Texas in the
        American Time Use Survey, with Illinois, Ohio and Washington. Every estimator takes the
        policy's strength to be 1.
        """
    )
    page.terms("synthetic", "efficient", "no change", "strength", "effect", "curve")
    page.text(
        f"""
        **When the assumptions hold,** the target mixes the sources and the strength is 1.

        - `synthetic` covers in {iowa("coverage")} of samples in Iowa, and {texas("coverage")} in
        Texas.
        - In Iowa the true effect is {iowa("true_effect")}, but `synthetic` needs an effect of
        {least["cps"]:.2f} in size to detect it 80% of the time. In Texas the true effect is
        {texas("true_effect")}, and {least["atus"]:.2f} is needed.
        - In Iowa `efficient` is the most accurate. Its RMSE is {iowa("rmse", "efficient")}, against
        {iowa("rmse")} for `synthetic`. But its interval is longer, because the index is discrete.
        - In Texas the Tobit wins narrowly. But in Iowa its interval covers in only
        {iowa("coverage", "tobit")} of samples.

        **As in the survey,** the target keeps its own curve, which need not be a mix. The strength
        is the estimated one: {own_iowa("policy_strength")} in Iowa and
        {own_texas("policy_strength")} in Texas.

        - `synthetic` covers in only {own_iowa("coverage")} of samples in Iowa, and
        {own_texas("coverage")} in Texas.
        - `efficient` covers in {own_iowa("coverage", "efficient")} of samples in Iowa, and
        {own_texas("coverage", "efficient")} in Texas.
        - In Iowa the forecast of no change has an RMSE of {own_iowa("rmse", "no-change")}, against
        {own_iowa("rmse")} for `synthetic`. In Texas its lead is smaller.

        Only the fixed-effects regression covers in both cases and both states. With four regions,
        its interval is too long to say anything.

        Estimating the strength is the remedy for the second case. It is not simulated here. The
        [backtests](../real-data/README.md) try it on the surveys themselves.
        """
    )
    for name, title in TITLES.items():
        own = summary[summary["table"] == name]
        named = by_design(own, own["weights"].map(CELLS))
        page.text(f"## {title}")
        figure = analysis.plot_accuracy(named, measures=MEASURES)
        page.figure(name, figure, f"Bias, RMSE, coverage and length for {title}", LIMITS)
        page.table(named, MEASURES)
    count = (summary["usable"] + summary["failures"]).min()
    page.text(
        f"""
        There are {count:,} replications a cell and 200 bootstrap draws. Monte Carlo standard errors
        are in parentheses. The regions and covariates are in [`real_tables.py`](../real_tables.py),
        and were fixed before any result was seen. The [backtests' page](../real-data/README.md)
        credits the data. With the tables in `../shared/data`, `make results STUDY=calibrated`
        writes this folder. [summary.csv](summary.csv) has every measure.

        In Texas, the figures for `efficient` leave out its
        [allowance for a discrete index](../../docs/efficient.md#bias).
        """
    )
    page.write()
