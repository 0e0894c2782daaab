from results.page import LIMITS, Page
from results.summaries import by_design
from sdsim import analysis

INTERIOR, VERTEX, FIVE = "(0.5, 0.3, 0.2)", "(1, 0, 0)", "(0.4, 0.3, 0.3, 0, 0)"
DESIGNS = {INTERIOR: "interior, n = 500", VERTEX: "vertex, n = 500", FIVE: "five sources, n = 250"}
SHOWN = {"kappa-0.001": "κ = 0.001", "kappa-0.02": "κ = 0.02", "grid": "grid of weights"}


def write(page: Page) -> None:
    value, span, three = page.value, page.span, [INTERIOR, VERTEX]
    page.text(
        """
        # Are the defaults right?

        Yes, as far as we tried. No other choice is clearly better on the reference design. With
        three sources the paper's bandwidth is worse.

        Each estimator below is `synthetic` with one or two choices changed, as its name says. The
        true weights lie inside the simplex, at a vertex, or on a face with five sources.
        """
    )
    page.terms("synthetic", "reference design", "weight set", "n")
    page.text(
        f"""
        - **The bandwidth.** The paper cross-validates it. We undersmooth, with a smaller one.
        Inside the simplex, cross-validation raises the bias from
        {value("bias", estimator="synthetic", weights=INTERIOR)} to
        {value("bias", estimator="cv", weights=INTERIOR)}. With three sources it lowers the coverage
        of the 95% weight set to {span("weight_set_coverage", 2, estimator="cv", weights=three)}.
        The default's set holds its level there. With five sources cross-validation has a slightly
        smaller RMSE.
        - **The smoother.** A local linear fit has a little less bias inside the simplex. Its RMSE
        and coverage are the same, so the paper's local constant stays.
        - **A local linear fit with cross-validation** is as good as the default here. It is more
        precise [in the Texas design](../texas/README.md), so try it beside the default. It is no
        cure for [the weight set](../weight-set/README.md).
        - **κ hardly matters.** It is the part of the 5% error rate that is spent on the weights.
        The default of 0.005 gives a length within a few percent of the shortest.
        - **The grid.** The paper looks for the interval's ends on a grid of weights, where we
        compute them exactly. The grid misses the simplex's faces, so its interval is slightly
        shorter. In {page.where(estimator="grid")["empty"].sum():.0f} samples its interval was
        empty.
        - **With five sources** the weight set covers in only
        {span("weight_set_coverage", 2, weights=FIVE)} of samples, whatever the tuning. The interval
        for θ still covers. [Another study](../weight-set/README.md) has the cause.
        """
    )
    named = by_design(page.rows.replace({"estimator": SHOWN}), page.rows["weights"].map(DESIGNS))
    figure = analysis.plot_accuracy(named, measures=["bias", "rmse"])
    page.figure("accuracy", figure, "Bias and RMSE under each tuning", LIMITS)
    measures = ["coverage", "length", "weight_set_coverage"]
    figure = analysis.plot_accuracy(named, measures=measures)
    page.figure("coverage", figure, "Coverage and length under each tuning", LIMITS)
    page.table(named, ["bias", "rmse", *measures])
