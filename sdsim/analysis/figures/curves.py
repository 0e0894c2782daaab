"""Measures along a swept field, or over cells ranked by the measure."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from sdsim.analysis.captions import captions
from sdsim.analysis.cells import label
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import Chart, draw_reference, scale_measure
from sdsim.analysis.names import capital

_TITLE_WIDTH = 42
_MOST_BANDS = 5
_ROOT_N: style.Look = {"color": style.INK, "linewidth": 0.9, "linestyle": ":"}


def ranks(frame: pd.DataFrame, charts: list[Chart]) -> Figure:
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
            shade = _shade(chart) * (len(chart.series) <= _MOST_BANDS)
            _curve(axes, part["_x"].to_numpy(), part, look, shade)
            drawn.append(part[["_x", "_value"]].dropna().to_numpy())
        draw_reference(axes, frame, chart.measure)
        has_rate = is_logarithmic and along == "n" and chart.is_size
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
