from results.page import Page
from sdsim import analysis


def write(page: Page) -> None:
    one, span, summary = page.one, page.span, page.summary
    five = "(1, 0, 0, 0, 0)"
    few = [weights for weights in page.rows["weights"].unique() if weights != five]
    page.text(
        f"""
        # Is the interval uniformly valid?

        With our defaults the 95% interval for θ holds its level in every cell tried: the interior,
        an edge, vertices, and weights that drift to a face at c/√n. `paper` is the paper's recipe:
        the cross-validated bandwidth, the last period's matched range and the grid. `naive` treats
        the estimated weights as known.

        - **The default** covers θ in {span("coverage", estimator="default")} of samples. It is
        conservative inside the simplex, as a Bonferroni interval is.
        - **The paper's recipe** covers {span("coverage", estimator="paper")}. Its bias is larger,
        and it falls short at the three-source vertices and with two sources. Its grid also missed
        the weight set {page.where(estimator="paper")["empty"].sum()} times, which counts as not
        covering.
        - **The naive interval** covers {span("coverage", estimator="naive")}. More data do not mend
        it: along the drift it covers {one("coverage", estimator="naive", n=1000)} at n = 1,000.
        - **The weights.** With two or three sources the default's 95% weight set covers
        {span("weight_set_coverage", estimator="default", weights=few)}, and the paper's
        {span("weight_set_coverage", estimator="paper", weights=few)}.
        - **Where the default fails.** With five sources and n = 250 its weight set covers only
        {one("weight_set_coverage", estimator="default", weights=five)}. The set judges every w by
        the covariance at ŵ, and here ŵ is too noisy to stand for the true weights. `robust`, which
        judges each w by its own covariance, covers
        {one("weight_set_coverage", estimator="robust")}. The default warns of a nearly singular H,
        and points to `robust`, in {one("nearly_singular_mean", estimator="default", weights=five)}
        of these samples.

        A finite set of cells cannot prove uniformity, and all of these have normal errors and
        continuous covariates.
        """
    )
    compared = summary.sel(estimator=["default", "paper", "naive"])
    page.figure("coverage", analysis.plot_coverage(compared), "Coverage of the prediction")
    page.figure(
        "weight-set",
        analysis.plot_coverage(summary.drop_sel(estimator="naive"), measure="weight_set_coverage"),
        "Coverage of the weight set",
    )
    page.table(summary, ["bias", "coverage", "length", "weight_set_coverage"])
