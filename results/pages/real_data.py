from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import sdsim
from results.page import Document
from results.real_tables import ESTIMATED, TABLES, estimators
from sdsim.analysis.figures import style
from sdsim.applied.backtest.summary import HOW_TO_READ, measures_table

TITLES = {
    "cps": "CPS: the rises of 2023",
    "atus": "Time-use survey: rises from 2004 to 2016",
    "rand": "RAND: the 95% arm",
    "rand-free": "RAND: free care",
}
_WIDEST_RATIO = 3.0


def compute(runs: Path) -> None:
    for name, table in TABLES.items():
        options = table.columns | table.cases
        sdsim.backtest(table.read(), estimators=estimators(table), out=runs / name, **options)


def write(page: Document, runs: Path) -> None:
    found = {name: xr.load_dataset(runs / name / "backtest.nc") for name in TABLES}
    cps, atus, rand, free = found.values()
    mended = "synthetic" + ESTIMATED

    def of(results: xr.Dataset, measure: str, estimator: str = "synthetic") -> str:
        decimals = 2 if measure in ("rmse_ratio", "coverage") else 3
        return f"{float(results[measure].sel(estimator=estimator)):.{decimals}f}"

    def strengths(results: xr.Dataset) -> str:
        values = results["policy_strength"].sel(estimator=mended)
        return f"{float(values.min()):.1f} to {float(values.max()):.1f}"

    page.text(
        f"""
        # Would it have worked on real data?

        For minimum wages, not as published. In the Current Population Survey (CPS) the forecast
        that nothing changes beat it clearly. With the policy's strength estimated, it does about
        as well as that forecast, because it then predicts almost no effect. In the RAND experiment,
        where the policy's effect is large, it beat no change. These are
        [backtests](../../docs/backtests.md).

        - **CPS, {cps.sizes["case"]} rises in 2023.** `synthetic` had an RMSE of {of(cps, "rmse")},
        against {of(cps, "rmse", "no-change")} for no change and {of(cps, "rmse", "fixed-effects")}
        for fixed effects. It predicted job losses that did not come: its bias is
        {of(cps, "bias")}. The estimated strengths run from {strengths(cps)}, where the model
        assumes 1. With them the RMSE is {of(cps, "rmse", mended)}. The Tobit makes the same
        assumption, and did worst.
        - **American Time Use Survey, {atus.sizes["case"]} rises.** `synthetic` had
        {of(atus, "rmse_ratio")} times the RMSE of no change, and `efficient`
        {of(atus, "rmse_ratio", "efficient")} times. That is weak evidence for the method. A state
        has only a few hundred rows a year, so last year's mean is noisy, and even a linear
        fit to several years gains. `synthetic` again overstated the losses,
        with a bias of {of(atus, "bias")},
        although many of the rises met a recession. Its interval covered {of(atus, "coverage")},
        and {of(atus, "coverage", mended)} with the strength estimated.
        - **RAND, the 95% arm at five sites.** `synthetic` had an RMSE of {of(rand, "rmse")},
        against {of(rand, "rmse", "no-change")} for no change. But simple rivals beat it: a logit
        had {of(rand, "rmse", "logit")}, and fixed effects {of(rand, "rmse", "fixed-effects")}.
        `efficient` had {of(rand, "rmse", "efficient")}. Five cases cannot rank these.
        - **RAND, free care.** Here `synthetic` had {of(free, "rmse")}, the logit
        {of(free, "rmse", "logit")} and no change {of(free, "rmse", "no-change")}.
        - **The fitted weights never mattered.** Equal weights, the best source and pooled sources
        did as well as `synthetic` in every table.
        """
    )
    page.figure("errors", _ratios(found), "Each estimator's RMSE over that of no change")
    page.text(
        """
        ## Choices

        They are in [`real_tables.py`](../real_tables.py), and were fixed before these backtests
        ran. An earlier trial had shown the errors of `synthetic` and no change in the CPS and in
        RAND's 95% arm. Free care was not planned as a case, and is shown because it was computed.
        The estimators have their defaults. In the surveys each case has five sources, chosen
        automatically, and uses the survey weights. The time-use sample is people aged 16 to 24, and
        older ones to 64 with at most a diploma, in cases of 100 rows or more.

        RAND's outcome is any spending, and no change is the mean of a site's other arms. Its index
        is a single one in log(1 + coinsurance), which has no strength to estimate. Rows are
        clustered by person, although families were assigned, so its standard errors are too small.
        """
    )
    page.text(
        f"""
        ## Every estimator

        {HOW_TO_READ} An estimator with fewer cases could not fit the others. The reduced forms, and
        the Tobit's strength, need an earlier change of policy in the target. In DC too few workers
        are of other races to fit the wage equation.
        """
    )
    for name, results in found.items():
        page.text(f"### {TITLES[name]}")
        table = measures_table(results)
        page.frame(pd.DataFrame(table.body, columns=table.header))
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
    parts = {name: results.drop_dims("case").to_dataframe() for name, results in found.items()}
    page.write(pd.concat(parts, names=["table"]).reset_index())


def _ratios(found: dict[str, xr.Dataset]) -> Figure:
    figure, every = style.panels(len(found), 2, 2.5, sharex=True, sharey=True)
    names = [name for name in found["cps"].estimator.values if ESTIMATED not in name][:-1]
    unjoined: style.Look = {"linestyle": ""}
    looks = {"": style.marks(0) | unjoined, ESTIMATED: style.marks(1) | unjoined}
    for axes, (table, results) in zip(every, found.items(), strict=True):
        for shift, (suffix, look) in zip((-0.15, 0.15), looks.items(), strict=True):
            own = results.reindex(estimator=[name + suffix for name in names])
            ratio, places = own["rmse_ratio"].values, np.arange(len(names)) + shift
            axes.errorbar(ratio, places, xerr=own["rmse_ratio_se"].values, elinewidth=0.8, **look)
            for place, value in zip(places, ratio, strict=True):
                if value > _WIDEST_RATIO:
                    text: style.Look = {"ha": "right", "va": "bottom", "size": style.FONT - 1}
                    axes.text(_WIDEST_RATIO, place, f"{value:.1f} →", **text)
        axes.axvline(1, color=style.INK, linewidth=0.7)
        axes.set(xlim=(0, _WIDEST_RATIO), ylim=(len(names) - 0.5, -0.5))
        axes.set_yticks(range(len(names)), names)
        style.title(axes, TITLES[table], 45)
    label = "RMSE over that of no change, with one standard error"
    figure.supxlabel(label, fontsize=style.FONT)
    style.legend(figure, {"as it stands": looks[""], "strength estimated": looks[ESTIMATED]})
    return figure
