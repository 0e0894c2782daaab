from collections.abc import Mapping
from typing import Any

from results.map_page import COLOURS, MapPage
from results.page import number
from sdsim.analysis import plot_map

INSIDE, NEAR, ON = "every weight at least 0.1", "near a face", "on a face"
_NEAR = 0.1
"""One over the root of n."""


def write(page: MapPage) -> None:
    means, worst = page.direct(["all", INSIDE, NEAR, ON], _groups), page.confirmed

    def weight_set(estimator: str, group: str = "all") -> str:
        return number(means.loc[(group, "weight_set_coverage", estimator), "mean"])

    page.text(
        """
        # Do the intervals cover over the whole simplex?

        Ours do, with three sources: the map found no weights at which `synthetic` or `efficient`
        falls short. The paper's recipe fails at a vertex, and the naive interval fails throughout.

        This is the reference design with n = 100, at weights spread over the simplex. Two thirds of
        the draws aim at a face or beside one, where an interval that is only pointwise valid would
        fail. Intervals are at 95%. [The wider map](../validity-map/README.md) varies n and much
        else.
        """
    )
    page.terms("reference design", "synthetic", "efficient", "paper", "naive", "weight set", "n")
    page.text(
        f"""
        - **`synthetic`** covers in {page.mean("synthetic")} of samples on average, and in
        {worst("synthetic")} at the worst weights found.
        - **`efficient`** covers in {page.mean("efficient")} on average, and in {worst("efficient")}
        at its worst weights. Its mean length is {page.mean("efficient", "length")}, against
        {page.mean("synthetic", "length")} for `synthetic`.
        - **The paper's recipe** covers in {page.mean("paper")} on average, and in {worst("paper")}
        at its worst weights.
        - **The naive interval** covers in {page.mean("naive")} on average, and in {worst("naive")}
        at its worst weights.
        - **The weight set of `synthetic` [covers too rarely](../weight-set/README.md),** in
        {weight_set("synthetic")} of samples, and in {weight_set("synthetic", ON)} on a face. The
        paper's covers in {weight_set("paper")}, and that of `efficient` in
        {weight_set("efficient")}.
        """
    )
    page.figure("coverage", plot_map(page.map, "weights"), "Coverage over the simplex", COLOURS)
    figure = plot_map(page.map, "weights", measure="length")
    page.figure("length", figure, "The interval's length over the simplex")
    page.text("Mean coverage over the evenly spread designs, without the surface:")
    page.direct_table(means, "coverage")
    page.tables()


def _groups(design: Mapping[str, Any]) -> list[str]:
    least = min(design["weights"])
    return ["all", ON if least == 0 else NEAR if least < _NEAR else INSIDE]
