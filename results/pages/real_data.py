from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import sdsim
from results.page import Document, extent, number
from results.real_tables import ESTIMATED, TABLES, estimators
from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import METHODS
from sdsim.analysis.names import estimator_name
from sdsim.applied.backtest.report import HOW_TO_READ, measures_table

TITLES = {
    "cps": "CPS: the rises of 2023",
    "atus": "Time-use survey: rises from 2004 to 2016",
    "rand": "RAND: 95% coinsurance",
    "rand-free": "RAND: free care",
}
MENDED = "synthetic" + ESTIMATED


def compute(runs: Path) -> None:
    for name, table in TABLES.items():
        options = table.columns | table.cases | {"checks": False}
        sdsim.backtest(table.read(), estimators=estimators(table), out=runs / name, **options)


def _backtests(runs: Path) -> dict[str, xr.Dataset]:
    return {name: xr.load_dataset(runs / name / "backtest.nc") for name in TABLES}


def _summary(runs: Path) -> pd.DataFrame:
    parts = {name: one.drop_dims("case").to_dataframe() for name, one in _backtests(runs).items()}
    return pd.concat(parts, names=["table"]).reset_index()


def _strengths(runs: Path) -> pd.DataFrame:
    """The policy's strength as `synthetic` estimated it in each case of the CPS."""
    found = _backtests(runs)["cps"]["policy_strength"].sel(estimator=MENDED, drop=True)
    return found.to_series().reset_index()


def write(page: Document) -> None:
    summary = page.kept("summary", lambda: _summary(page.run))
    strengths = page.kept("strengths", lambda: _strengths(page.run))["policy_strength"]
    found = {
        name: own.set_index("estimator").to_xarray()
        for name, own in summary.groupby("table", sort=False)
    }

    def of(table: str, measure: str, estimator: str = "synthetic") -> str:
        decimals = {"rmse_ratio": 2, "coverage": 2, "cases": 0}.get(measure, 3)
        return number(float(found[table][measure].sel(estimator=estimator)), decimals)

    cps, atus, rand, free = (partial(of, table) for table in TABLES)
    page.text(
        """
        # Would it have worked on real data?

        For minimum wages, not as published. In the Current Population Survey (CPS), the forecast
        that nothing changes beat the method clearly. With the policy's strength estimated, the
        method predicts almost no effect, and so does about as well as that forecast. In the RAND
        experiment the policy's effect is large, and the method beat no change.

        These are [backtests](../../docs/backtests.md). Each *case* is a policy that one region
        really had. We hide its outcome, predict it, and compare. The RAND Health Insurance
        Experiment assigned families to pay from 0% to 95% of their medical bills.
        Project STAR's trial of small classes has [its own page](../star/README.md).
        """
    )
    page.terms("synthetic", "efficient", "no change", "strength")
    page.text(
        f"""
        - **CPS, {cps("cases", "no-change")} rises in 2023.** `synthetic` had an RMSE of
        {cps("rmse")}, against {cps("rmse", "no-change")} for no change. That is a ratio of
        {cps("rmse_ratio")}. It predicted job losses that did not come, with a bias of
        {cps("bias")}. Fixed effects did about as well as no change.
        - **The policy is weaker than the model assumes.** The model takes its strength to be 1. The
        estimates in the CPS run from {extent(strengths, 1)}. With them, the RMSE of `synthetic`
        falls to {cps("rmse_ratio", MENDED)} times that of no change. The Tobit also assumes a
        strength of 1, and did worst.
        - **American Time Use Survey, {atus("cases", "no-change")} rises.** `synthetic` had
        {atus("rmse_ratio")} times the RMSE of no change, and `efficient`
        {atus("rmse_ratio", "efficient")} times. That is weak evidence for the method. A state has
        only a few hundred rows a year, so last year's mean is noisy. Even a linear fit to several
        years beats that mean.
        - **There too `synthetic` overstated the losses,** although many of the rises met a
        recession. Its bias was {atus("bias")}. Its interval covered {atus("coverage")} of the
        cases, and {atus("coverage", MENDED)} with the strength estimated.
        - **RAND, families who paid 95%, at five sites.** `synthetic` had {rand("rmse_ratio")} times
        the RMSE of no change. But a logit, fixed effects and `efficient` all did better. Five cases
        cannot rank these.
        - **RAND, free care.** `synthetic` had {free("rmse_ratio")} times the RMSE of no change, and
        the logit {free("rmse_ratio", "logit")} times.
        - **The fitted weights never mattered.** In every table, `synthetic` did only about as well
        as equal weights, the single best-fitting source, or one curve for the pooled sources.
        """
    )
    page.figure(
        "errors",
        _ratios(found),
        "Each estimator's RMSE, relative to no change",
        "Bars are one standard error to each side. Shaded rows estimate the policy's strength.",
    )
    page.text(
        """
        ## Choices

        The samples and covariates are in [`real_tables.py`](../real_tables.py), and were fixed
        before these backtests ran. An earlier trial had shown the errors of `synthetic` and no
        change in the CPS and in RAND's 95% arm. Free care was not planned as a case, and is shown
        because it was computed. The estimators have their defaults. In the surveys each case has
        five sources, chosen automatically, and uses the survey weights. The time-use sample is
        people aged 16 to 24, and older ones to 64 with at most a diploma, in cases of 100 rows or
        more.

        RAND's outcome is any spending, and no change is the mean of a site's other arms. Its index
        is linear in log(1 + coinsurance), with a fitted coefficient, so it has no strength. Rows
        are clustered by person, although families were assigned, so its standard errors are too
        small.
        """
    )
    page.text(
        f"""
        ## Every estimator

        {HOW_TO_READ} An estimator with fewer cases could not fit the others. The probit, the logit
        and the linear and polynomial fits need an earlier change of policy in the target. So does
        the Tobit when it estimates the strength. In DC too few workers are of other races to fit
        the wage equation.
        """
    )
    for name, results in found.items():
        page.text(f"### {TITLES[name]}")
        table = measures_table(results)
        page.frame(pd.DataFrame([list(map(str, row)) for row in table.body], columns=table.header))
    page.text(
        """
        The CPS rows are from the Economic Policy Institute's extracts, version 1.0.55. The time-use
        survey is the US Bureau of Labor Statistics', as abridged in the R package atus. The RAND
        Health Insurance Experiment is from the R package sampleSelection. Minimum wages are from
        Vaghul and Zipperer, and for 2023 from the Economic Policy Institute. None of these tables
        is in the project. With them in `../shared/data`, `make results STUDY=real-data` writes this
        folder. [summary.csv](summary.csv) has every measure.
        """
    )
    page.write()


def _ratios(found: dict[str, xr.Dataset]) -> Figure:
    """A line for each estimator, and another where its strength is estimated."""
    figure, every = style.panels(len(found), 4, 3.2, sharex=True, sharey=True)
    labels = [label for label in found["cps"].estimator.values if label != "no-change"]
    for axes, (table, results) in zip(every, found.items(), strict=True):
        own = results.reindex(estimator=labels)
        pairs = zip(labels, own["rmse_ratio"].values, own["rmse_ratio_se"].values, strict=True)
        for place, (label, ratio, error) in enumerate(pairs):
            look = style.unjoined(METHODS[label.removesuffix(ESTIMATED)])
            axes.errorbar(ratio, place, xerr=error, elinewidth=0.8, **look)
            if label.endswith(ESTIMATED):
                style.stripe(axes, place - 0.5, place + 0.5)
        axes.axvline(1, color=style.GREY, linewidth=0.8, linestyle="--")
        axes.tick_params(axis="y", length=0)
        style.title(axes, TITLES[table], 16)
    every[0].set(xscale="log", xlim=(0.15, 6), ylim=(len(labels) - 0.5, -0.5))
    every[0].set_xticks([0.3, 1, 3], ["0.3", "1", "3"])
    every[0].set_xticks([], minor=True)
    every[0].set_yticks(range(len(labels)), list(map(estimator_name, labels)))
    label = "RMSE relative to no change (log scale). Below 1 is better."
    figure.supxlabel(label, fontsize=style.FONT)
    return figure
