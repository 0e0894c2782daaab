from results.page import Page
from sdsim import analysis


def write(page: Page) -> None:
    one, span = page.one, page.span
    interior, vertex, five = "(0.5, 0.3, 0.2)", "(1, 0, 0)", "(0.4, 0.3, 0.3, 0, 0)"
    three = [interior, vertex]
    empty = page.where(estimator="grid")["empty"].sum()
    page.text(
        f"""
        # Are the defaults right?

        None is wrong. On the reference design no other choice tried is clearly better, and with
        three sources the paper's bandwidth is worse. Each estimator changes the default as its
        label says.

        - **Bandwidth.** With the cross-validated one, the bias at the interior is
        {one("bias", estimator="cv", weights=interior)}, against
        {one("bias", estimator="synthetic", weights=interior)} undersmoothed, and with three sources
        the 95% weight set covers {span("weight_set_coverage", estimator="cv", weights=three)},
        against {span("weight_set_coverage", estimator="synthetic", weights=three)}.
        With five it has the smaller RMSE: {one("rmse", estimator="cv", weights=five)}, against
        {one("rmse", estimator="synthetic", weights=five)}.
        - **Smoother.** The undersmoothed local line has less bias there,
        {one("bias", estimator="local-linear", weights=interior)}, but the same RMSE and coverage,
        so the paper's local constant stays. A local line at the cross-validated
        bandwidth is as good here, more precise [in the Texas design](../texas/README.md), and no
        cure for [the weight set](../weight-set/README.md), so try it beside the default.
        - **κ** hardly matters. The default is within a few percent of the shortest interval in
        every cell.
        - **The grid** gives slightly shorter intervals, since it misses the faces, and
        {empty} empty ones.
        - **Five sources.** The weight set under-covers whatever the tuning:
        {span("weight_set_coverage", weights=five)}. The prediction is still covered.
        [Its own study](../weight-set/README.md) has the cause.
        """
    )
    page.figure(
        "weight-set",
        analysis.plot_coverage(page.summary, measure="weight_set_coverage"),
        "Coverage of the weight set",
    )
    page.table(page.summary, ["bias", "rmse", "coverage", "length", "weight_set_coverage"])
