import pandas as pd

from results.page import Page, with_error
from sdsim import analysis

DESIGN = ["sticks.0", "sticks.1", "new_policy", "errors"]


def write(page: Page) -> None:
    worst, searched = (pd.read_csv(page.run / name) for name in ("stress.csv", "search.csv"))
    for rate in ("search", "confirmed"):
        worst[rate] = list(map(with_error, worst[rate], worst[f"{rate}_mcse"]))
    first = worst[worst["rank"] == 1].set_index(["estimator", "measure"])
    lowest = first.loc["default", "coverage"]
    weight_set = page.one("weight_set_coverage", estimator="default", **lowest[DESIGN].to_dict())
    page.text(
        f"""
        # What is the worst case that a search finds?

        The interval for θ and our test hold their levels. **The weight set does not.** The search
        ranged over the whole simplex, new policies from 9 to 13 and three shapes of errors, at
        n = 250 and within the paper's assumptions. It tried only
        {len(searched.drop_duplicates(DESIGN))} designs, so the true worst case may be worse. Rates
        here are confirmed on fresh seeds.

        - **The default's lowest coverage** is {lowest["confirmed"]}, with {lowest["errors"]} errors
        and almost all the weight on source C. The 95% weight set covers only {weight_set} there.
        - **The naive interval's** is {first.loc[("naive", "coverage"), "confirmed"]}.
        - **Our test's size** is {first.loc[("default", "rejection"), "confirmed"]} at the design
        that the search ranked worst, and {page.span("rejection", estimator="default")} over all the
        finalists. Its [pooled variance](../../docs/inference.md#residual-test-p_value) was made for
        designs like the one above, so that design is no independent check of it.

        **The weight set's trouble** is rare events. In that design nearly everyone matched is
        employed, so the evidence is a few rows without a job at the thin edge of the target's
        index. A sample with fewer of them than usual has a curve that is too high and a bootstrap
        variance that is too small at once. Distrust the weights' limits when the outcome hardly
        varies on the matched group.
        """
    )
    page.frame(worst[["estimator", "measure", "rank", *DESIGN, "search", "confirmed"]])
    page.text("`sticks.0` is A's weight, and `sticks.1` is B's share of the rest.")
    page.figure("simplex", analysis.plot_simplex(page.summary), "Coverage of the finalists")
