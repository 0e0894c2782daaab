from results.page import Page
from sdsim import analysis


def write(page: Page) -> None:
    one, span = page.one, page.span
    page.text(
        f"""
        # What happens when sources merge?

        The standard interval holds up. As `gap` falls to 0, the last source becomes a copy of the
        second on the matched group while still differing beyond it, so θ is only partly
        identified. n = 250.

        - **Standard** covers {span("coverage", estimator="synthetic")}, and its weight set
        {span("weight_set_coverage", estimator="synthetic")}. Its set stretches along the direction
        that the data cannot tell apart, as it should.
        - **Robust** covers {span("coverage", estimator="robust")}. With exact duplicates its
        length is {one("length", estimator="robust", gap=0)}, against
        {one("length", estimator="synthetic", gap=0)}. It buys nothing here, but it does
        [for the weight set elsewhere](../weight-set/README.md).
        - **Naive** covers {span("coverage", estimator="naive")}.
        - **The warning** of a nearly singular H appears in
        {one("nearly_singular_mean", estimator="synthetic", gap=0)} of samples with duplicates, and
        in {one("nearly_singular_mean", estimator="synthetic", gap=1)} with distinct sources.

        Coverage is of the design's own θ, one point of the identified set, not of the whole set.
        """
    )
    figure = analysis.plot_accuracy(page.summary, "gap", ["coverage", "length"])
    page.figure("coverage", figure, "Coverage and length as the sources merge")
    page.table(page.summary, ["bias", "coverage", "length", "weight_set_coverage"])
