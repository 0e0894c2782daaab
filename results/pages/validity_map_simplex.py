from typing import Any

from results.map_page import COLOURS, MapPage
from sdsim.analysis import plot_map

INSIDE, NEAR, EDGE, VERTEX = "inside", "near a face", "on an edge", "at a vertex"
_NEAR = 0.1
"""One over the root of n."""


def write(page: MapPage) -> None:
    means = page.direct(["all", INSIDE, NEAR, EDGE, VERTEX], _groups)
    page.text("# Draft")
    page.figure("coverage", plot_map(page.map, "weights"), "Coverage over the simplex", COLOURS)
    figure = plot_map(page.map, "weights", measure="length")
    page.figure("length", figure, "The interval's length over the simplex")
    page.direct_table(means, "coverage")
    page.tables()


def _groups(design: dict[str, Any]) -> list[str]:
    least, middle, _ = sorted(design["weights"])
    if least > 0:
        return ["all", NEAR if least < _NEAR else INSIDE]
    return ["all", EDGE if middle > 0 else VERTEX]
