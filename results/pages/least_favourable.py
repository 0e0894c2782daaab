import pandas as pd

from results.page import Page, with_error
from sdsim import analysis

DESIGN = ["sticks.0", "sticks.1", "new_policy", "errors"]


def write(page: Page) -> None:
    worst, searched = (pd.read_csv(page.run / name) for name in ("stress.csv", "search.csv"))
    for rate in ("search", "confirmed"):
        worst[rate] = list(map(with_error, worst[rate], worst[f"{rate}_mcse"]))
    first = worst[worst["rank"] == 1].set_index(["estimator", "measure"])
    size = first.loc["default", "rejection"]
    weight_set = page.one("weight_set_coverage", estimator="default", **size[DESIGN].to_dict())
    page.text(
        f"""
        # What is the worst case that a search finds?

        The interval for θ holds. **Our test of transferability does not**, and neither does the
        weight set. The search ranged over the whole simplex, new policies from 9 to 13 and three
        shapes of errors, at n = 250 and within the paper's assumptions. It tried only
        {len(searched.drop_duplicates(DESIGN))} designs, so the true worst case may be worse. Rates
        here are confirmed on fresh seeds.

        - **The default's lowest coverage** is {first.loc[("default", "coverage"), "confirmed"]}.
        - **The naive interval's** is {first.loc[("naive", "coverage"), "confirmed"]}.
        - **Our test's highest size** is {size["confirmed"]}, at a nominal 0.05, with
        {size["errors"]} errors and almost all the weight on source C. The 95% weight set covers
        {weight_set} there.

        **The cause** is rare events. In that design nearly everyone matched is employed, so all the
        evidence is a few rows without a job at the thin edge of the target's index. A sample with
        fewer of them than usual has a curve that is too high and a bootstrap variance that is too
        small at once, and resampling cannot supply what the sample lacks. The local-linear smoother
        does not help. This is not mended: distrust a rejection when the outcome hardly varies on
        the matched group.
        """
    )
    page.frame(worst[["estimator", "measure", "rank", *DESIGN, "search", "confirmed"]])
    page.text("`sticks.0` is A's weight, and `sticks.1` is B's share of the rest.")
    page.figure("simplex", analysis.plot_simplex(page.summary), "Coverage of the finalists")
