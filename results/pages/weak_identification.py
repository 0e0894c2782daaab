from functools import partial

from results.page import Page
from sdsim import analysis


def write(page: Page) -> None:
    span, value = page.span, partial(page.value, estimator="synthetic")
    page.text(
        f"""
        # What happens when sources merge?

        The usual interval holds up. In this design the last two sources are twins. At a distance of
        0 their curves are equal on the matched group, but still differ beyond it. Then θ is only
        partly identified. The sample size is n = 250.

        - **`synthetic`** covers θ in {span("coverage", estimator="synthetic")} of samples. Its
        weight set covers too, because it stretches along the direction that the data cannot see.
        - **`robust`** covers in {span("coverage", estimator="robust")}. With exact twins its
        interval is {page.value("length", 2, estimator="robust", gap=0)} long, against
        {value("length", 2, gap=0)} for `synthetic`. That buys nothing here, but it helps
        [the weight set elsewhere](../weight-set/README.md).
        - **The naive interval** covers in only {span("coverage", 2, estimator="naive")}.
        - **The fit warns** of a nearly singular H in {value("nearly_singular_mean", gap=0)} of
        samples with exact twins. With distinct sources it warns in
        {value("nearly_singular_mean", 2, gap=1)}.

        Coverage is of the design's own θ, which is one point of the identified set.
        """
    )
    figure = analysis.plot_accuracy(
        page.summary, "gap", ["coverage", "length", "weight_set_coverage"]
    )
    page.figure("coverage", figure, "Coverage and length as the sources merge")
    page.table(page.summary, ["bias", "coverage", "length", "weight_set_coverage"])
