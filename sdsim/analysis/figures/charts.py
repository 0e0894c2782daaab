"""Panels of measures with their Monte Carlo limits, laid out as curves, ranks or dots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from scipy.special import ndtri

from sdsim.analysis.cells import (
    Captions,
    available,
    captions,
    cell_numbers,
    fields,
    label,
    require,
    rows,
)
from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import estimator_looks
from sdsim.analysis.names import capital, estimator_name, with_level
from sdsim.errors import InputError

_Z = ndtri(0.975)
_TITLE_WIDTH = 42
_MOST_BANDS = 5
_ROOT_N: style.Look = {"color": style.INK, "linewidth": 0.9, "linestyle": ":"}
LABEL_WIDTH = 36
_MOST_IN_A_LEGEND = 5
_MOST_LINES = 72
_MOST_COLUMNS = 4

_Places = dict[tuple[int, str], float]
"""The height of each cell's series."""


class Series(NamedTuple):
    rows: pd.DataFrame
    """With the columns `_value`, `_low` and `_high`."""
    look: style.Look


class Chart(NamedTuple):
    """One kind of panel."""

    name: str
    measure: str
    series: Mapping[str, Series]

    @property
    def values(self) -> pd.Series:
        return pd.concat(one.rows["_value"] for one in self.series.values()).dropna()

    @property
    def is_spread(self) -> bool:
        """Is it a positive measure of spread, which a logarithmic axis suits?"""
        by_name = self.measure.endswith(("rmse", "length"))
        return by_name and len(self.values) > 0 and bool((self.values > 0).all())


def measured_rows(summary: xr.Dataset, measures: Sequence[str]) -> pd.DataFrame:
    """The rows, if any has a measure: always with `estimator` and the cell's number, `_cell`."""
    frame = rows(summary)
    for measure in measures:
        require(measure, frame, "measure")
    if not available(frame, measures):
        raise InputError(f"No estimator in these results has {' or '.join(measures) or 'a test'}.")
    frame = frame.assign(_cell=cell_numbers(frame, fields(summary["usable"])))
    return frame if "estimator" in frame else frame.assign(estimator="")


def by_estimator(summary: xr.Dataset, frame: pd.DataFrame, measure: str) -> dict[str, Series]:
    """By shown name, in the study's order, the estimators that have the measure."""
    looks, found = estimator_looks(summary), {}
    labels = np.atleast_1d(summary.coords.get("estimator", "")).tolist()
    names = [estimator_name(label, summary) for label in labels]
    for own, name in zip(labels, names, strict=True):
        part = frame[frame["estimator"] == own]
        if available(part, [measure]):
            shown = with_level(name if names.count(name) == 1 else str(own), part, measure)
            found[shown] = Series(with_limits(part, measure), looks[own])
    return found


def with_limits(part: pd.DataFrame, measure: str) -> pd.DataFrame:
    value = part[measure].where(np.isfinite(part[measure]))
    if f"{measure}_n" in part:
        # Wilson's limits for a rate keep their width at 0 and 1.
        count = part[f"{measure}_n"]
        centre = (value * count + _Z**2 / 2) / (count + _Z**2)
        half = _Z * (value * (1 - value) * count + _Z**2 / 4) ** 0.5 / (count + _Z**2)
    else:
        centre, half = value, _Z * part.get(f"{measure}_mcse", 0)
    return part.assign(_value=value, _low=centre - half, _high=centre + half)


def draw_reference(axes: Axes, frame: pd.DataFrame, measure: str, vertical: bool = False) -> None:
    """A dashed line where the measure ought to be."""
    levels: Sequence[float] = []
    if "bias" in measure or measure.endswith("_difference"):
        levels = [0]
    elif measure.endswith("_ratio"):
        levels = [1]
    elif "coverage" in measure:
        levels = frame["nominal"].unique()
    elif measure.startswith("rejection"):
        levels = 1 - frame["nominal"].unique()
    for level in levels:
        line = axes.axvline if vertical else axes.axhline
        line(level, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)


def scale_measure(axes: Axes, chart: Chart, vertical: bool, logarithmic: bool = False) -> None:
    """A spread starts at zero. Its axis is logarithmic if one value would dwarf the rest."""
    if not chart.is_spread:
        return
    letter, axis = ("y", axes.yaxis) if vertical else ("x", axes.xaxis)
    span = chart.values.max() / chart.values.min()
    if not logarithmic and span < 15:
        axes.update_datalim([(0, 0)], updatex=not vertical, updatey=vertical)
        axes.autoscale_view()
        return
    axes.set(**{f"{letter}scale": "log"})
    steps = (1, 1.5, 2, 3, 5, 7) if vertical and span < 6 else (1, 2, 5) if vertical else (1, 3)
    axis.set_major_locator(LogLocator(subs=steps if span < 60 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def ranks(frame: pd.DataFrame, charts: list[Chart]) -> Figure:
    """The cells along the horizontal axis, ranked by the measure."""
    figure, every = style.panels(len(charts), height=2.6)
    for axes, chart in zip(every, charts, strict=True):
        for part, look in chart.series.values():
            places, ranked = np.arange(1, len(part) + 1), part.sort_values("_value")
            _curve(axes, places, ranked, look | {"markevery": 0.1}, _shade(chart))
        axes.set(xlabel="Cells, ranked for each line", ylabel=style.literal(chart.name, 40))
        draw_reference(axes, frame, chart.measure)
        scale_measure(axes, chart, vertical=True)
    style.legend(figure, _key(charts))
    return figure


def curves(
    frame: pd.DataFrame,
    names: list[str],
    words: Mapping[str, str],
    along: str,
    charts: list[Chart],
) -> Figure:
    """The field `along` on the horizontal axis. The other fields make panels."""
    frame = frame[frame[along].map(label) != ""]  # cells that lack the field have no place
    texts, note = captions(frame, panel_fields(frame, names, along), _TITLE_WIDTH, words)
    titles = pd.Series(texts, frame.index)
    groups = list(titles.unique())
    # One chart wraps its panels. Several charts have a column each.
    columns = len(charts) if len(charts) > 1 else 3
    count = len(groups) * len(charts)
    figure, every = style.panels(count, columns, 2.6 if count == 1 else 1.9, sharex=True)
    columns = every[0].get_gridspec().ncols  # type: ignore[union-attr]
    values = frame[along].unique()
    numeric = frame[along].dtype.kind in "fiu"
    places = {value: value if numeric else position for position, value in enumerate(values)}
    is_logarithmic, key = numeric and _is_geometric(values), _key(charts)
    style.make_room(figure, every, groups, 84 // columns)
    style.footnote(figure, note)
    for position, axes in enumerate(every):
        group, which = groups[position // len(charts)], position % len(charts)
        chart, drawn = charts[which], []
        if position >= len(charts):
            axes.sharey(every[which])
        for part, look in chart.series.values():
            part = part[titles.reindex(part.index) == group]
            part = part.assign(_x=part[along].map(places).astype(float)).sort_values("_x")
            shade = _shade(chart) if len(chart.series) <= _MOST_BANDS else 0
            _curve(axes, part["_x"].to_numpy(), part, look, shade)
            drawn.append(part[["_x", "_value"]].dropna().to_numpy())
        draw_reference(axes, frame, chart.measure)
        has_rate = is_logarithmic and along == "n" and chart.is_spread
        if has_rate and (first := next((one for one in drawn if len(one) > 1), None)) is not None:
            (size, value), sizes = first[-1], first[:, 0]
            axes.plot(sizes, value * (size / sizes) ** 0.5, **_ROOT_N)
            key["root-n rate"] = _ROOT_N
        scale_measure(axes, chart, vertical=True, logarithmic=has_rate)
        style.title(axes, group if which == 0 else "", 84 // columns)
        if len(charts) > 1 or position % columns == 0:
            axes.set_ylabel(style.literal(chart.name, 30))
        else:
            axes.tick_params(labelleft=False)
        if position >= count - columns:
            axes.set_xlabel(style.literal(capital(words.get(along, along)), 78 // columns))
    if is_logarithmic:
        every[0].set_xscale("log")
        every[0].xaxis.set_minor_locator(NullLocator())
    if is_logarithmic or not numeric:
        texts = [style.literal(label(value), 30) for value in values]
        every[0].set_xticks(list(places.values()), texts)
        if max(map(len, texts)) > 90 // columns // len(values):
            for axes in every:
                for text in axes.get_xticklabels():
                    text.set(rotation=35, ha="right", rotation_mode="anchor")
    style.legend(figure, key)
    return figure


def panel_fields(frame: pd.DataFrame, names: list[str], along: str) -> list[str]:
    """The fields that tell panels apart: not those that are constant or paired with `along`."""
    by_value = frame.groupby(along, dropna=False)
    return [n for n in names if n != along and by_value[n].nunique(dropna=False).max() > 1]


def _key(charts: list[Chart]) -> dict[str, style.Look]:
    return {name: one.look for chart in charts for name, one in chart.series.items() if name}


def _shade(chart: Chart) -> float:
    """Bands are paler the more of them may overlap."""
    return 0.15 if len(chart.series) < 3 else 0.08


def _curve(axes: Axes, x: np.ndarray, part: pd.DataFrame, look: style.Look, band: float) -> None:
    """Many bands would hide the lines, and a band needs two points. Then the limits are bars."""
    limits = x, part["_low"], part["_high"]
    if band:
        axes.fill_between(*limits, color=look["color"], alpha=band, linewidth=0)
    if not band or len(x) == 1:
        axes.vlines(*limits, color=look["color"], linewidth=1)
    axes.plot(x, part["_value"], **look)


def _is_geometric(values: np.ndarray) -> bool:
    """Whether a few values are spaced more evenly by their logarithms."""
    ordered = np.sort(values)
    if not 3 <= len(ordered) <= 8 or ordered[0] <= 0 or ordered[-1] < 4 * ordered[0]:
        return False
    steps, ratios = np.diff(ordered), np.diff(np.log(ordered))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def dots(frame: pd.DataFrame, cells: Captions, charts: list[Chart]) -> Figure:
    """A line for each cell. Many estimators get a line each, since a legend could not be read."""
    slots: dict[int, list[str]] = {cell: [] for cell in range(len(cells.texts))}
    for name in dict.fromkeys(name for chart in charts for name in chart.series):
        own = [chart.series[name].rows for chart in charts if name in chart.series]
        for cell in {cell for part in own for cell in part["_cell"]}:
            slots[cell].append(name)
    most, lines = max(map(len, slots.values())), sum(len(names) + 1 for names in slots.values())
    is_named = (most > _MOST_IN_A_LEGEND or len(slots) == 1) and lines <= _MOST_LINES
    layout = _by_series if is_named else _by_cell
    figure, every, places = layout(slots, cells.texts, len(charts))
    columns = every[0].get_gridspec().ncols  # type: ignore[union-attr]
    for axes, chart in zip(every, charts, strict=True):
        for name, (part, look) in chart.series.items():
            place = [places[cell, name] for cell in part["_cell"]]
            axes.hlines(place, part["_low"], part["_high"], color=look["color"], linewidth=1)
            axes.plot(part["_value"], place, **style.unjoined(look))
        axes.set_xlabel(style.literal(chart.name, 64 // columns))
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=5 if columns < 3 else 3, steps=[1, 2, 5, 10])
        draw_reference(axes, frame, chart.measure, vertical=True)
        scale_measure(axes, chart, vertical=False)
    style.footnote(figure, cells.note)
    if not is_named:
        looks = {name: one.look for chart in charts for name, one in chart.series.items() if name}
        style.legend(figure, {name: style.unjoined(look) for name, look in looks.items()})
    return figure


def _by_cell(
    slots: dict[int, list[str]], labels: list[str], count: int
) -> tuple[Figure, list[Axes], _Places]:
    marks = 0.07 * max(map(len, slots.values()))
    row = 0.1 + max(marks, style.LINE * style.caption_lines(labels, LABEL_WIDTH))
    height = max(len(labels) * row + 0.2, 1)
    figure, every = style.panels(count, _MOST_COLUMNS, height, sharey=True)
    for axes in every:
        for position in range(0, len(labels) * any(labels), 2):
            style.stripe(axes, position - 0.5, position + 0.5)
    texts = [style.literal(text, LABEL_WIDTH, style.MOST_CAPTION_LINES) for text in labels]
    every[0].set_yticks(range(len(labels)), texts)
    every[0].set_ylim(len(labels) - 0.5, -0.5)
    places = {
        (cell, name): cell + 0.76 * ((position + 0.5) / len(names) - 0.5)
        for cell, names in slots.items()
        for position, name in enumerate(names)
    }
    return figure, every, places


def _by_series(
    slots: dict[int, list[str]], labels: list[str], count: int
) -> tuple[Figure, list[Axes], _Places]:
    places: _Places = {}
    headings, line = [], 0.0
    for cell, names in slots.items():
        if labels[cell]:
            text = style.literal(labels[cell], LABEL_WIDTH, style.MOST_CAPTION_LINES)
            tall = text.count("\n") + 1.3
            headings.append((line + tall / 2 - 0.5, tall, text))
            line += tall
        places |= {(cell, name): line + position for position, name in enumerate(names)}
        line += len(names)
    figure, every = style.panels(count, _MOST_COLUMNS, max(0.15 * line, 0.6), sharey=True)
    names = [style.literal(name, LABEL_WIDTH, 1) for _, name in places]
    every[0].set_yticks(
        [*(place for place, _, _ in headings), *places.values()],
        [*(text for _, _, text in headings), *names],
    )
    for heading in every[0].get_yticklabels()[: len(headings)]:
        heading.set_fontweight("bold")
    every[0].set_ylim(line - 0.3, -0.7)
    for axes in every:
        across = axes.get_yaxis_transform()
        heights = np.array(list(places.values()))
        axes.hlines(heights, 0, 1, color=style.SHADE, linewidth=0.5, transform=across, zorder=0)
        for place, tall, _ in headings:
            style.stripe(axes, place - tall / 2, place + tall / 2)
    return figure, every, places
