"""From a summary's named dimensions to rows: one for each cell and estimator."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.performance import performance
from sdsim.analysis.replications import REPLICATION, with_estimator_coordinates
from sdsim.errors import InputError, suggest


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
    return fields(counts) + ["estimator"] * ("estimator" in counts.coords)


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
