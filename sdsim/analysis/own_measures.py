"""Measures that a user writes as functions, with Monte Carlo errors from the bootstrap."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdsim.analysis.replications import REPLICATION, Replications
from sdsim.errors import InputError

OwnMeasures = Mapping[str, Callable[[xr.Dataset], Any]]

OWN = "own_measure"
"""The attribute that marks such a measure in a summary."""
_RESAMPLES = 200
_EXAMPLE = 'measures={"mae": lambda cell: abs(cell.estimate - cell.truth).mean()}'


def check_measures(measures: OwnMeasures, taken: Collection[str]) -> None:
    """`taken` are the names that the summary needs for itself."""
    if not isinstance(measures, Mapping):
        raise InputError(
            f"`measures` maps names to functions, as in {_EXAMPLE}. The built-in measures are "
            "always computed."
        )
    for name, function in measures.items():
        if not isinstance(name, str) or not name.strip() or set(name) & set("[]/"):
            raise InputError(f"A measure's name is text without brackets or slashes, not {name!r}.")
        if not callable(function):
            raise InputError(f"The measure {name!r} must be a function, as in {_EXAMPLE}.")
        stem, _, suffix = name.rpartition("_")
        if name in taken or (suffix in ("mcse", "n") and stem in [*taken, *measures]):
            raise InputError(f"The summary already uses the name {name!r}. Choose another.")


def own_measures(
    runs: Replications, measures: OwnMeasures, grid: xr.DataArray
) -> dict[str, xr.DataArray]:
    """Each measure and its error at every point of `grid`, from the usable replications there."""
    found = np.full((len(measures), 2, grid.size), np.nan)
    results = runs.results.drop_vars(REPLICATION, errors="ignore")
    for point, position in enumerate(np.ndindex(grid.shape)):
        at = dict(zip(grid.dims, position, strict=True))
        usable = np.flatnonzero(runs.usable.isel(at, missing_dims="ignore"))
        if not len(usable):
            continue
        cell = results.isel({**at, REPLICATION: usable}).compute()
        # Every cell has the same seed, so that selecting cells changes no error.
        draws = np.random.default_rng(0).integers(len(usable), size=(_RESAMPLES, len(usable)))
        for which, (name, function) in enumerate(measures.items()):
            # Indexing copies, so a function that changes its argument harms nothing.
            value, *resampled = (
                _number(name, function, cell.isel({REPLICATION: rows}), draw > 0)
                for draw, rows in enumerate([np.arange(len(usable)), *draws])
            )
            is_known = len(usable) > 1 and np.isfinite([value, *resampled]).all()
            found[which, 0, point] = value
            found[which, 1, point] = np.std(resampled, ddof=1) if is_known else np.nan
    return {
        name + suffix: grid.copy(data=values.reshape(grid.shape))
        for name, pair in zip(measures, found, strict=True)
        for suffix, values in zip(("", "_mcse"), pair, strict=True)
    }


def _number(
    name: str, function: Callable[[xr.Dataset], Any], cell: xr.Dataset, is_resample: bool
) -> float:
    try:
        value = function(cell)
    except Exception as error:
        raise InputError(
            f"The measure {name!r} failed{_place(cell, is_resample)}, with "
            f"{type(error).__name__}: {error}"
        ) from error
    array = np.asarray(None if isinstance(value, xr.Dataset) else value)
    if array.size != 1 or array.dtype.kind not in "fiub":
        what = f"{array.size} values" if array.size != 1 else f"a {type(value).__name__}"
        raise InputError(
            f"The measure {name!r} must return one number, but gave {what}"
            f"{_place(cell, is_resample)}. Reduce over the replications, as in {_EXAMPLE}."
        )
    return float(array.item())


def _place(cell: xr.Dataset, is_resample: bool) -> str:
    fields = [
        f"{name} = {values.item()}"
        for name, values in cell.coords.items()
        if not values.ndim and not str(name).startswith("estimator_")
    ]
    where = f" at {', '.join(fields)}" if fields else ""
    return f"{where} on a bootstrap resample" if is_resample else where
