from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import sdsim
from results.page import Document, extent, number
from results.real_tables import STAR, estimators
from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import METHODS
from sdsim.analysis.names import estimator_name
from sdsim.applied.backtest.design import EFFECT
from sdsim.applied.backtest.report import HOW_TO_READ_EFFECTS, measures_table
from sdsim.inference.draws import critical_value

_OF_A_CASE = ["observed_effect", "observed_effect_se", *EFFECT, "failed_checks"]


def compute(runs: Path) -> None:
    sdsim.backtest(STAR.read(), estimators=estimators(STAR), out=runs, **STAR.columns | STAR.cases)


def write(page: Document) -> None:
    def results() -> xr.Dataset:
        return xr.load_dataset(page.run / "backtest.nc")

    def each_case() -> pd.DataFrame:
        frame = results()[_OF_A_CASE].to_dataframe(["case", "estimator"]).reset_index()
        return frame[["region", "estimator", *_OF_A_CASE]]

    summary = page.kept("summary", lambda: results().drop_dims("case").to_dataframe().reset_index())
    found, cases = summary.set_index("estimator").to_xarray(), page.kept("cases", each_case)
    own = cases[cases["estimator"] == "synthetic"]

    def of(measure: str, estimator: str = "synthetic") -> str:
        return number(float(found[f"effect_{measure}"].sel(estimator=estimator)), 1)

    page.text(
        """
        # Could other schools have predicted a trial?

        Roughly. In Project STAR, the predicted effects of a small class were near the experiment's.
        But their intervals were very wide, and three cases cannot rank the estimators.

        Project STAR assigned kindergarten pupils to small or regular classes, at random within each
        school. This is a [backtest](../../docs/backtests.md#score-an-experiments-effects). We hide
        the small classes of the urban, suburban or rural schools, and predict their effect on the
        total test score from the other two groups. The index is
        [`programme`](../../docs/indices.md#a-programme-that-the-target-never-had).
        """
    )
    page.terms("synthetic", "efficient", "no change")
    page.text(
        f"""
        - **The experiment's effects** run from {extent(own["observed_effect"], 1)} points, with
        standard errors of {extent(own["observed_effect_se"], 1)}. So the benchmark is itself noisy.
        - **The RMSE of the predicted effect** was {of("rmse")} for `synthetic` and
        {of("rmse", "efficient")} for `efficient`, against {of("rmse", "no-change")} for predicting
        no effect. The experiment's own noise could explain all the error of the first two.
        - **The intervals say little.** That of `synthetic` was {of("length")} points long on
        average, and included zero in every case. The covariates hardly predict a score, and both
        estimators failed the check of a noisy index in every case.
        - **Simpler methods did as well.** Equal weights had an RMSE of
        {of("rmse", "equal-weights")}, and a regression with fixed effects
        {of("rmse", "fixed-effects")}. That regression assumes the same effect in points everywhere.
        """
    )
    page.figure(
        "effects",
        _effects(cases),
        "The effect of a small class, as predicted and as measured",
        "Bars are 95% intervals. The line and the band are those of the experiment.",
    )
    page.text(
        f"""
        ## Choices

        The choices are in [`real_tables.py`](../real_tables.py), and were fixed before any
        prediction was made from this table. The experiment's effects were known by then. The
        covariates are the teacher's experience, and the pupil's sex, race and free lunch. Regular
        classes with and without an aide are the control arm. Classes are the clusters, and the
        experiment's effect compares classes within a school.

        ## Every estimator

        {HOW_TO_READ_EFFECTS} Standard errors are in parentheses.
        """
    )
    for table in (measures_table(found, "effect_"), measures_table(found)):
        page.frame(pd.DataFrame([list(map(str, row)) for row in table.body], columns=table.header))
    page.text(
        """
        The rows are from Tennessee's Project STAR, as in the R package PoEdata by Colonescu. They
        are not in the project. With `star.rda` in `../shared/data`, `make results STUDY=star`
        writes this folder. [cases.csv](cases.csv) has each prediction and its failed checks.
        """
    )
    page.write()


def _effects(cases: pd.DataFrame) -> Figure:
    groups = cases[cases["estimator"] != "no-change"].groupby("region")
    figure, every = style.panels(len(groups), 3, 1.8, sharex=True, sharey=True)
    for axes, (region, own) in zip(every, groups, strict=True):
        observed, se = own[["observed_effect", "observed_effect_se"]].iloc[0]
        margin = critical_value(0.05, np.inf) * se
        axes.axvspan(observed - margin, observed + margin, color=style.SHADE, linewidth=0)
        axes.axvline(observed, color=style.INK, linewidth=0.8)
        axes.axvline(0, color=style.GREY, linewidth=0.8, linestyle="--")
        for place, (name, effect, low, high) in enumerate(own[["estimator", *EFFECT]].to_numpy()):
            sides, look = [[effect - low], [high - effect]], style.unjoined(METHODS[name])
            axes.errorbar(effect, place, xerr=sides, elinewidth=0.8, **look)
        axes.set_yticks(range(len(own)), list(map(estimator_name, own["estimator"])))
        axes.set_ylim(len(own) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        style.title(axes, f"{region} schools".capitalize(), 20)
    figure.supxlabel("Effect on the total score", fontsize=style.FONT)
    return figure
