"""A summary as rows, one for each cell and estimator, and the names of those cells."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.performance import performance
from sdsim.analysis.replications import REPLICATION, with_estimator_coordinates
from sdsim.errors import InputError, suggest

CELL = "cell"
_LONGEST_CAPTION = 90


def summarised(dataset: xr.Dataset) -> xr.Dataset:
    """A summary as it is, or the summary of replications."""
    is_summary = isinstance(dataset, xr.Dataset) and "usable" in dataset.data_vars
    if is_summary and REPLICATION not in dataset.dims:
        return with_estimator_coordinates(dataset)
    return performance(dataset)


def fields(counts: xr.DataArray) -> list[str]:
    """The coordinates that tell cells apart. Listed cells go by their fields, not their number."""
    names: list[str] = []
    for dim in counts.dims:
        if dim in ("estimator", REPLICATION):
            continue
        along = [name for name, c in counts.coords.items() if c.dims == (dim,) and name != dim]
        names += map(str, along or [dim])
    return names


def keys(summary: xr.Dataset) -> list[str]:
    """The columns of `rows` that name a row."""
    counts = summary["usable"]
    return [*fields(counts), "estimator"] if "estimator" in counts.coords else fields(counts)


def rows(summary: xr.Dataset) -> pd.DataFrame:
    """The summary as a table. A measure with a dimension of its own spreads: `weight_bias[A]`."""
    counts = summary["usable"].transpose(..., "estimator", missing_dims="ignore")

    def column(values: xr.DataArray) -> np.ndarray:
        return values.variable.set_dims(counts.sizes).values.ravel()

    columns = {name: column(summary[name]) for name in keys(summary)}
    for name, values in summary.data_vars.items():
        own = [dim for dim in values.dims if dim not in counts.dims]
        for position in np.ndindex(*(values.sizes[dim] for dim in own)):
            part = values.isel(dict(zip(own, position, strict=True)))
            labels = "".join(f"[{part[dim].item()}]" for dim in own)
            columns[f"{name}{labels}"] = column(part)
    frame = pd.DataFrame(columns)
    if {"failures", "pending"} <= columns.keys():
        # An estimator that a study keeps out of a cell has no row there.
        frame = frame[frame[["usable", "failures", "pending"]].any(axis=1)].reset_index(drop=True)
    return frame


def available(frame: pd.DataFrame, measures: Sequence[str]) -> list[str]:
    """Those of the measures that some row has."""
    return [name for name in measures if name in frame and frame[name].notna().any()]


def cell_numbers(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """The position of each row's cell. Cells may differ in which estimators they have."""
    starts = ~frame.duplicated(names) if names else np.arange(len(frame)) == 0
    return np.cumsum(np.asarray(starts)) - 1


def beside(labels: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Columns after those that name the rows, of which one that clashes gets `_field` added."""
    return labels.rename(columns={name: f"{name}_field" for name in columns}).assign(**columns)


def label(value: Any) -> str:
    """A field's value as text, which is empty for a field that the cell lacks."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.10g}"
    return str(value)


def describe(
    row: Mapping[str, Any] | pd.Series, names: Iterable[str], words: Mapping[str, str] | None = None
) -> str:
    """`n = 250, bump = 0.1`, or the same with the fields' `words`. A design needs only its name."""
    pairs = (((words or {}).get(name, name), label(row[name])) for name in names)
    return ", ".join(
        value if words and name == "design" else f"{name} = {value}"
        for name, value in pairs
        if value
    )


def require(name: str, known: Iterable[Any], what: str) -> None:
    choices = [str(choice) for choice in known]
    if name not in choices:
        raise InputError(f"These results have no {what} {name!r}. {suggest(name, choices)}")


class Captions(NamedTuple):
    """Short names for cells, where their fields in full would crowd a figure or a table."""

    texts: list[str]
    """One for each row."""
    note: str = ""
    """What they leave out."""


def captions(
    frame: pd.DataFrame, names: Sequence[str], width: int, words: Mapping[str, str] | None = None
) -> Captions:
    """Each row's fields. If some take more than `width`, a value that most cells share moves to
    the note."""
    records = list(frame[list(names)].to_dict("index").values())
    full = [describe(row, names, words) for row in records]
    cells = list(dict(zip(full, records, strict=True)).values())
    if len(cells) < 2 or max(map(len, full)) <= width:
        return Captions(full)
    usual = {}
    for name in names:
        counts = Counter(label(cell[name]) for cell in cells)
        ((value, count),) = counts.most_common(1)
        # The note would give a value to a cell that lacks the field.
        if 2 * count > len(cells) and "" not in counts:
            usual[name] = value
    if not usual:
        return Captions(full)
    texts = [describe(r, [n for n in names if label(r[n]) != usual.get(n)], words) for r in records]
    note = f"Unless stated: {describe(usual, usual, words)}"
    return Captions([text or "base case" for text in texts], note)


def listed_cells(dataset: xr.Dataset) -> pd.DataFrame:
    """The fields of a study's listed cells, by their numbers. It is empty if none are listed."""
    if CELL not in dataset.dims:
        return pd.DataFrame()
    names = [name for name in fields(dataset[CELL]) if name != CELL]
    return pd.DataFrame({name: dataset[name].values for name in names}, dataset[CELL].values)


def is_crowded(dataset: xr.Dataset) -> bool:
    """Whether listed cells differ in too much to be named by their fields."""
    cells = listed_cells(dataset)
    if cells.empty:
        return False
    return max(map(len, captions(cells, list(cells), 0).texts)) > _LONGEST_CAPTION


def numbered(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset without the fields of its listed cells, which then go by their numbers."""
    return dataset.drop_vars(list(listed_cells(dataset)))
