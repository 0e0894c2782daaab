"""Measures by cell and estimator, with 95% Monte Carlo limits.

With `along`, a swept field is the horizontal axis and the other fields make panels. Without it,
each cell has a line of its own or, when there are many, cells are ranked by the measure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy.special import ndtri

from sdsim.analysis.captions import captions, is_crowded, listed_cells, numbered
from sdsim.analysis.cells import cell_numbers, fields, label, require, rows, summarised
from sdsim.analysis.figures import style
from sdsim.analysis.levels import with_level
from sdsim.analysis.tables import available
from sdsim.errors import InputError

_MOST_CELLS_NAMED = 36
_LABEL_WIDTH = 42
_Z = ndtri(0.975)


class _Chart(NamedTuple):
    """What one kind of panel shows: some measures on one axis."""

    name: str
    measures: Sequence[str]


def plot_coverage(
    dataset: xr.Dataset, along: str | None = None, measure: str = "coverage"
) -> Figure:
    """Coverage against its nominal level. `measure` may be another, as `weight_set_coverage`."""
    return _draw(summarised(dataset), along, [_Chart(style.measure_name(measure), [measure])])


def plot_power(dataset: xr.Dataset, along: str | None = None) -> Figure:
    """Every test's rejection rate. Give it `size_adjusted_power(...)` for the adjusted curves."""
    summary = summarised(dataset)
    tests = [str(n) for n in summary if str(n).startswith("rejection") and f"{n}_mcse" in summary]
    return _draw(summary, along, [_Chart("Rejection rate", tests)])


def plot_accuracy(
    dataset: xr.Dataset, along: str | None = None, measures: Sequence[str] = ("bias", "rmse")
) -> Figure:
    """Bias and RMSE, or any other measures, side by side."""
    names = [measures] if isinstance(measures, str) else measures
    return _draw(summarised(dataset), along, [_Chart(style.measure_name(m), [m]) for m in names])


def measured_rows(summary: xr.Dataset, measures: Sequence[str]) -> pd.DataFrame:
    """The rows, if any has a measure: always with `estimator` and the cell's number, `_cell`."""
    frame = rows(summary)
    for measure in measures:
        require(measure, frame, "measure")
    if not available(frame, measures):
        raise InputError(f"No estimator in these results has {' or '.join(measures) or 'a test'}.")
    frame = frame.assign(_cell=cell_numbers(frame, fields(summary["usable"])))
    return frame if "estimator" in frame else frame.assign(estimator="")


def estimators(summary: xr.Dataset) -> list:
    """In the study's order, so that each keeps its look whichever cells it runs in."""
    return np.atleast_1d(summary.coords.get("estimator", "")).tolist()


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


def _draw(summary: xr.Dataset, along: str | None, charts: list[_Chart]) -> Figure:
    if is_crowded(summary) and along not in listed_cells(summary):
        summary = numbered(summary)
    frame = measured_rows(summary, [measure for chart in charts for measure in chart.measures])
    names = fields(summary["usable"])
    series = [_series(frame, chart, estimators(summary)) for chart in charts]
    # An estimator keeps its look in every figure of a study; further tests take the looks after.
    bare = {name: part["_name"].iloc[0] for one in series for name, part in one.items()}
    order = list(dict.fromkeys([*estimators(summary), *bare.values()]))
    looks = {name: style.marks(order.index(bare[name])) for name in bare}
    cells = frame.drop_duplicates("_cell")[names]
    if along is not None:
        require(along, names, "swept field")
        figure = _curves(frame, names, along, charts, series, looks)
    else:
        named = len(cells) <= _MOST_CELLS_NAMED
        labels, note = captions(cells, names, _LABEL_WIDTH)
        slots = _slots(series, looks)
        dots = 0.06 * max(map(len, slots.values()))
        row = 0.1 + max(dots, style.LINE * style.caption_lines(labels, _LABEL_WIDTH))
        height = max(len(cells) * row + 0.2, 1) if named else 2.6
        figure, every = style.panels(len(charts), height=height, sharey=named)
        for axes, chart, one in zip(every, charts, series, strict=True):
            if named:
                _dots(axes, labels, slots, one, looks)
                axes.set_xlabel(chart.name)
            else:
                _ranks(axes, one, looks)
                axes.set(xlabel="Cells, ranked for each estimator", ylabel=chart.name)
            draw_reference(axes, frame, chart.measures[0], vertical=named)
        style.footnote(figure, note if named else "")
    style.legend(figure, {name: look for name, look in looks.items() if name})
    return figure


def _series(frame: pd.DataFrame, chart: _Chart, labels: list) -> dict[str, pd.DataFrame]:
    """For each estimator and measure, its rows with the columns `_value`, `_low` and `_high`."""
    found = {}
    for estimator in labels:
        part = frame[frame["estimator"] == estimator]
        for measure in available(part, chart.measures):
            value = part[measure].where(np.isfinite(part[measure]))
            if f"{measure}_n" in part:
                low, high = _wilson(value, part[f"{measure}_n"])
            else:
                half = _Z * part.get(f"{measure}_mcse", 0)
                low, high = value - half, value + half
            test = measure.partition("_")[2] if len(chart.measures) > 1 else ""
            name = ": ".join(filter(None, [str(estimator), test.replace("_", " ")]))
            found[with_level(name, part, measure)] = part.assign(
                _name=name, _value=value, _low=low, _high=high
            )
    return found


def _wilson(rate: pd.Series, count: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Limits for a rate that keep their width at 0 and 1."""
    centre = (rate * count + _Z**2 / 2) / (count + _Z**2)
    half = _Z * (rate * (1 - rate) * count + _Z**2 / 4) ** 0.5 / (count + _Z**2)
    return centre - half, centre + half


def _slots(series: list[dict[str, pd.DataFrame]], looks: dict) -> dict[int, list[str]]:
    """The series that each cell has. One that is kept out of a cell takes no room there."""
    slots: dict[int, list[str]] = {}
    for name in looks:
        for cell in {cell for one in series if name in one for cell in one[name]["_cell"]}:
            slots.setdefault(cell, []).append(name)
    return slots


def _dots(
    axes: Axes,
    labels: list[str],
    slots: dict[int, list[str]],
    series: dict[str, pd.DataFrame],
    looks: dict,
) -> None:
    for name, part in series.items():
        shares = [(slots[cell].index(name) + 0.5) / len(slots[cell]) for cell in part["_cell"]]
        place = part["_cell"] + 0.76 * (np.array(shares) - 0.5)
        axes.hlines(place, part["_low"], part["_high"], color=looks[name]["color"], linewidth=1)
        axes.plot(part["_value"], place, **looks[name] | {"linestyle": ""})
    for position in range(0, len(labels) * any(labels), 2):
        axes.axhspan(position - 0.5, position + 0.5, color="#f5f5f5", linewidth=0, zorder=0)
    texts = [style.literal(text, _LABEL_WIDTH, style.MOST_CAPTION_LINES) for text in labels]
    axes.set_yticks(range(len(labels)), texts)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)


def _ranks(axes: Axes, series: dict[str, pd.DataFrame], looks: dict) -> None:
    for name, part in series.items():
        ranked = part.sort_values("_value")
        _band(axes, np.arange(1, len(part) + 1), ranked, looks[name] | {"markevery": 0.1})


def _band(axes: Axes, x: np.ndarray, part: pd.DataFrame, look: dict) -> None:
    axes.fill_between(x, part["_low"], part["_high"], color=look["color"], alpha=0.15, linewidth=0)
    if len(x) == 1:  # A band needs two points.
        axes.vlines(x, part["_low"], part["_high"], color=look["color"], linewidth=1)
    axes.plot(x, part["_value"], **look)


def _curves(
    frame: pd.DataFrame,
    names: list[str],
    along: str,
    charts: list[_Chart],
    series: list[dict[str, pd.DataFrame]],
    looks: dict,
) -> Figure:
    frame = frame[frame[along].map(label) != ""]  # cells that lack the field have no place
    others = panel_fields(frame, names, along)
    texts, note = captions(frame, others, _LABEL_WIDTH)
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
    style.make_room(figure, every, groups, 84 // columns)
    style.footnote(figure, note)
    for position, axes in enumerate(every):
        group, which = groups[position // len(charts)], position % len(charts)
        if position >= len(charts):
            axes.sharey(every[which])
        for name, part in series[which].items():
            part = part[titles.reindex(part.index) == group]
            part = part.assign(_x=part[along].map(places).astype(float)).sort_values("_x")
            _band(axes, part["_x"].to_numpy(), part, looks[name])
        draw_reference(axes, frame, charts[which].measures[0])
        style.title(axes, group if which == 0 else "", 84 // columns)
        if len(charts) > 1 or position % columns == 0:
            axes.set_ylabel(charts[which].name)
        else:
            axes.tick_params(labelleft=False)
        if position >= count - columns:
            axes.set_xlabel(style.literal(along))
    if numeric and _is_geometric(values):
        every[0].set_xscale("log")
        every[0].xaxis.set_minor_locator(NullLocator())
    if not numeric or every[0].get_xscale() == "log":
        texts = [style.literal(label(value), 30) for value in values]
        every[0].set_xticks(list(places.values()), texts)
        if max(map(len, texts)) > 90 // columns // len(values):
            for axes in every:
                for text in axes.get_xticklabels():
                    text.set(rotation=35, ha="right", rotation_mode="anchor")
    return figure


def panel_fields(frame: pd.DataFrame, names: list[str], along: str) -> list[str]:
    """The fields that tell panels apart: not those that are constant or paired with `along`."""
    by_value = frame.groupby(along, dropna=False)
    return [n for n in names if n != along and by_value[n].nunique(dropna=False).max() > 1]


def _is_geometric(values: np.ndarray) -> bool:
    """Whether a few values are spaced more evenly by their logarithms."""
    ordered = np.sort(values)
    if not 3 <= len(ordered) <= 8 or ordered[0] <= 0 or ordered[-1] < 4 * ordered[0]:
        return False
    steps, ratios = np.diff(ordered), np.diff(np.log(ordered))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())
