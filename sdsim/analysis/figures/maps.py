"""A map's surfaces: against one field or two, or over the simplex."""

import os
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import estimator_looks
from sdsim.analysis.figures.map_colours import Shading
from sdsim.analysis.figures.overviews import CORNERS, draw_simplex
from sdsim.analysis.maps.axes import Axis
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.tallies import LENGTH, Target
from sdsim.analysis.names import capital, estimator_name, measure_words
from sdsim.errors import InputError, suggest

if TYPE_CHECKING:
    from sdsim.analysis.worst_cases import WorstCases

Held = Mapping[str, Any]

_STEPS_ALONG, _STEPS_ACROSS, _STEPS_OF_SIMPLEX = 17, 12, 20
_AVERAGED_ALONG, _AVERAGED_ACROSS = 128, 32
_FAULT_TICKS = np.array([0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95])


def plot_map(
    found: "WorstCases | Map | str | os.PathLike[str]",
    *fields: str,
    measure: str | None = None,
    at: Held | None = None,
) -> Figure:
    """The surfaces of what `sdsim.stress(..., map=True)` returned, or of the folder that it wrote.

    Name one field for curves with 95% bands, and the intervals' length beside them. Name two for a
    heat map, or a simplex for its triangle of three weights. With no name, every field gets its
    curves. The remaining fields are averaged over, unless `at` holds them at some values.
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
    notes = [f"At {fixed}." * bool(held), "Other fields are averaged over." * (len(known) > 1)]
    style.footnote(figure, " ".join(filter(None, notes)))
    return figure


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
        getattr(axes, f"set_{which}lim")(-0.5, len(names) - 0.5)
    elif axis.logarithmic:
        getattr(axes, f"set_{which}scale")("log")
        low, high = axis.values
        ticks = [low, float(f"{(low * high) ** 0.5:.1g}"), high]
        own.set_ticks(ticks, [f"{tick:,g}" for tick in ticks])
        own.set_minor_locator(NullLocator())
