"""A map's surfaces: against one field or two, or over the simplex."""

import os
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.tri import Triangulation

from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import estimator_looks
from sdsim.analysis.figures.overviews import CORNERS, draw_simplex
from sdsim.analysis.maps.axes import Axis
from sdsim.analysis.maps.fitted import GRAVE, POOR, Map, measured
from sdsim.analysis.maps.surface import Estimate
from sdsim.analysis.maps.tallies import LENGTH, Target
from sdsim.analysis.names import Labels, capital, estimator_name, measure_words
from sdsim.arrays import Bools, Floats
from sdsim.errors import InputError, suggest

if TYPE_CHECKING:
    from sdsim.analysis.worst_cases import WorstCases

Held = Mapping[str, Any]

_STEPS_ALONG, _STEPS_ACROSS, _STEPS_OF_SIMPLEX = 17, 12, 20
_AVERAGED_ALONG, _AVERAGED_ACROSS = 128, 32
_FAULT_TICKS = np.array([0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95])
_MULTIPLES = np.array([0.2, 0.5, 1, POOR, 2, GRAVE])
"""Of the nominal rate of faults: where one colour ends and the next begins."""
_COLOURS = ("#2166AC", "#4393C3", "#92C5DE", "#FEE08B", "#FDAE61", "#E34A33", "#8C0B25")
_HATCH: dict[str, Any] = {"hatch": "////", "facecolor": "none", "edgecolor": "#00000080", "lw": 0}


def plot_map(
    found: "WorstCases | Map | str | os.PathLike[str]",
    *fields: str,
    measure: str | None = None,
    at: Held | None = None,
    labels: Labels | None = None,
    size: style.Size | None = None,
) -> Figure:
    """A map's surfaces, against one field or two, or over the simplex.

    Parameters
    ----------
    found : WorstCases, Map, str or Path
        What `sdsim.stress(..., map=True)` returned, its `map`, or the folder that it wrote.
    *fields : str
        Name one field for curves with 95% bands, and the intervals' length beside them. Name two
        for a heat map, or a simplex for its triangle of three weights. With no name, every field
        gets its curves.
    measure : str, optional
        By default, the first that was mapped.
    at : mapping, optional
        Values at which to hold other fields. Those not held are averaged over.
    labels : mapping, optional
        New words for texts of the figure, as in `{"Coverage": "Share covered"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> figure = analysis.plot_map(analysis.example_map(), "bias", size=(4, 3))
    """
    fitted = Map.load(Path(found)) if isinstance(found, str | os.PathLike) else found
    fitted = getattr(fitted, "map", fitted)
    if not isinstance(fitted, Map):
        raise InputError("There is no map to draw. Run `sdsim stress` with map = true.")
    known, held = fitted.fields(), dict(at or {})
    measures = list(dict.fromkeys(name for _, name in fitted.tallies))
    if (measure := measure or measures[0]) not in measures:
        raise InputError(f"The map has no measure {measure!r}. {suggest(measure, measures)}")
    for name in (*fields, *held):
        if name not in known:
            raise InputError(f"The map has no field {name!r}. {suggest(name, known)}")
    chosen = [known[name] for name in fields] or [a for a in known.values() if a.kind != "simplex"]
    chosen = chosen or list(known.values())[:1]
    has_simplex = any(axis.kind == "simplex" for axis in chosen)
    if len({*fields, *held}) < len(fields) + len(held) or len(fields) > 2 - has_simplex:
        raise InputError(
            "Name one field, or two different fields. A field of weights must be named "
            "alone, and a field that `at` holds fixed cannot be named."
        )
    if has_simplex or len(fields) == 2:
        figure = _shaded(fitted, chosen, measure, held)
    else:
        figure = _curves(fitted, [a for a in chosen if a.name not in held], measure, held)
    fixed = ", ".join(f"{known[name].label} = {value}" for name, value in held.items())
    notes = [
        f"At {fixed}." if held else "",
        "Other fields are averaged over." if len(known) > 1 else "",
    ]
    style.footnote(figure, " ".join(filter(None, notes)))
    return style.finished(figure, size, labels)


def _curves(found: Map, along: Sequence[Axis], measure: str, held: Held) -> Figure:
    has_length = any(name == LENGTH for _, name in found.tallies) and measure != LENGTH
    shown = [measure, LENGTH] if has_length and len(along) == 1 else [measure]
    pairs = list(product(along, shown))
    figure, every = style.panels(len(pairs), sharey=len(shown) == 1)
    looks = estimator_looks(found.alphas)
    for axes, (axis, name) in zip(every, pairs, strict=True):
        targets = [target for target in found.tallies if target[1] == name]
        values, places = _steps(axis, _STEPS_ALONG)
        for position, target in enumerate(targets):
            settings = [{**held, axis.name: value} for value in values]
            mean, _, lower, upper = found.average(target, settings, _AVERAGED_ALONG)
            look = looks[target[0]]
            if axis.kind == "choice":
                beside = places + 0.5 * ((position + 0.5) / len(targets) - 0.5)
                axes.vlines(beside, lower, upper, color=look["color"], linewidth=1)
                axes.plot(beside, mean, **style.Look(look, linestyle="none"))
            else:
                axes.fill_between(places, lower, upper, color=look["color"], alpha=0.18, lw=0)
                axes.plot(places, mean, markevery=(position % 4, 4), **look)
        label_axis(axes, "x", axis)
        if axes.get_subplotspec().is_first_col() or len(shown) > 1:  # type: ignore[union-attr]
            axes.set_ylabel(style.literal(capital(measure_words(name))))
        for nominal in {found.nominal(target) for target in targets} if name != LENGTH else ():
            axes.axhline(nominal, color=style.INK, linewidth=0.7, linestyle="--")
    for axes, (_, name) in zip(every, pairs, strict=True):
        _scale(axes, name)
    drawn = dict.fromkeys(label for label, name in found.tallies if name in shown)
    style.legend(figure, {estimator_name(label): looks[label] for label in drawn})
    return figure


def _scale(axes: Axes, measure: str) -> None:
    """On the logit scale, 0.93 stands apart from 0.95 even when another estimator is at 0.5."""
    if measure == LENGTH:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        return
    if axes.get_yscale() != "logit":
        axes.set_yscale("logit")
    low, high = axes.get_ylim()
    ticks = 1 - _FAULT_TICKS if measure.endswith("coverage") else _FAULT_TICKS
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    if len(ticks) < 3:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks = ticks[(low <= ticks) & (ticks <= high)]
    axes.set_yticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axes.yaxis.set_minor_locator(NullLocator())


class Shading:
    """One scale for all the panels: blue where a method holds its level, and yellow to red where
    it does not. Hatching marks where the limits hold the nominal level."""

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


def _shaded(found: Map, chosen: Sequence[Axis], measure: str, held: Held) -> Figure:
    targets = [target for target in found.tallies if target[1] == measure]
    shading = Shading(found, targets)
    columns = 2 if len(targets) == 4 else 3
    figure, every = style.panels(len(targets), columns, height=2.3 + 0.7 * (len(targets) == 1))
    for axes, target in zip(every, targets, strict=True):
        shade(axes, shading, target, chosen, held)
        name = style.literal(estimator_name(target[0]), 28)
        axes.set_title(name, fontsize=style.FONT, pad=6 + 16 * (len(chosen) == 1))
    shading.key(figure, every)
    return figure


def shade(axes: Axes, shading: Shading, target: Target, chosen: Sequence[Axis], held: Held) -> None:
    """One estimator's surface over a simplex, or over two other fields."""
    found = shading.found
    if len(chosen) == 1:
        (axis,), steps = chosen, _STEPS_OF_SIMPLEX
        if not axis.values[0] <= 3 <= axis.values[1]:
            raise InputError(f"A triangle shows three weights, and the map has {axis}.")
        grid = [(steps - b - c, b, c) for b in range(steps + 1) for c in range(steps + 1 - b)]
        weights = np.array(grid) / steps
        settings = [{**held, axis.name: row} for row in weights]
        estimate = found.average(target, settings, _AVERAGED_ACROSS)
        shading.triangle(axes, weights @ CORNERS, estimate, target)
        draw_simplex(axes, ("(1, 0, 0)", "(0, 1, 0)", "(0, 0, 1)"))
        return
    (across, xs), (up, ys) = (_steps(axis, _STEPS_ACROSS) for axis in chosen)
    settings = [{**held, chosen[0].name: x, chosen[1].name: y} for y, x in product(up, across)]
    estimate = found.average(target, settings, _AVERAGED_ACROSS)
    shading.grid(axes, _edges(chosen[0], xs), _edges(chosen[1], ys), estimate, target)
    for which, axis in zip("xy", chosen, strict=True):
        label_axis(axes, which, axis)


def _steps(axis: Axis, count: int) -> tuple[list[Any], np.ndarray]:
    """Values of a field, and their places on a figure's axis."""
    if axis.kind == "choice":
        return axis.values, np.arange(len(axis.values), dtype=float)
    low, high = axis.values
    places = (np.geomspace if axis.logarithmic else np.linspace)(low, high, count)
    return places.tolist(), places


def _edges(axis: Axis, places: np.ndarray) -> np.ndarray:
    if axis.kind == "choice":
        return np.arange(len(places) + 1) - 0.5
    middles = (
        np.sqrt(places[1:] * places[:-1]) if axis.logarithmic else (places[1:] + places[:-1]) / 2
    )
    return np.concatenate([places[:1], middles, places[-1:]])


def label_axis(axes: Axes, which: str, axis: Axis) -> None:
    own = getattr(axes, f"{which}axis")
    own.set_label_text(style.literal(capital(axis.label), 28))
    if axis.kind == "choice":
        names = [style.literal(str(value).replace("-", "- "), 10) for value in axis.values]
        own.set_ticks(range(len(names)), [name.replace("- ", "-") for name in names])
        # Many long names would run into each other along a panel's foot.
        if own.axis_name == "x" and len(names) * max(map(len, names)) > 40:
            texts = [style.literal(str(value), 20) for value in axis.values]
            own.set_ticks(range(len(texts)), texts, rotation=40, ha="right", rotation_mode="anchor")
        getattr(axes, f"set_{which}lim")(-0.5, len(names) - 0.5)
    elif axis.logarithmic:
        getattr(axes, f"set_{which}scale")("log")
        low, high = axis.values
        ticks = [low, float(f"{(low * high) ** 0.5:.1g}"), high]
        own.set_ticks(ticks, [f"{tick:,g}" for tick in ticks])
        own.set_minor_locator(NullLocator())
