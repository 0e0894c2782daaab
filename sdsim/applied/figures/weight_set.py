"""One fit's confidence set for the weights."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sdsim.analysis.figures import style
from sdsim.analysis.figures.overviews import CORNERS, draw_simplex
from sdsim.applied.figures.regions import analysis_of, level_caption
from sdsim.applied.fit import Fit
from sdsim.arrays import Floats
from sdsim.errors import InputError
from sdsim.inference.sets import ConfidenceSet

_STEPS = 200
_SET = style.PALE
_ESTIMATE: style.Look = {"color": style.INK, "marker": "o", "markersize": 4, "linestyle": ""}


def plot_weight_set(fit: Fit) -> Figure:
    """The range of each weight over the 1 − α set and, for three sources, the set itself."""
    analysis = analysis_of(fit)
    sets, sources, options = analysis.inference.sets, fit.sources, fit.options
    if not sets:
        raise InputError(
            "The confidence set for the weights needs bootstrap draws. Set bootstrap above 0."
        )
    columns = 2 if len(sources) == 3 and options.get("weight_rule") != "span" else 1
    height = 2.5 if columns == 2 else 0.22 * len(sources) + 0.5
    figure, every = style.panels(columns * len(sets), columns, height)
    levels = zip(sets, analysis.inference.weights, analysis.fitted.levels, strict=True)
    for position, (held, estimate, level) in enumerate(levels):
        axes = every[columns * position]
        each = np.eye(len(sources))
        low, high = held.minima(each), -held.minima(-each)
        places = np.arange(len(sources))
        finite = np.isfinite(low) & np.isfinite(high)
        axes.hlines(places[finite], low[finite], high[finite], color=_SET, linewidth=5)
        for place in places[~finite & (low < high)]:
            axes.axhline(place, color=_SET, linewidth=5)
        axes.plot(estimate, places, **_ESTIMATE)
        axes.update_datalim([(0, 0), (1, 0)])
        axes.set_yticks(places, [style.literal(source, 16) for source in sources])
        axes.set(ylim=(len(sources) - 0.5, -0.5), xlabel="Weight")
        style.title(axes, level_caption(fit, level.level.label), 40)
        if columns == 2:
            triangle = every[2 * position + 1]
            draw_simplex(triangle, sources)
            _fill(triangle, held)
            triangle.plot(*estimate @ CORNERS, zorder=5, **_ESTIMATE)
    name = f"{100 * (1 - options['alpha']):g}% confidence set"
    style.legend(figure, {"estimate": _ESTIMATE, name: Patch(color=_SET)})
    return figure


def _fill(axes: Axes, held: ConfidenceSet) -> None:
    """The set reaches further along a face than beside it, so faces are tested on their own."""

    def inside(points: Floats) -> np.ndarray:
        return np.array([held.contains(w) for w in points])

    steps = range(_STEPS + 1)
    lattice = np.array([(i, j, _STEPS - i - j) for i in steps for j in steps[: _STEPS + 1 - i]])
    interior = (lattice + 1e-6) / (_STEPS + 3e-6)
    x, y = (interior @ CORNERS).T
    axes.tricontourf(x, y, inside(interior), levels=[0.5, 1.5], colors=[_SET])
    for source in range(3):
        edge = lattice[lattice[:, source] == 0] / _STEPS
        line = np.where(inside(edge)[:, None], edge @ CORNERS, np.nan)
        axes.plot(*line.T, color=style.ACCENT, linewidth=2.5, solid_capstyle="butt", zorder=3)
    axes.plot(*CORNERS[inside(np.eye(3))].T, "o", color=style.ACCENT, markersize=7, zorder=4)
