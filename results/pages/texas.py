from functools import partial

from results.page import LIMITS, Page
from results.summaries import by_design
from sdsim import analysis
from sdsim.analysis.incidents import failure_reasons

MEASURES = ["bias", "rmse", "coverage", "length"]
SPECIFICATIONS = {
    1: "1: three sources",
    2: "2: as 1, with aggregates",
    3: "3: five sources",
    4: "4: as 3, with aggregates",
}


def write(page: Page) -> None:
    ours, paper = (partial(page.span, estimator=name) for name in ("synthetic", "paper"))
    first = partial(page.value, specification=1)
    if page.has_replications:
        reasons = failure_reasons(page.results)
        if not reasons["reason"].str.contains("'CT'.*'married'").all():
            raise ValueError("A fit failed for a reason that the page does not give.")
    page.text(
        f"""
        # Would it work in the paper's application?

        With our defaults yes, if transferability holds. Here it holds by construction. With the
        paper's own bandwidth the prediction is more biased, and
        the interval covers too rarely.

        The [design](../../docs/designs.md#texas) simulates 1,000 teenagers a state and year, with
        discrete covariates. It is fitted to the paper's summary
        statistics, but uses none of its
        microdata. So it says nothing direct about the paper's own intervals. The four
        specifications are the columns of the paper's results. A minimum wage of \\$9 changes
        employment by {ours("true_effect", 2)}.
        """
    )
    page.terms("synthetic", "paper", "naive", "effect", "weight set", "curve")
    page.text(
        f"""
        - **`synthetic`** covers θ in {ours("coverage")} of samples, over the four specifications.
        It covers the effect in {ours("effect_coverage", 2)}.
        - **The paper's recipe** covers θ in only {paper("coverage")} of samples. Its wider
        bandwidth flattens the curves, so it understates the loss of jobs by {paper("bias")}. It
        covers the effect in {paper("effect_coverage", 2)}.
        - **The naive interval** covers θ in {page.span("coverage", 2, estimator="naive")}.
        - **`synthetic` is biased too,** by about half its standard deviation. Much of that comes
        from noise in the fitted index, which also flattens the curves. In the first specification
        using the true index cuts the bias from {first("bias", estimator="synthetic")} to
        {first("bias", estimator="true-index")}.
        - **A local linear fit with cross-validation does better** in that specification. It has
        almost no bias, and covers in {first("coverage", estimator="local-linear-cv")} of samples.
        Its RMSE is {first("rmse", estimator="local-linear-cv")}, against
        {first("rmse", estimator="synthetic")} for `synthetic`.
        - **The weights are not learned.** The states' curves are so alike that the RMSE of ŵ is
        {ours("weight_rmse", 1)}. The fit almost always warns of a nearly singular H. The weight set
        allows for that, and covers in {ours("weight_set_coverage", 2)} of samples.
        - **The test of transferability** rejects in at most
        {page.where(estimator="synthetic")["rejection"].max():.3f} of samples. Its power in this
        design is not measured, so a pass here is weak evidence.
        - **Aggregate covariates** lengthen the interval, in specifications 2 and 4.
        - **More sources** lengthen it too, in 3 and 4. There a share
        {ours("moved_share_mean", 2, specification=[3, 4])} of Texans have an index beyond the data
        of some source, mostly Louisiana.

        The fits that failed all had too few married teenagers in work in Connecticut.
        """
    )
    named = by_design(page.rows, page.rows["specification"].map(SPECIFICATIONS))
    figure = analysis.plot_accuracy(named, measures=MEASURES)
    caption = "Bias, RMSE, coverage and length in the four specifications"
    page.figure("coverage", figure, caption, LIMITS)
    page.table(named, ["bias", "empirical_se", *MEASURES[1:], "effect_coverage"])
