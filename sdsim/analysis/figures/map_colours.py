"""A map's colours: blues where a method holds its level, and yellow to red where it does not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from sdsim.analysis.figures import style
from sdsim.analysis.maps.findings import GRAVE, POOR
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.surface import Estimate
from sdsim.analysis.maps.surfaces import measured
from sdsim.analysis.maps.tallies import LENGTH, Target
from sdsim.analysis.names import capital, measure_words
from sdsim.arrays import Bools, Floats

_MULTIPLES = np.array([0.2, 0.5, 1, POOR, 2, GRAVE])
"""Of the nominal rate of faults: where one colour ends and the next begins."""
_COLOURS = ("#2166AC", "#4393C3", "#92C5DE", "#FEE08B", "#FDAE61", "#E34A33", "#8C0B25")
_HATCH: dict[str, Any] = {"hatch": "////", "facecolor": "none", "edgecolor": "#00000080", "lw": 0}


class Shading:
    """One scale for all the panels. Hatching marks where the limits hold the nominal level."""

    def __init__(self, found: Map, targets: Sequence[Target]) -> None:
        self.found, self._measure = found, targets[0][1]
        alphas = {found.alphas[label] for label, _ in targets}
        self._alpha = alphas.pop() if len(alphas) == 1 else None
        colours: Any = _COLOURS
        if self._measure == LENGTH:
            lengths = [found.surface(target).value(found.x) for target in targets]
            self._bounds = np.asarray(MaxNLocator(7).tick_values(np.min(lengths), np.max(lengths)))
            colours = colormaps["viridis"](np.linspace(0.1, 0.95, len(self._bounds) - 1))
        else:
            self._bounds = np.array([0, *_MULTIPLES, 1e9])
        self._colours = ListedColormap(colours)
        self._norm = BoundaryNorm(self._bounds, self._colours.N, clip=True)

    def triangle(self, axes: Axes, places: Floats, estimate: Estimate, target: Target) -> None:
        values = np.clip(self._scaled(estimate.value, target), *self._bounds[[0, -1]])
        mesh = Triangulation(places[:, 0], places[:, 1])
        axes.tricontourf(mesh, values, self._bounds, cmap=self._colours, norm=self._norm)
        if (doubtful := self._doubtful(estimate, target)).any():
            marks = axes.tricontourf(mesh, doubtful, [0.5, 2], colors="none", hatches=["////"])
            marks.set(edgecolor=_HATCH["edgecolor"], linewidth=0)

    def grid(self, axes: Axes, xs: Floats, ys: Floats, estimate: Estimate, target: Target) -> None:
        shape = len(ys) - 1, len(xs) - 1
        values = self._scaled(estimate.value, target).reshape(shape)
        axes.pcolormesh(xs, ys, values, cmap=self._colours, norm=self._norm)
        for row, column in np.argwhere(self._doubtful(estimate, target).reshape(shape)):
            width, height = xs[column + 1] - xs[column], ys[row + 1] - ys[row]
            axes.add_patch(Rectangle((xs[column], ys[row]), width, height, **_HATCH))

    def key(self, figure: Figure, every: Sequence[Axes]) -> None:
        bar = figure.colorbar(
            ScalarMappable(self._norm, self._colours), ax=list(every), shrink=0.7, aspect=25
        )
        words = capital(measure_words(self._measure))
        if self._measure != LENGTH:
            ticks = _MULTIPLES if self._alpha is None else self._alpha * _MULTIPLES
            shown = ticks if self._alpha is None else measured(self._measure, ticks)
            bar.set_ticks(_MULTIPLES.tolist(), labels=[f"{tick:.3g}" for tick in shown])
            bar.minorticks_off()
            if self._alpha is None:
                words += ": error rate ÷ nominal error rate"
            elif self._measure.endswith("coverage"):
                bar.ax.invert_yaxis()
            style.legend(figure, {"Within error of the nominal level": Patch(**_HATCH)})
        bar.set_label(style.literal(words), fontsize=style.FONT)
        bar.ax.tick_params(labelsize=style.FONT - 1)

    def _scaled(self, values: Floats, target: Target) -> Floats:
        if self._measure == LENGTH:
            return values
        return measured(self._measure, values) / self.found.alphas[target[0]]

    def _doubtful(self, estimate: Estimate, target: Target) -> Bools:
        nominal = self.found.nominal(target)
        return (estimate.lower <= nominal) & (nominal <= estimate.upper)
