"""Which replications count, what each contributes to a measure, and at what nominal level."""

import json
import warnings
from collections.abc import Container
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from sdsim.errors import InputError
from sdsim.levels import USUAL_ALPHA, stated_alpha

REPLICATION = "replication"
USUAL_LEVEL = 1 - USUAL_ALPHA
LEVEL, KIND, OUTPUTS = "estimator_level", "estimator_kind", "estimator_outputs"
"""Coordinates along `estimator`, which follow it through selecting, renaming and joining."""
_OF_THE_DESIGNS_NULL = ("rejection", "placebo", "published", "published_grid")
_ROUNDING = 1e-9


def attribute(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """A table that a run stored as JSON; empty if the results came from elsewhere."""
    try:
        table = json.loads(dataset.attrs.get(name, "{}"))
    except (TypeError, ValueError):
        return {}
    return table if isinstance(table, dict) else {}


def with_estimator_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with each estimator's level, its kind, and the names of what it returns.

    Those that it lacks come from its attributes, as in files from before version 0.3. That is the
    only place where they are looked up by label. An unknown kind or list of outputs is empty.
    """
    options = attribute(dataset, "estimators")
    has_labels = "estimator" in dataset.coords or "estimator" in dataset.dims
    layout = dataset["estimator"].variable if has_labels else xr.Variable((), "")
    labels = [str(label) for label in layout.values.flat]
    coordinates = {}
    for name in (LEVEL, KIND, OUTPUTS):
        if name in dataset.coords:
            continue
        if name in dataset.data_vars:  # a column of an exported table
            column = dataset[name].variable.set_dims({**dataset[name].sizes, **layout.sizes})
            by_label = column.transpose(*layout.dims, ...).values.reshape(len(labels), -1)
            values = [next((one for one in own if one == one), np.nan) for own in by_label]
        elif name == LEVEL:
            values = _stated_levels(labels, options)
        elif name == KIND:
            values = [options.get(label, {}).get("kind", "") for label in labels]
        else:
            outputs = attribute(dataset, "outputs") or _outputs_of_format_1(dataset)
            values = [json.dumps(outputs[label]) if label in outputs else "" for label in labels]
        coordinates[name] = layout.dims, np.reshape(values, layout.shape)
    return dataset.assign_coords(coordinates)


def _stated_levels(labels: list[str], options: dict[str, Any]) -> list[float]:
    """One minus each option `alpha`. An unknown label may be a new name for one that is gone."""
    stated = {label: 1 - stated_alpha(own.get("alpha")) for label, own in options.items()}
    gone = {level for label, level in stated.items() if label not in labels}
    if len(gone) > 1 and not stated.keys() >= set(labels):
        warnings.warn(
            f"These results had the levels {sorted(gone)}, but their estimators' labels have "
            f"changed, so {USUAL_LEVEL} is assumed. State the levels with "
            f'results.assign_coords({LEVEL}=("estimator", [...])).',
            stacklevel=2,
        )
    otherwise = gone.pop() if len(gone) == 1 else USUAL_LEVEL
    return [stated.get(label, otherwise) for label in labels]


def _outputs_of_format_1(results: xr.Dataset) -> dict[str, list[str]]:
    """Its results.nc does not list them, so they are those that have a value."""
    if results.attrs.get("format_version") != 1 or not {"estimator", REPLICATION} <= {
        *results.dims
    }:
        return {}
    names = sorted(
        str(name)
        for name, values in results.data_vars.items()
        if REPLICATION in values.dims and values.dtype.kind == "f" and name != "seconds"
    )
    return {
        str(label): [name for name in names if results.isel(estimator=at)[name].notnull().any()]
        for at, label in enumerate(results["estimator"].values)
    }


def has_output(dataset: xr.Dataset, name: str, if_unknown: bool = False) -> xr.DataArray:
    """By estimator: did its run list this output?"""
    lists = dataset[OUTPUTS].fillna("")
    found = [name in json.loads(own) if own else if_unknown for own in lists.values.flat]
    return lists.copy(data=np.reshape(found, lists.shape))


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


def own_null(measure: str, known: Container[Any]) -> str:
    """The estimand that is 1 where a test's null holds: `X_holds` for `rejection_X`.

    `null_holds` is that of `p_value`, and of the other built-in tests of transferability.
    """
    test = measure.removeprefix("rejection_")
    is_shared = test in _OF_THE_DESIGNS_NULL and f"{test}_holds" not in known
    return "null_holds" if is_shared else f"{test}_holds"


def null_of(measure: str, known: Container[str]) -> str:
    """The same for a search. To ask it for a test's size is to say that the test has a null, which
    is the design's if none is stated."""
    own = own_null(measure, known)
    return own if own in known or own == "effect_holds" else "null_holds"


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
        self.results = results = _with_null_of_effect(with_estimator_coordinates(results))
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
    def level(self) -> xr.DataArray:
        """The nominal coverage, by estimator."""
        levels = self.results[LEVEL].fillna(USUAL_LEVEL)
        if levels.dtype.kind != "f" or not ((levels > 0) & (levels <= 1)).all():
            raise InputError(f"{LEVEL} must lie between 0 and 1, not {levels.values.tolist()}.")
        return levels

    @cached_property
    def alpha(self) -> xr.DataArray:
        """The tests' nominal size, by estimator."""
        # In floating point 1 - 0.9 is below 0.1, and a p-value of 0.1 would no longer reject.
        exact = [Fraction(1 - level).limit_denominator(10**12) for level in self.level.values.flat]
        return self.level.copy(data=np.array(exact, float).reshape(self.level.shape))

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
        is_bare = "estimator" not in self.results.coords and "outputs" not in self.results.attrs
        return found | has_output(self.results, name, if_unknown=is_bare) & (name in self.results)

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


def _with_null_of_effect(results: xr.Dataset) -> xr.Dataset:
    """`effect_holds` is 1 where the true effect is zero, unless the design says otherwise."""
    if "true_effect" not in results or not {"p_value_effect", "reject_effect"} & {*results}:
        return results
    effect = results["true_effect"]
    # An effect is a difference of two means, so its rounding error is in proportion to them.
    holds = (abs(effect) <= _ROUNDING * abs(results["truth"]).fillna(0)).where(effect.notnull())
    stated = results.get("effect_holds")
    return results.assign(effect_holds=holds if stated is None else stated.fillna(holds))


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
