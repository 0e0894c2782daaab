import xarray as xr

import sdsim
from results.page import Page
from sdsim import analysis

REDUCED_FORMS = ["probit", "logit", "linear", "polynomial"]
TRANSFERS = ["best-source", "equal-weights", "pooled"]
STRUCTURAL = ["synthetic", "tobit", "joint-tobit"]
NORMAL, MIXTURE, TWO_MODES, SHIFTED = "", "(0.5, 0.3, 0.2)", "(0.5, 0, 0.5)", "(0, 1, 0)"
DESIGNS = {NORMAL: "normal", MIXTURE: "mixture", TWO_MODES: "two modes", SHIFTED: "no transfer"}
"""By their weights. The design `normal-errors` has no such field."""
TRANSFERABLE = [NORMAL, MIXTURE, TWO_MODES]


def write(page: Page) -> None:
    def far(measure: str, estimator: str, design: str, n: int = 1000) -> str:
        return page.one(measure, estimator=estimator, weights=design, n=n, new_policy=13)

    def span(measure: str, estimator: str | list[str], **values: float) -> str:
        return page.span(measure, estimator=estimator, weights=TRANSFERABLE, **values)

    page.text(
        f"""
        # When does it beat parametric extrapolation?

        When transferability holds and the model's error biases its prediction, which matters more
        as the policy moves out and the sample grows. It wins on coverage more than on RMSE, and its
        interval is the longer. A right model is more precise, and so was one wrong one. The
        target's minimum wage never passed 7.25. Figures are at the furthest new policy, 13, with
        n = 1,000, unless they say otherwise.

        - **Synthetic decomposition** covers {span("coverage", "synthetic")} at every policy and n
        of the three designs in which transferability holds. Its
        [weight set](../weight-set/README.md) covers only
        {page.span("weight_set_coverage", estimator="synthetic", weights=NORMAL)} in the first.
        - **With normal errors the structural model wins.** The joint Tobit's RMSE is
        {far("rmse", "joint-tobit", NORMAL)}, against {far("rmse", "synthetic", NORMAL)}, and its
        interval is about half as long.
        - **With the reference design's mixture** the joint Tobit has a bias of
        {far("bias", "joint-tobit", MIXTURE)}. It covers
        {far("coverage", "joint-tobit", MIXTURE, 250)} at n = 250, and
        {far("coverage", "joint-tobit", MIXTURE)} at 1,000. The two-step Tobit's RMSE is below ours
        at n = 250 and above it at 1,000, where it covers {far("coverage", "tobit", MIXTURE)}.
        - **With two modes** the Tobits change places. The two-step one covers
        {far("coverage", "tobit", TWO_MODES)}, while the joint one happens to be nearly unbiased,
        with an RMSE of {far("rmse", "joint-tobit", TWO_MODES)} against
        {far("rmse", "synthetic", TWO_MODES)}.
        - **Where transferability fails and the errors are normal, it loses outright,** with a bias
        of {far("bias", "synthetic", SHIFTED)} and a coverage of
        {far("coverage", "synthetic", SHIFTED)}. The joint Tobit covers
        {far("coverage", "joint-tobit", SHIFTED)}.
        - **Reduced forms** learn the policy's effect from its small changes in the target. In the
        first three designs their RMSE is {span("rmse", REDUCED_FORMS, new_policy=13, n=1000)},
        against {span("rmse", "synthetic", new_policy=13, n=1000)}. A polynomial in the Tobit's
        index covers {span("coverage", "index-polynomial", new_policy=13, n=1000)} there.
        - **Simpler transfers** from one source, equal weights or the pooled sources cover
        {span("coverage", TRANSFERS, new_policy=13, n=1000)} there.
        - **Just outside the support,** at 8.5 with n = 250, almost everyone is matched. In all four
        designs synthetic decomposition and the Tobits then cover
        {page.span("coverage", estimator=STRUCTURAL, new_policy=8.5)}.
        """
    )
    close = sdsim.performance(_named(page.cells(n=250)).sel(estimator=STRUCTURAL))
    figure = analysis.plot_accuracy(close.drop_vars("n"), "new_policy", ["rmse", "coverage"])
    page.figure("structural", figure, "RMSE and coverage against the structural models, n = 250")
    furthest = _named(page.cells(new_policy=13)).drop_vars("new_policy")
    page.text("Paired with synthetic decomposition, at the new policy 13:")
    paired = analysis.compare(furthest.sel(estimator=STRUCTURAL), "synthetic")
    page.table(paired, ["rmse_ratio", "coverage_difference"])
    page.text("Every rival there, at n = 1,000:")
    larger = _named(page.cells(new_policy=13, n=1000)).drop_vars(["new_policy", "n"])
    page.table(larger, ["bias", "rmse", "coverage", "length"])


def _named(results: xr.Dataset) -> xr.Dataset:
    design = ("cell", [DESIGNS[weights] for weights in results["weights"].values])
    return results.drop_vars(["kind", "weights", "shift"]).assign_coords(design=design)
