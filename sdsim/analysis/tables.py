"""Tables of measures, with as many digits as the Monte Carlo error supports."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import available, keys, label, require, rows, summarised
from sdsim.analysis.names import (
    depends_on_level,
    estimator_name,
    field_labels,
    is_unusual,
    measure_words,
)
from sdsim.document import Table, WithError, number, percent, to_csv, to_latex, to_markdown, to_text
from sdsim.document.numbers import decimals_for, rounded_by_error
from sdsim.errors import InputError, suggest

MAIN_MEASURES = ("bias", "rmse", "coverage", "length", "rejection")
_COUNTS = ("usable", "failures")
_FORMATS = ("markdown", "latex", "csv", "text")


def table(
    dataset: xr.Dataset,
    measures: Sequence[str] | None = None,
    format: Literal["markdown", "latex", "csv", "text"] = "markdown",
) -> str:
    """A row for each cell and estimator, with its counts of usable and failed replications.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, their summary, or what `compare`, `size_adjusted_power` or `convergence_rate`
        returns.
    measures : sequence of str, optional
        The columns. By default they are the main measures, or all those of a comparison.
    format : {"markdown", "latex", "csv", "text"}
        LaTeX needs the booktabs package.

    Returns
    -------
    str
        Monte Carlo errors stand in parentheses, and in CSV in columns of their own.

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> print(analysis.table(results.sel(n=100, shift=0), ["coverage"], format="text"), end="")
    estimator      usable  failed       coverage
    --------------------------------------------
    valid             200       0  0.940 (0.017)
    overconfident     200       0  0.845 (0.026)
    """
    if format not in _FORMATS:
        raise InputError(f"There is no table format {format!r}. {suggest(format, _FORMATS)}")
    summary = summarised(dataset)
    frame, names = rows(summary), keys(summary)
    chosen = measure_columns(summary, frame, measures)
    if format == "csv":
        return _csv(frame, names, chosen)
    blocks = [measures_table(frame, names, chosen, summary)]
    if format == "text":
        return to_text(blocks) + "\n"
    return to_latex(blocks) if format == "latex" else to_markdown(blocks)


def measure_columns(
    summary: xr.Dataset, frame: pd.DataFrame, measures: Sequence[str] | None
) -> list[str]:
    """The columns of `frame` that hold the measures, by default the main ones."""
    if measures is None:
        every = [str(name) for name in summary.data_vars if f"{name}_mcse" in summary]
        measures = available(frame, MAIN_MEASURES if "bias" in summary else every)
    chosen = []
    for measure in [measures] if isinstance(measures, str) else measures:
        require(measure, dict.fromkeys([*summary.data_vars, *frame]), "measure")
        chosen += [name for name in frame if measure in (name, name.partition("[")[0])]
    return chosen


def measures_table(
    frame: pd.DataFrame,
    names: Sequence[str],
    measures: Sequence[str],
    about: xr.Dataset | None = None,
) -> Table:
    """`names` are the columns that name a row.

    `about` is the Dataset of these rows, which has their fields' labels and names their test.
    """
    levels = _level_columns(frame, measures)
    columns: list[Sequence[str | WithError]] = [
        list(map(estimator_name if name == "estimator" else label, frame[name]))
        for name in [*names, *_COUNTS]
    ]
    columns += [[percent(level) for level in frame[name]] for name in levels]
    columns += [_entries(frame, measure) for measure in measures]
    words = {} if about is None else field_labels(about)
    header = [words.get(name, name.replace("_", " ")) for name in names]
    header += [measure_words(name, about) for name in [*_COUNTS, *levels, *measures]]
    return Table(header, list(zip(*columns, strict=True)), len(names))


def _csv(frame: pd.DataFrame, names: Sequence[str], measures: Sequence[str]) -> str:
    columns = {name: frame[name] for name in [*names, *_COUNTS]}
    columns |= {name: frame[name].round(12) for name in _level_columns(frame, measures)}
    for measure in measures:
        rounded = _rounded(frame, measure)
        columns[measure] = [value for value, _ in rounded]
        if any(errors := [error for _, error in rounded]):
            columns[mcse_of(measure)] = errors
    return to_csv(pd.DataFrame(columns))


def _level_columns(frame: pd.DataFrame, measures: Sequence[str]) -> list[str]:
    """The columns of levels that a table of these measures needs."""
    names = [name for name in ("nominal", "baseline_nominal") if name in frame]
    is_needed = any(map(depends_on_level, measures)) and is_unusual(frame[names])
    return [name for name in names if is_needed and name not in measures]


def _entries(frame: pd.DataFrame, measure: str) -> list[WithError]:
    """An error of zero is left out, since it measures nothing. A rate of 0 or 1 is a count."""
    name, bracket, component = measure.partition("[")
    counts = frame.get(f"{name}_n{bracket}{component}", np.zeros(len(frame)))
    entries = []
    for rate, count, shown in zip(frame[measure], counts, _rounded(frame, measure), strict=True):
        if count > 0 and rate in (0, 1):
            entries.append(WithError(f"{rate * count:.0f} of {count:.0f}"))
        else:
            entries.append(shown if shown.error and float(shown.error) else WithError(shown.value))
    return entries


def mcse_of(measure: str) -> str:
    """The column with a measure's error: `weight_bias_mcse[A]` for `weight_bias[A]`."""
    name, bracket, component = measure.partition("[")
    return f"{name}_mcse{bracket}{component}"


def _rounded(frame: pd.DataFrame, measure: str) -> list[WithError]:
    """A column shares the decimals of its median error."""
    values = frame[measure].to_numpy(float)
    if mcse_of(measure) not in frame:
        return [WithError(number(value, 0 if value.is_integer() else ".4g")) for value in values]
    errors = frame[mcse_of(measure)].to_numpy(float)
    # An error at the level of rounding noise is that of a constant.
    errors = np.where(errors < 1e-12 * abs(values), 0, errors)
    positive = errors[np.isfinite(errors) & (errors > 0)]
    shared = decimals_for(np.median(positive)) if len(positive) else 3
    return [rounded_by_error(*pair, shared) for pair in zip(values, errors, strict=True)]
