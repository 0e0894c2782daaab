import pandas as pd

from results.page import Page, with_error
from sdsim import analysis

SOURCES = "ABC"


def write(page: Page) -> None:
    worst, searched = (pd.read_csv(page.run / name) for name in ("stress.csv", "search.csv"))
    for rate in ("search", "confirmed"):
        worst[rate] = list(map(with_error, worst[rate], worst[f"{rate}_mcse"]))
    first = worst[worst["rank"] == 1].set_index(["estimator", "measure"])["confirmed"]
    tried = searched[searched["estimator"] == "default"]
    page.text(
        f"""
        # What is the worst case that a search finds?

        The interval for θ and our test hold their levels, within Monte Carlo error. **The weight
        set does not.** The search ranged over the whole simplex of three weights, new policies from
        8 to 13, three shapes of errors, and each source's mean and spread, at n = 250 and within
        the paper's assumptions. It spent {tried[["usable", "failures"]].sum().sum():,} replications
        on {len(tried)} designs; {tried["failures"].sum()} of the default's fits failed in it. The
        rates below are of the design that it ranked worst, measured again on fresh seeds.

        - **The default's coverage** of θ is {first["default", "coverage"]}, and
        {page.span("coverage", estimator="default")} over all the finalists.
        - **Our test's size** is {first["default", "rejection"]}, and
        {page.span("rejection", estimator="default")} over all the finalists.
        - **The 95% weight set** covers as little as {first["default", "weight_set_coverage"]}.
        [A study of its own](../weight-set/README.md) has the causes.
        - **The naive interval** covers as little as {first["naive", "coverage"]}.

        So few designs leave gaps in ten dimensions, and the true worst case may be worse. The
        `search` rates chose the finalists, so they overstate each fault.
        """
    )
    page.frame(worst[["estimator", "measure", "rank", "cell", "search", "confirmed"]])
    page.text("The finalists, with the mean and standard deviation of each source's error:")
    cells = page.where(estimator="default").to_dict("records")
    page.frame(pd.DataFrame([{"cell": number} | _design(row) for number, row in enumerate(cells)]))
    page.figure("simplex", analysis.plot_simplex(page.summary), "Coverage of θ in the finalists")


def _design(row: dict) -> dict[str, str]:
    weights = ", ".join(f"{row[f'true_weight[{name}]']:.2f}" for name in SOURCES)
    errors = {
        name: f"{row[f'source_errors.{k}.0']:.2f}, {row[f'source_errors.{k}.1']:.2f}"
        for k, name in enumerate(SOURCES)
    }
    policy = f"{row['new_policy']:.1f}"
    return {"weights": f"({weights})", "new_policy": policy, "errors": row["errors"]} | errors
