"""Failures and warnings, counted by message, the commonest first, with a case of each.

Messages that differ only in their numbers are one.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import describe, fields
from sdsim.analysis.replications import REPLICATION, Replications


def failure_reasons(results: xr.Dataset) -> pd.DataFrame:
    """By estimator, status and reason. It includes the fits that the machine stopped."""
    runs = Replications(results)
    failed = (runs.ran & ~runs.usable) | runs.stopped
    cases = pd.DataFrame(
        {
            name: _values(results, name, failed, otherwise)
            for name, otherwise in {"estimator": "", "status": "ok", "reason": ""}.items()
        }
    )
    cases.loc[cases["status"] == "ok", ["status", "reason"]] = (
        "no estimate",
        "The estimate is not finite.",
    )
    return _counted(cases, results, failed)


def warning_messages(results: xr.Dataset) -> pd.DataFrame:
    """By estimator and warning, the number of fits that gave it."""
    texts = warnings_of(results)
    warned = texts != ""
    lines = [text.splitlines() for text in texts.values[warned.values]]
    cases = pd.DataFrame({"estimator": _values(results, "estimator", warned), "warning": lines})
    return _counted(cases.explode("warning"), results, warned)


def warnings_of(results: xr.Dataset) -> xr.DataArray:
    """Each record's warnings, a line for each. An estimator may have taken the usual name."""
    for name in ("warnings_raised", "warnings"):
        texts = results.data_vars.get(name)
        if texts is not None and texts.dtype.kind in "OUT" and REPLICATION in texts.dims:
            return texts.fillna("")
    return xr.DataArray(np.empty(0, object), dims=REPLICATION)


def without_numbers(messages: Any) -> Any:
    """A Series or Index of messages, in which those that differ only in their numbers are equal."""
    return messages.str.replace(r"[-+]?\d[\d.,e+-]*", "#", regex=True)


def _values(results: xr.Dataset, name: str, chosen: xr.DataArray, otherwise: str = "") -> Any:
    if not chosen.any() or (name not in results.variables and name not in results.dims):
        return np.full(int(chosen.sum()), otherwise)
    return results[name].variable.set_dims(chosen.sizes).values[chosen.values]


def _counted(cases: pd.DataFrame, results: xr.Dataset, chosen: xr.DataArray) -> pd.DataFrame:
    """`cases` are indexed by their position among the chosen records, and end with the message."""
    *who, message = cases.columns
    columns = [*cases.columns, "count", "first in"]
    if cases.empty:
        return pd.DataFrame(columns=columns)
    codes, messages = pd.factorize(cases[message].fillna(""))
    kinds = without_numbers(messages)[codes]
    cases = cases.assign(kind=kinds, record=cases.index).drop_duplicates(["record", "kind"])
    cases = cases.reset_index(drop=True)
    cases["count"] = cases.groupby([*who, "kind"])["kind"].transform("size")
    firsts = cases.drop_duplicates([*who, "kind"]).copy()
    place = [*fields(chosen), REPLICATION]
    values = {name: _values(results, name, chosen)[firsts["record"]] for name in place}
    firsts["first in"] = [describe(row, place) for row in pd.DataFrame(values).to_dict("records")]
    return firsts.sort_values("count", ascending=False, kind="stable")[columns]
