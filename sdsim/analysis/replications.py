"""Which replications count, what each contributes to a measure, and at what nominal level."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from sdsim.errors import InputError

REPLICATION = "replication"
DEFAULT_ALPHA = 0.05


def attribute(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """A table that a run stored as JSON; empty if the results came from elsewhere."""
    try:
        table = json.loads(dataset.attrs.get(name, "{}"))
    except (TypeError, ValueError):
        return {}
    return table if isinstance(table, dict) else {}


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over the replications that are not NaN, and its Monte Carlo error."""
    count = values.count(REPLICATION)
    with np.errstate(all="ignore"):
        mean = values.sum(REPLICATION) / count
        squares = ((values - mean) ** 2).sum(REPLICATION)
        error = (squares / (count * (count - 1))) ** 0.5
    return mean, error.where(np.isfinite(mean))


class Replications:
    """A view of results in which whatever did not succeed is NaN."""

    def __init__(self, results: xr.Dataset) -> None:
        _check(results)
        self.results = results
        finite = abs(results["estimate"]) < np.inf
        if "status" in results:
            status = results["status"]
            self.pending, succeeded = status == "pending", status == "ok"
            self.ran = ~self.pending & (status != "skipped")
            # An estimator that is only a test never has an estimate, and has not failed.
            estimates = finite.any([dim for dim in finite.dims if dim != "estimator"])
            self.usable = succeeded & (finite | ~estimates)
        else:
            self.ran, self.usable = xr.ones_like(finite), finite
            self.pending = ~self.ran

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.results.data_vars:
            return xr.full_like(self.usable, np.nan, dtype=float)
        return self.usable.where(self.usable) * self.results[name].astype(float, copy=False)

    @cached_property
    def alpha(self) -> xr.DataArray:
        """One minus the nominal coverage, and the tests' nominal size, by estimator."""
        if "estimator" not in self.results.coords:
            return xr.DataArray(DEFAULT_ALPHA)
        stated = attribute(self.results, "estimators")
        labels = self.results["estimator"]
        alphas = [_alpha(stated.get(str(label), {})) for label in labels.values.flat]
        return labels.copy(data=np.reshape(alphas, labels.shape))

    def limits(self, of: str = "estimate") -> tuple[xr.DataArray, xr.DataArray]:
        """An output's confidence limits: its own or, where a cell has none, normal ones."""
        prefix = "" if of == "estimate" else f"{of}_"
        lower, upper = self[f"{prefix}lower"], self[f"{prefix}upper"]
        if f"{prefix}se" not in self.results:
            return lower, upper
        own = (lower.notnull() | upper.notnull()).any(REPLICATION)
        centre, half = self[of], self[f"{prefix}se"] * ndtri(1 - self.alpha / 2)
        return xr.where(own, lower, centre - half), xr.where(own, upper, centre + half)

    def tests(self) -> dict[str, xr.DataArray]:
        """Each test's p-values, by the name of its rate. A bare decision is 0 (reject) or 1."""
        found = {"rejection": self["p_value"]}
        if "p_value" not in self.results and "null_holds" not in self.results:
            found["rejection"] = 2 * ndtr(-abs(self["estimate"] / self["se"]))
        for name in map(str, self.results.data_vars):
            if name.startswith("p_value_"):
                found[f"rejection_{name.removeprefix('p_value_')}"] = self[name]
            elif name.startswith("reject_"):
                found[f"rejection_{name.removeprefix('reject_')}"] = 1 - self[name]
        return found

    def rejects(self, p_value: xr.DataArray) -> xr.DataArray:
        return (p_value <= self.alpha).where(p_value.notnull())


def covers(lower: xr.DataArray, upper: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    """1 or 0, or NaN with no interval or no truth. An empty interval does not cover."""
    known = lower.notnull() & upper.notnull() & truth.notnull()
    return ((lower <= truth) & (truth <= upper)).where(known)


def length(lower: xr.DataArray, upper: xr.DataArray) -> xr.DataArray:
    """NaN for an empty interval, so that being empty does not pass for being short."""
    return (upper - lower).where(lower <= upper)


def _alpha(options: dict[str, Any]) -> float:
    alpha = options.get("alpha")
    return alpha if isinstance(alpha, float) and 0 < alpha < 1 else DEFAULT_ALPHA


def _check(results: xr.Dataset) -> None:
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"Results are an xarray.Dataset, not a {type(results).__name__}. Open results.nc with "
            "xarray.open_dataset, or convert a table with frame.set_index([...]).to_xarray()."
        )
    if REPLICATION not in results.dims:
        raise InputError(
            f"These results have no 'replication' dimension, only {list(results.dims)}. Give the "
            "replications themselves (results.nc, not summary.nc), or rename their dimension."
        )
    for name in ("estimate", "truth"):
        if name not in results:
            raise InputError(
                f"These results have no variable {name!r}, only {list(results.data_vars)}. "
                f"Add it with results.assign({name}=...), or rename the one that holds it."
            )
    if REPLICATION not in results["estimate"].dims:
        raise InputError("'estimate' must have one value a replication; it lacks that dimension.")
