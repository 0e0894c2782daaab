from typing import Any

from results.map_page import COLOURS, SURFACE, MapPage
from sdsim.analysis import plot_map

CONTINUOUS, FOUR = "continuous skill", "4 skill levels"
FEW, SOME, MANY = "2 or 3 sources", "4 to 6 sources", "7 or 8 sources"
SMALL, MEDIUM, LARGE = "n under 200", "n from 200 to 499", "n from 500"
GROUPS = [
    *("all", CONTINUOUS, "16 skill levels", "8 skill levels", FOUR),
    *(FEW, SOME, MANY, SMALL, MEDIUM, LARGE),
    *("normal errors", "skewed errors", "heavy-tailed errors"),
]


def write(page: MapPage) -> None:
    means = page.direct(GROUPS, _groups)
    page.text("# Draft")
    page.figure("fields", plot_map(page.map), "Coverage against each field", SURFACE)
    page.figure("sources", plot_map(page.map, "weights.size"), "Coverage against each field", SURFACE)
    page.figure("skill", plot_map(page.map, "skill_levels", "n"), "Coverage against each field", COLOURS)
    page.figure("size", plot_map(page.map, "skill_levels", "n", measure="rejection"), "Coverage against each field", COLOURS)
    page.direct_table(means, "coverage")
    page.tables()


def _groups(design: dict[str, Any]) -> list[str]:
    levels, sources, n = design["skill_levels"], len(design["weights"]), design["n"]
    return [
        "all",
        f"{levels} skill levels" if levels else CONTINUOUS,
        FEW if sources <= 3 else SOME if sources <= 6 else MANY,
        SMALL if n < 200 else MEDIUM if n < 500 else LARGE,
        f"{design['errors']} errors",
    ]
