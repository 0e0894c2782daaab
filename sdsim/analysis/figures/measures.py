"""Measures by cell and estimator, with 95% Monte Carlo limits.

With `along`, a swept field is the horizontal axis and the other fields make panels. Without it,
each cell has a line of its own or, when there are many, cells are ranked by the measure.
"""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from sdsim.analysis.cells import (
    available,
    captions,
    fields,
    is_crowded,
    listed_cells,
    numbered,
    require,
    summarised,
)
from sdsim.analysis.comparisons import ADJUSTED_AT
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import (
    LABEL_WIDTH,
    Chart,
    Series,
    by_estimator,
    curves,
    dots,
    measured_rows,
    panel_fields,
    ranks,
    with_limits,
)
from sdsim.analysis.figures.looks import series_look
from sdsim.analysis.names import (
    Labels,
    capital,
    field_labels,
    given_label,
    measure_words,
    name_of_test,
    relabelled,
    with_level,
)

_MOST_CELLS_NAMED = 36


def plot_coverage(
    dataset: xr.Dataset,
    along: str | None = None,
    measure: str = "coverage",
    *,
    labels: Labels | None = None,
    size: style.Size | None = None,
) -> Figure:
    """Coverage against its nominal level, beside the interval's length.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, or their summary.
    along : str, optional
        The swept field for the horizontal axis. The other fields then make panels. Without it,
        each cell has a line of its own.
    measure : str
        `coverage`, or another coverage such as `weight_set_coverage`.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text. Text
        between dollar signs is mathematics.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> figure = analysis.plot_coverage(results.sel(shift=0), along="n")
    """
    summary, frame = _prepared(relabelled(summarised(dataset), labels), along, [measure])
    lengths = available(
        frame, [measure.replace("coverage", "length")] if "coverage" in measure else []
    )
    measures = [measure, *lengths] if _has_room(summary, frame, along, 2) else [measure]
    return style.finished(_draw(summary, frame, along, _charts(summary, frame, measures)), size)


def plot_power(
    dataset: xr.Dataset,
    along: str | None = None,
    *,
    labels: Labels | None = None,
    size: style.Size | None = None,
) -> Figure:
    """Every test's rejection rate.

    One estimator's tests share a panel. With several estimators, each test has its own.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, their summary, or what `size_adjusted_power` returns.
    along : str, optional
        The swept field for the horizontal axis. The other fields then make panels. Without it,
        each cell has a line of its own.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text. Text
        between dollar signs is mathematics.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> figure = analysis.plot_power(results, along="shift")
    """
    summary = relabelled(summarised(dataset), labels)
    tests = [str(n) for n in summary if str(n).startswith("rejection") and f"{n}_mcse" in summary]
    summary, frame = _prepared(summary, along, tests)
    tests = available(frame, tests)
    charts = _charts(summary, frame, tests)
    who = dict.fromkeys(name for chart in charts for name in chart.series)
    if len(tests) > 1 and (len(who) == 1 or not _has_room(summary, frame, along, len(tests))):
        series: dict[str, Series] = {}
        for chart in charts:
            test = given_label(chart.measure, summary) or name_of_test(chart.measure, summary)
            test = test or "main test"
            for name, (part, _) in chart.series.items():
                shown = f"{name}: {test}" if len(who) > 1 else with_level(test, part, "rejection")
                series[shown] = Series(with_limits(part, chart.measure), series_look(len(series)))
        name = "Size-adjusted power" if ADJUSTED_AT in summary.attrs else "Rejection rate"
        charts = [Chart(name, "rejection", series)]
    return style.finished(_draw(summary, frame, along, charts), size)


def plot_accuracy(
    dataset: xr.Dataset,
    along: str | None = None,
    measures: Sequence[str] = ("bias", "rmse"),
    *,
    labels: Labels | None = None,
    size: style.Size | None = None,
) -> Figure:
    """Bias and RMSE, or any other measures, side by side.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, their summary, or what `compare` returns.
    along : str, optional
        The swept field for the horizontal axis. The other fields then make panels. Without it,
        each cell has a line of its own.
    measures : sequence of str
        Each has a column of panels.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text. Text
        between dollar signs is mathematics.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> figure = analysis.plot_accuracy(results.sel(shift=0), "n", ["rmse", "length"])
    """
    names = [measures] if isinstance(measures, str) else measures
    summary, frame = _prepared(relabelled(summarised(dataset), labels), along, names)
    return style.finished(
        _draw(summary, frame, along, _charts(summary, frame, available(frame, names))), size
    )


def _prepared(
    summary: xr.Dataset, along: str | None, measures: Sequence[str]
) -> tuple[xr.Dataset, pd.DataFrame]:
    if is_crowded(summary) and along not in listed_cells(summary):
        summary = numbered(summary)
    frame = measured_rows(summary, measures)
    if along is not None:
        require(along, fields(summary["usable"]), "swept field")
    return summary, frame


def _charts(summary: xr.Dataset, frame: pd.DataFrame, measures: Sequence[str]) -> list[Chart]:
    return [
        Chart(capital(measure_words(name, summary)), name, by_estimator(summary, frame, name))
        for name in measures
    ]


def _has_room(summary: xr.Dataset, frame: pd.DataFrame, along: str | None, charts: int) -> bool:
    others = panel_fields(frame, fields(summary["usable"]), along) if along else []
    return charts * (len(frame.drop_duplicates(others)) if others else 1) <= style.MOST_PANELS


def _draw(
    summary: xr.Dataset, frame: pd.DataFrame, along: str | None, charts: list[Chart]
) -> Figure:
    names, words = fields(summary["usable"]), field_labels(summary)
    if along is not None:
        return curves(frame, names, words, along, charts)
    cells = frame.drop_duplicates("_cell")[names]
    if len(cells) > _MOST_CELLS_NAMED:
        return ranks(frame, charts)
    return dots(frame, captions(cells, names, LABEL_WIDTH, words), charts)
