from results.page import Page
from sdsim import analysis

REDUCED_FORMS = ["probit", "logit", "linear", "polynomial"]
TRANSFERS = ["best-source", "equal-weights", "pooled"]


def write(page: Page) -> None:
    one, span, summary = page.one, page.span, page.summary
    right = {"kind": "normal-errors", "new_policy": 13}
    mixture = {"weights": "(0.5, 0.3, 0.2)", "new_policy": 13}
    two_modes = {"weights": "(0.5, 0, 0.5)", "new_policy": 13}
    page.text(
        f"""
        # When does it beat parametric extrapolation?

        Against reduced forms, in every cell. Against the structural model it wins on reliability,
        not on RMSE: in each design one of the two Tobits is more precise, but it is not the same
        one, and the other can under-cover badly.
        The target's minimum wage never passed 7.25, n = 250, and figures are at the furthest new
        policy, 13, unless they give a range. Transferability holds throughout.

        - **Synthetic decomposition** covers {span("coverage", estimator="synthetic")} in every
        cell, with an RMSE of {span("rmse", estimator="synthetic")}.
        - **With normal errors the structural model wins.** The joint Tobit's RMSE is
        {one("rmse", estimator="joint-tobit", **right)}, against
        {one("rmse", estimator="synthetic", **right)}, and its interval is about half as long.
        - **With the reference design's mixture** the joint Tobit has a bias of
        {one("bias", estimator="joint-tobit", **mixture)} and covers
        {one("coverage", estimator="joint-tobit", **mixture)}. The two-step Tobit covers
        {one("coverage", estimator="tobit", **mixture)}, with an RMSE of
        {one("rmse", estimator="tobit", **mixture)}, against
        {one("rmse", estimator="synthetic", **mixture)} for synthetic decomposition.
        - **With two modes** they change places. The two-step Tobit covers
        {one("coverage", estimator="tobit", **two_modes)}, while the joint one is nearly unbiased
        and has the least RMSE, {one("rmse", estimator="joint-tobit", **two_modes)}.
        - **Reduced forms** learn the policy's effect from its small changes in the target, and
        have an RMSE of {span("rmse", estimator=REDUCED_FORMS, new_policy=13)}. A polynomial in the
        Tobit's index covers {span("coverage", estimator="index-polynomial", new_policy=13)}.
        - **Simpler transfers** from one source, equal weights or the pooled sources cover
        {span("coverage", estimator=TRANSFERS, new_policy=13)}.
        - **Just outside the support,** at 8.5, almost everyone is matched, and all but the reduced
        forms are close.
        """
    )
    close = summary.sel(estimator=["synthetic", "tobit", "joint-tobit", "index-polynomial"])
    figure = analysis.plot_accuracy(close, "new_policy", ["rmse", "coverage"])
    page.figure("structural", figure, "RMSE and coverage against the structural models")
    page.text("At the new policy 13:")
    page.table(summary.sel(new_policy=[13]), ["bias", "rmse", "coverage", "length"])
    page.text("Paired with synthetic decomposition, there:")
    results = page.results.sel(new_policy=[13], estimator=["synthetic", "tobit", "joint-tobit"])
    page.table(analysis.compare(results, "synthetic"), ["rmse_ratio", "coverage_difference"])
