from functools import partial

from results.page import LIMITS, Page
from results.summaries import by_design
from sdsim import analysis

MEASURES = ["coverage", "length", "weight_set_coverage", "nearly_singular_mean"]


def write(page: Page) -> None:
    span, value = page.span, partial(page.value, estimator="synthetic")
    page.text(
        """
        # What happens when sources merge?

        The interval for θ still covers, even where the weights are not identified.

        In this design we move two of the three sources towards each other. At a distance of 1 they
        are distinct. At 0 they are exact twins: their curves are equal on the matched group, but
        still differ beyond it. Then θ is only partly identified. The sample size is n = 250.
        """
    )
    page.terms("synthetic", "robust", "naive", "weight set", "curve", "n")
    page.text(
        f"""
        - **`synthetic`** covers θ in {span("coverage", estimator="synthetic")} of samples. Its
        weight set covers too, because it stretches along the direction that the data cannot see.
        - **`robust`** covers in {span("coverage", estimator="robust")} of samples. With exact twins
        its interval is {page.value("length", 2, estimator="robust", gap=0)} long, against
        {value("length", 2, gap=0)} for `synthetic`. The extra length buys nothing here, but
        `robust` helps
        [the weight set elsewhere](../weight-set/README.md).
        - **The naive interval** covers in only {span("coverage", 2, estimator="naive")} of samples.
        - **The fit warns** of a nearly singular H in {value("nearly_singular_mean", gap=0)} of
        samples with exact twins. With distinct sources it warns in
        {value("nearly_singular_mean", 2, gap=1)}.

        Coverage is of the design's own θ, which is one point of the identified set.
        """
    )
    names = [f"distance {gap:g}" if gap else "exact twins" for gap in page.rows["gap"]]
    named = by_design(page.rows, names)
    figure = analysis.plot_accuracy(named, measures=MEASURES)
    page.figure("coverage", figure, "Coverage and length as the sources merge", LIMITS)
    page.table(named, ["bias", *MEASURES])
