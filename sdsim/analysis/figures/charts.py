"""What a panel of measures shows: its series, their Monte Carlo limits, and its reference line."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from scipy.special import ndtri

from sdsim.analysis.cells import cell_numbers, fields, require, rows
from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import estimator_looks
from sdsim.analysis.levels import with_level
from sdsim.analysis.names import estimator_name
from sdsim.analysis.tables import available
from sdsim.errors import InputError

_Z = ndtri(0.975)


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
    def is_size(self) -> bool:
        """Is it a positive measure of spread, which a logarithmic axis suits?"""
        is_spread = self.measure.endswith(("rmse", "length"))
        return is_spread and len(self.values) > 0 and bool((self.values > 0).all())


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
    names = [estimator_name(label) for label in labels]
    for label, name in zip(labels, names, strict=True):
        part = frame[frame["estimator"] == label]
        if available(part, [measure]):
            shown = with_level(name if names.count(name) == 1 else str(label), part, measure)
            found[shown] = Series(with_limits(part, measure), looks[label])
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
    if not chart.is_size:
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
