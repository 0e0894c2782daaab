from collections.abc import Mapping
from typing import Any

from results.map_page import SURFACE, ZERO, MapPage
from results.page import number
from sdsim.analysis import plot_map
from sdsim.analysis.maps.report import in_percent

CONTINUOUS, FOUR = "continuous skill", "4 skill levels"
FEW, SOME, MANY = "2 or 3 sources", "4 to 6 sources", "7 or 8 sources"
SMALL, MEDIUM, LARGE = "n under 200", "n from 200 to 499", "n from 500"
GROUPS = [
    *("all", CONTINUOUS, "16 skill levels", "8 skill levels", FOUR),
    *(FEW, SOME, MANY, SMALL, MEDIUM, LARGE),
    *("normal errors", "skewed errors", "heavy-tailed errors"),
]


def write(page: MapPage) -> None:
    means, worst = page.direct(GROUPS, _groups), page.confirmed

    def mean(estimator: str, group: str, measure: str = "coverage") -> str:
        return number(means.loc[(group, measure, estimator), "mean"])

    def length(group: str) -> str:
        own = means["mean"][group]["length"]
        return number(own["efficient"] / own["synthetic"], 2)

    def grave(estimator: str) -> str:
        return in_percent(page.over_space("grave_share_limit", estimator), up=True)

    page.text(
        """
        # Are the intervals uniformly valid?

        We found no design in this range in which `efficient` clearly fails. `synthetic` covers in
        nearly all of it, but fails in some designs whose skill takes only four values. The paper's
        recipe also fails near a vertex when there are many sources. The naive interval falls short
        in most designs.

        Each design is the reference one with two to eight sources, any weights, and n from 100 to
        1,000. The new policy, the errors' shape, the sources' similarity and the number of skill
        levels also vary. Transferability and the index assumption always hold. Intervals are at
        95%, and tests at 5%. [Another map](../validity-map-simplex/README.md) looks closely at
        three sources.
        """
    )
    page.terms("reference design", "synthetic", "efficient", "paper", "naive", "weight set", "n")
    page.text(
        f"""
        - **On average both of our intervals are conservative.** `synthetic` covers in
        {page.mean("synthetic")} of samples, and `efficient` in {page.mean("efficient")}. The share
        of designs with a coverage of 0.8 or less is at most {grave("synthetic")} and
        {grave("efficient")}.
        - **With four skill levels, `synthetic` can fail badly.** Its worst design has a coverage of
        {worst("synthetic")}. In another, its test rejects a true null in
        {worst("synthetic", "rejection")} of samples. The data say nothing of a curve between the
        index's few values, so a larger sample makes this worse.
        - **`efficient` [allows for such gaps](../../docs/efficient.md#bias).** With
        four levels it covers in {mean("efficient", FOUR)} of samples on average. Its worst design
        has a continuous skill and a coverage of {worst("efficient")}, which is within Monte Carlo
        error of 0.95. The true coverage there could be as low as
        {number(page.finalist("efficient")["limit"])}.
        - **The test of `efficient` is conservative.** Its size is
        {page.mean("efficient", "rejection")} on average, and {worst("efficient", "rejection")} in
        the worst design found.
        - **The paper's recipe is right on average,** with a coverage of {page.mean("paper")}. At a
        vertex of six sources its grid never met the weight set, so the interval was always empty.
        - **The naive interval** covers in {page.mean("naive")} of samples, and less as n grows.
        - **The gain from `efficient` shrinks with more sources.** With a continuous skill, its
        interval is {length(CONTINUOUS)} times as long as that of `synthetic`. Over all skills, the
        ratio is {length(FEW)} with {FEW}, and {length(MANY)} with {MANY}. With four levels it is
        {length(FOUR)}.
        - **The weight set** covers in {mean("efficient", "all", "weight_set_coverage")} of samples
        for `efficient`, {mean("synthetic", "all", "weight_set_coverage")} for `synthetic`, and
        {mean("paper", "all", "weight_set_coverage")} for the paper's recipe.
        - **The worst design found need not be the worst there is.** In a design that this map
        missed, `synthetic` covered in 96 of 1,000 samples. It has four skill levels, skewed errors,
        n = 1,000, a new policy of 8.4, and a weight of 0.81 on the seventh of eight sources.

        The figures below average over the other fields, which hides the worst designs.
        [The index page](../README.md) draws those.
        """
    )
    found = page.map
    page.figure("fields", plot_map(found), "Coverage against each field", f"{SURFACE} {ZERO}")
    figure = plot_map(found, "weights.size")
    page.figure("sources", figure, "Coverage and length by the number of sources", SURFACE)
    figure = plot_map(found, "skill_levels", "n", measure="rejection")
    page.figure("size", figure, "The size of the test of transferability", ZERO)
    page.text("Mean coverage over the evenly spread designs, without the surface:")
    page.direct_table(means, "coverage")
    page.tables()


def _groups(design: Mapping[str, Any]) -> list[str]:
    levels, sources, n = design["skill_levels"], len(design["weights"]), design["n"]
    return [
        "all",
        f"{levels} skill levels" if levels else CONTINUOUS,
        FEW if sources <= 3 else SOME if sources <= 6 else MANY,
        SMALL if n < 200 else MEDIUM if n < 500 else LARGE,
        f"{design['errors']} errors",
    ]
