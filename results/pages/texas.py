from results.page import Page
from sdsim import analysis
from sdsim.analysis.incidents import failure_reasons

RECIPES = ["synthetic", "paper", "naive"]


def write(page: Page) -> None:
    one, span = page.one, page.span
    first = {"specification": 1}
    reasons = failure_reasons(page.results)
    if not reasons["reason"].str.contains("'CT'.*'married'").all():
        raise ValueError("A fit failed for a reason that the page does not give.")
    page.text(
        f"""
        # Would it work in the paper's application?

        With our defaults yes, if transferability holds, as it does here by construction. With the
        paper's recipe the interval is too far to one side. The
        [design](../../docs/designs.md#texas) is a calibration, with discrete covariates and 1,000
        teenagers a state and year, so this says nothing direct about the paper's own intervals.
        Raising the minimum wage to \\$9 changes employment by
        {span("true_effect", estimator="synthetic")}.

        - **The default** covers θ in {span("coverage", estimator="synthetic")} of samples over the
        four specifications, and the effect in {span("effect_coverage", estimator="synthetic")}.
        - **The paper's recipe** covers θ in {span("coverage", estimator="paper")}, and the effect
        in {span("effect_coverage", estimator="paper")}. Its wider bandwidth
        flattens the curves, so it understates the loss of jobs by
        {span("bias", estimator="paper")}. The naive interval covers
        {span("coverage", estimator="naive")}.
        - **The default is biased too,** by {span("bias", estimator="synthetic")}, or about half
        its standard deviation. Much of that is noise in the fitted index, which also flattens the
        curves: in the first specification, the true index cuts it from
        {one("bias", estimator="synthetic", **first)} to {one("bias", estimator="true-index")}.
        - **A local line at the cross-validated bandwidth beats it** there, with a bias of
        {one("bias", estimator="local-linear-cv")}, a coverage of
        {one("coverage", estimator="local-linear-cv")} and an RMSE of
        {one("rmse", estimator="local-linear-cv")}, against
        {one("rmse", estimator="synthetic", **first)}.
        - **The weights are not learned.** The states' curves are so alike that the RMSE of ŵ is
        {span("weight_rmse", estimator="synthetic")}, and the fit warns of a nearly singular H in
        {span("nearly_singular_mean", estimator="synthetic")} of samples. The weight set allows for
        that, and covers {span("weight_set_coverage", estimator="synthetic")}.
        - **Our test** rejects only {span("rejection", estimator="synthetic")} of these true nulls.
        Its power in this design is not measured, so a pass here is weak evidence.
        - **Aggregate covariates** (2 and 4) and more sources (3 and 4) both lengthen the interval.
        In 3 and 4 some source's curve, mostly Louisiana's, is read beyond its data for a share
        {span("moved_share_mean", estimator="synthetic", specification=[3, 4])} of Texans.

        The fits that failed all had too few married teenagers in work in Connecticut.
        """
    )
    compared = page.summary.sel(estimator=RECIPES)
    figure = analysis.plot_accuracy(compared, measures=["bias", "coverage"])
    page.figure("coverage", figure, "Bias and coverage in the four specifications")
    page.table(page.summary, ["bias", "empirical_se", "rmse", "coverage", "length"])
