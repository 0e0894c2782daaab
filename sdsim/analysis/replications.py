"""Which replications count, what each contributes to a measure, and at what nominal level."""

import json
from collections.abc import Container
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from sdsim.errors import InputError
from sdsim.estimators.base import DEFAULT_ALPHA, stated_alpha

REPLICATION = "replication"


def attribute(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """A table that a run stored as JSON; empty if the results came from elsewhere."""
    try:
        table = json.loads(dataset.attrs.get(name, "{}"))
    except (TypeError, ValueError):
        return {}
    return table if isinstance(table, dict) else {}


def is_estimand(name: str) -> bool:
    """Do the measures take a variable of this name for a value of the population?"""
    return name in ("truth", "pseudo_truth") or name.startswith("true_") or name.endswith("_holds")


def is_read_as_output(name: str, others: Container[str]) -> bool:
    """Do they take it for an estimator's own estimate, error, limit or test?"""
    stem, _, suffix = name.rpartition("_")
    return (
        name in ("estimate", "se", "lower", "upper", "p_value")
        or name.startswith(("p_value_", "reject_"))
        or (suffix in ("lower", "upper", "se") and f"true_{stem}" in others and stem in others)
    )


def null_of(measure: str, known: Container[str]) -> str:
    """The estimand that is 1 where a test's null holds: `X_holds` for `rejection_X`, if stated."""
    own = f"{measure.removeprefix('rejection_')}_holds"
    return own if own in known else "null_holds"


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
            # What the machine stopped is no failure of the method, and the next run computes it.
            self.stopped = status == "machine"
            self.pending, succeeded = (status == "pending") | self.stopped, status == "ok"
            self.ran = ~self.pending & (status != "skipped")
            # An estimator that is only a test never has an estimate, and has not failed.
            estimates = finite.any([dim for dim in finite.dims if dim != "estimator"])
            self.usable = succeeded & (finite | ~estimates)
        else:
            self.ran, self.usable = xr.ones_like(finite), finite
            self.pending = self.stopped = ~self.ran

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
        alphas = [
            stated_alpha(stated.get(str(label), {}).get("alpha")) for label in labels.values.flat
        ]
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

    def returns(self, name: str) -> xr.DataArray:
        """By estimator: does it give this output, if only as NaN?"""
        values = self[name].notnull()
        found = values.any([dim for dim in values.dims if dim != "estimator"])
        if "estimator" not in self.results.coords:
            return found | (name in self.results and "outputs" not in self.results.attrs)
        stated, labels = attribute(self.results, "outputs"), self.results["estimator"]
        listed = [name in stated.get(str(label), ()) for label in labels.values.flat]
        return found | labels.copy(data=np.reshape(listed, labels.shape)) & (name in self.results)

    def has(self, estimand: str) -> xr.DataArray:
        """By cell, and by estimator too if it differs by sample: is this estimand known?"""
        if estimand not in self.results:
            return xr.DataArray(False)
        known = self.results[estimand].notnull()
        return known.any([d for d in known.dims if d == REPLICATION or d not in self.usable.dims])

    def tests(self) -> dict[str, xr.DataArray]:
        """Each test's p-values, by the name of its rate. A bare decision is 0 (reject) or 1."""
        found = {"rejection": self["p_value"]}
        untested = ~self.returns("p_value") & ~self.has("null_holds")
        if untested.any():
            wald = 2 * ndtr(-abs(self["estimate"] / self["se"]))
            found["rejection"] = found["rejection"].where(~untested, wald)
        for name in map(str, self.results.data_vars):
            if name.startswith(("p_value_", "reject_")):
                test = name.removeprefix("p_value_" if name[0] == "p" else "reject_")
                p_value, decision = self[f"p_value_{test}"], 1 - self[f"reject_{test}"]
                is_bare = ~self.returns(f"p_value_{test}")
                found[f"rejection_{test}"] = p_value.where(~is_bare, decision)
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
