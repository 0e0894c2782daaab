"""One figure of both maps: where each interval holds its level."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from results.map_page import INTERVALS
from results.page import png
from sdsim.analysis.figures import style
from sdsim.analysis.figures.maps import Shading, shade
from sdsim.analysis.maps import MAP
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.tallies import Target
from sdsim.analysis.names import estimator_name

MAPS = ["validity-map-simplex", "validity-map"]
_PLANE = ["skill_levels", "n"]
_ROW: dict[str, Any] = {
    "rotation": 90,
    "ha": "center",
    "va": "center",
    "size": style.FONT,
    "weight": "bold",
}


def redraw(results: Path) -> None:
    if all((results / name / MAP).exists() for name in MAPS):
        figure = at_a_glance(*(Map.load(results / name) for name in MAPS))
        (results / "at-a-glance.png").write_bytes(png(figure))


def at_a_glance(simplex: Map, wide: Map) -> Figure:
    targets = [(estimator, "coverage") for estimator in INTERVALS]
    views = [
        ("Three sources,\nany weights", simplex, ["weights"], False),
        ("Two to eight sources,\non average", wide, _PLANE, False),
        ("Through each one's\nworst design", wide, _PLANE, True),
    ]
    figure, every = style.panels(len(views) * len(targets), len(targets), height=1.7)
    panels = iter(every)
    for title, found, names, through_worst in views:
        shading, chosen = Shading(found, targets), [found.fields()[name] for name in names]
        for target in targets:
            held = _worst(found, target) if through_worst else {}
            shade(axes := next(panels), shading, target, chosen, held)
            if found is simplex:
                axes.set_title(estimator_name(target[0]), fontsize=style.FONT + 1, pad=20)
            elif target != targets[0]:
                axes.set(ylabel="", yticklabels=[])
            if target == targets[0]:
                axes.annotate(title, (0, 0.5), (-58, 0), "axes fraction", "offset points", **_ROW)
    shading.key(figure, every)
    return figure


def _worst(found: Map, target: Target) -> dict[str, Any]:
    """The fields that are not drawn, where the surface is lowest."""
    design = found.points[int(np.argmin(found.at(target, found.x).value))]
    return {name: value for name, value in design.items() if name not in _PLANE}
