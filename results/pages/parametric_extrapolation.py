import pandas as pd
import xarray as xr

from results.page import LIMITS, Page, with_error
from results.summaries import by_design
from sdsim import analysis
from sdsim.analysis.cells import rows
from sdsim.analysis.names import estimator_name

OURS = ["synthetic", "efficient"]
STRUCTURAL = [*OURS, "tobit", "joint-tobit"]
REDUCED_FORMS = ["probit", "logit", "linear", "polynomial"]
TRANSFERS = ["best-source", "equal-weights", "pooled"]
NORMAL, MIXTURE, TWO_MODES, SHIFTED = "", "(0.5, 0.3, 0.2)", "(0.5, 0, 0.5)", "(0, 1, 0)"
DESIGNS = {
    NORMAL: "normal errors",
    MIXTURE: "mixed errors",
    TWO_MODES: "two modes",
    SHIFTED: "no transfer",
}
"""By their weights. The design `normal-errors` has no such field."""
TRANSFERABLE = [NORMAL, MIXTURE, TWO_MODES]
FAR = {"new_policy": 13, "n": 1000}
MEASURES = ["bias", "rmse", "coverage", "length"]


def write(page: Page) -> None:
    def far(measure: str, estimator: str, design: str, n: int = 1000) -> str:
        return page.value(measure, estimator=estimator, weights=design, new_policy=13, n=n)

    def span(measure: str, estimator: str | list[str], **values: float) -> str:
        return page.span(measure, estimator=estimator, weights=TRANSFERABLE, **values)

    page.text(
        """
        # When does it beat parametric extrapolation?

        When transferability holds and the parametric model is wrong enough to be biased. Even then
        it wins on coverage more than on RMSE, and its interval is longer. At n = 250 one of two
        Tobits had a lower RMSE than `synthetic` in all four designs.

        The target's minimum wage never passed 7.25, and we predict employment at up to 13. With
        *normal errors* the Tobits' model is right. With *mixed errors* or *two modes* it is wrong.
        In *no transfer* it is right, and the target is not a mix of the sources. The *Tobit* is
        fitted in two steps, and the *joint Tobit* in one.
        [The manual](../../docs/rivals.md) describes every estimator.
        """
    )
    page.terms("synthetic", "efficient", "no change", "n")
    page.text(
        f"""
        Figures are at the new policy 13 with n = 1,000, unless stated.

        - **Our intervals cover in the three designs where transferability holds.** At every policy
        and n, `synthetic` covers in {span("coverage", "synthetic")} of samples, and
        `efficient` in {span("coverage", "efficient")}.
        - **With normal errors the joint Tobit wins.** Its RMSE is
        {far("rmse", "joint-tobit", NORMAL)}, against {far("rmse", "synthetic", NORMAL)} for
        `synthetic` and {far("rmse", "efficient", NORMAL)} for `efficient`.
        - **With mixed errors the joint Tobit is biased.** Its interval covers in
        {far("coverage", "joint-tobit", MIXTURE, 250)} of samples at n = 250, and in
        {far("coverage", "joint-tobit", MIXTURE)} at 1,000. The two-step Tobit does better, and
        covers in {far("coverage", "tobit", MIXTURE)}.
        - **With two modes the Tobits change places.** The two-step one covers in
        {far("coverage", "tobit", TWO_MODES)} of samples. The joint one happens to be nearly
        unbiased, and has the lowest RMSE.
        - **Where transferability fails, our estimators lose outright.** `synthetic` then covers in
        {far("coverage", "synthetic", SHIFTED)} of samples, and `efficient` in
        {far("coverage", "efficient", SHIFTED)}. The joint Tobit covers in
        {far("coverage", "joint-tobit", SHIFTED)}.
        - **Just beyond the observed policies, the choice matters little.** At 8.5 with n = 250, our
        two estimators and the Tobits cover in
        {page.span("coverage", estimator=STRUCTURAL, new_policy=8.5)} of samples.

        The simpler estimators do worse. In the first three designs the RMSE of `synthetic` is
        {span("rmse", "synthetic", **FAR)}.

        - **Probit, logit, linear and polynomial fits** learn from the policy's small changes in the
        target. Their RMSE is {span("rmse", REDUCED_FORMS, **FAR)}.
        - **Fixed effects** also use the sources, with one slope for all regions. Their RMSE is
        {span("rmse", "fixed-effects", **FAR)}.
        - **No change** is far off here, because the policy has a large effect. Its RMSE is
        {span("rmse", "no-change", **FAR)}. On [real data](../real-data/README.md) it can win.
        - **One source, equal weights or the pooled sources** give intervals that cover in
        {span("coverage", TRANSFERS, **FAR)} of samples.
        """
    )
    furthest = page.where(**FAR)
    named = by_design(furthest, furthest["weights"].map(DESIGNS))
    figure = analysis.plot_accuracy(named, measures=MEASURES[1:])
    page.figure("rivals", figure, "Every estimator at the new policy 13, with n = 1,000", LIMITS)
    figure = analysis.plot_accuracy(_along_policy(page), "new_policy", MEASURES[1:])
    page.figure(
        "structural",
        figure,
        "Our estimators and the Tobits as the new policy moves out, with n = 250",
        LIMITS.replace("Bars", "Bands"),
    )
    page.text("Every estimator at the new policy 13, with n = 1,000:")
    page.table(named, MEASURES)
    page.text("Each RMSE over that of `synthetic` on the same samples, at the new policy 13:")
    page.frame(_ratios(page.kept("paired", lambda: _paired(page))))


def _along_policy(page: Page) -> xr.Dataset:
    small = page.where(n=250, estimator=STRUCTURAL)
    parts = [
        by_design(own.drop(columns="new_policy"), own["weights"].map(DESIGNS)).expand_dims(
            new_policy=[policy]
        )
        for policy, own in small.groupby("new_policy")
    ]
    return xr.concat(parts, "new_policy")


def _paired(page: Page) -> pd.DataFrame:
    compared = analysis.compare(page.cells(new_policy=13).sel(estimator=STRUCTURAL), "synthetic")
    found = rows(compared)
    found["design"] = found["weights"].map(DESIGNS)
    return found[["design", "n", "estimator", "rmse_ratio", "rmse_ratio_mcse"]]


def _ratios(paired: pd.DataFrame) -> pd.DataFrame:
    shown = paired.assign(
        ratio=list(map(with_error, paired["rmse_ratio"], paired["rmse_ratio_mcse"])),
        estimator=paired["estimator"].map(estimator_name),
    )
    wide = shown.pivot_table("ratio", ["design", "n"], "estimator", aggfunc="first", sort=False)
    return wide.reset_index()
