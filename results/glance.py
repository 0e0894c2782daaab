"""One figure of both maps: where each interval holds its level."""

from pathlib import Path

from matplotlib.figure import Figure

from results.map_page import INTERVALS
from results.page import png
from sdsim.analysis.figures import style
from sdsim.analysis.figures.map_colours import Shading
from sdsim.analysis.figures.maps import shade
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.names import estimator_name
from sdsim.analysis.worst_cases import MAP

MAPS = ["validity-map-simplex", "validity-map"]


def redraw(results: Path) -> None:
    if all((results / name / MAP).exists() for name in MAPS):
        figure = at_a_glance(*(Map.load(results / name) for name in MAPS))
        (results / "at-a-glance.png").write_bytes(png(figure))


def at_a_glance(simplex: Map, wide: Map) -> Figure:
    targets = [(estimator, "coverage") for estimator in INTERVALS]
    views = [(simplex, ["weights"]), (wide, ["weights.size", "n"]), (wide, ["skill_levels", "n"])]
    figure, every = style.panels(len(views) * len(targets), len(targets), height=1.6)
    panels = iter(every)
    for found, names in views:
        shading, chosen = Shading(found, targets), [found.fields()[name] for name in names]
        for target in targets:
            shade(axes := next(panels), shading, target, chosen, {})
            if found is simplex:
                axes.set_title(estimator_name(target[0]), fontsize=style.FONT + 1, pad=20)
            elif target != targets[0]:
                axes.set(ylabel="", yticklabels=[])
    shading.key(figure, every)
    return figure
