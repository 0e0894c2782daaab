from functools import partial

from results.page import Page
from sdsim import analysis
from sdsim.analysis.incidents import failure_reasons

MEASURES = ["bias", "rmse", "coverage", "length"]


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
        paper's recipe the interval lies too far to one side.

        The [design](../../docs/designs.md#texas) has discrete covariates, and 1,000 teenagers a
        state and year. It is a calibration, so it says nothing direct about the paper's own
        intervals. A minimum wage of \\$9 changes employment by {ours("true_effect", 2)}.

        - **`synthetic`** covers θ in {ours("coverage")} of samples, over the four specifications.
        It covers the effect in {ours("effect_coverage", 2)}.
        - **The paper's recipe** covers θ in only {paper("coverage")}. Its wider bandwidth flattens
        the curves, so it understates the loss of jobs by {paper("bias")}. It covers the effect in
        {paper("effect_coverage", 2)}.
        - **The naive interval** covers θ in {page.span("coverage", 2, estimator="naive")}.
        - **`synthetic` is biased too,** by about half its standard deviation. Much of that comes
        from noise in the fitted index, which also flattens the curves. In the first specification
        the true index cuts the bias from {first("bias", estimator="synthetic")} to
        {first("bias", estimator="true-index")}.
        - **A local linear fit with cross-validation does better** in that specification. It has
        almost no bias, and covers in {first("coverage", estimator="local-linear-cv")} of samples.
        Its RMSE is {first("rmse", estimator="local-linear-cv")}, against
        {first("rmse", estimator="synthetic")}.
        - **The weights are not learned.** The states' curves are so alike that the RMSE of ŵ is
        {ours("weight_rmse", 1)}. The fit almost always warns of a nearly singular H. The weight set
        allows for that, and covers in {ours("weight_set_coverage", 2)} of samples.
        - **The test of transferability** rejects in at most
        {page.where(estimator="synthetic")["rejection"].max():.3f} of samples. Its power in this
        design is not measured, so a pass here is weak evidence.
        - **Aggregate covariates** lengthen the interval, in specifications 2 and 4.
        - **More sources** lengthen it too, in 3 and 4. There some source's curve is read beyond its
        data for a share {ours("moved_share_mean", 2, specification=[3, 4])} of Texans. That source
        is mostly Louisiana.

        The fits that failed all had too few married teenagers in work in Connecticut.
        """
    )
    figure = analysis.plot_accuracy(page.summary, measures=MEASURES)
    page.figure("coverage", figure, "Bias, RMSE, coverage and length in the four specifications")
    page.table(page.summary, ["bias", "empirical_se", *MEASURES[1:]])
