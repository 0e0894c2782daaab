from results.page import Page
from sdsim import analysis


def write(page: Page) -> None:
    one, span, summary = page.one, page.span, page.summary
    five = "(1, 0, 0, 0, 0)"
    few = [weights for weights in page.rows["weights"].unique() if weights != five]
    worst = page.where(estimator="paper").sort_values("coverage").iloc[0]
    page.text(
        f"""
        # Is the interval uniformly valid?

        With our defaults the 95% interval for θ holds its level in every cell tried: the interior,
        an edge, vertices, and weights that drift to a face at c/√n, with two to five sources.
        `paper` is the paper's recipe: the cross-validated bandwidth, the last period's matched
        range and the grid. `naive` treats the estimated weights as known.

        - **The default** covers θ in {span("coverage", estimator="default")} of samples. It is
        conservative inside the simplex, as a Bonferroni interval is.
        - **The paper's recipe** covers {span("coverage", estimator="paper")}. It falls short at the
        three-source vertices, where more data do not help, and with two sources. In its worst cell
        the main cause is the grid, which missed the weight set in
        {worst["empty"] / worst["usable"]:.1%} of samples. That counts as not covering; the other
        samples give {worst["coverage"] / (1 - worst["empty"] / worst["usable"]):.3f}. Its wider
        bandwidth also gives it more bias than the default in those cells.
        - **The naive interval** covers {span("coverage", estimator="naive")}, and still only
        {span("coverage", estimator="naive", n=1000)} at n = 1,000.
        - **The weights.** With two or three sources the default's 95% weight set covers
        {span("weight_set_coverage", estimator="default", weights=few)}, so at worst a little too
        rarely, and the paper's
        {span("weight_set_coverage", estimator="paper", weights=few)}.
        - **Where the default fails.** With five sources its weight set covers only
        {one("weight_set_coverage", estimator="default", weights=five, n=250)} at n = 250, and
        {one("weight_set_coverage", estimator="default", weights=five, n=1000)} at 1,000. The
        paper's covers {span("weight_set_coverage", estimator="paper", weights=five)}, and that of
        `robust` {span("weight_set_coverage", estimator="robust")}. The cause is
        [a bias in Ĥ](../weight-set/README.md).

        A finite set of cells cannot prove uniformity, and all of these have normal errors and
        a continuous covariate. [A search](../least-favourable/README.md) and
        [the Texas design](../texas/README.md) go further.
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
