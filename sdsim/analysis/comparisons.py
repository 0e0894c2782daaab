"""Measures that relate estimators, or cells, to each other. `table` prints each of them."""

from collections.abc import Container, Mapping
from numbers import Real
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import (
    CELL,
    cell_numbers,
    describe,
    fields,
    label,
    require,
    rows,
    summarised,
)
from sdsim.analysis.names import is_unusual, name_of_test
from sdsim.analysis.performance import assembled, counts, mean, performance
from sdsim.analysis.replications import (
    REPLICATION,
    Replications,
    covers,
    length,
    mean_and_error,
    own_null,
)
from sdsim.arrays import Floats
from sdsim.errors import InputError

_RESAMPLES = 200
ADJUSTED_AT = "size_adjusted_at"
"""The attribute of size-adjusted power that describes its null."""


def compare(results: xr.Dataset, baseline: str) -> xr.Dataset:
    """Each other estimator against the baseline, paired by replication.

    Parameters
    ----------
    results : xarray.Dataset
        The replications, as `sdsim.run` returns them.
    baseline : str
        The label of the estimator to compare with.

    Returns
    -------
    xarray.Dataset
        `bias_difference`, `mse_difference`, `coverage_difference`, `length_difference` and
        `rejection_difference` (the estimator's minus the baseline's) and `rmse_ratio`, each with
        its `_mcse`. A replication is `usable` if both succeeded, and among the `failures` if either
        failed.

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> paired = analysis.compare(results, baseline="valid")
    >>> round(paired["length_difference"].sel(n=100, shift=0).item(), 3)
    -0.118
    """
    runs = Replications(results)
    labels = [str(name) for name in np.atleast_1d(results.coords.get("estimator", []))]
    if len(labels) < 2:
        raise InputError(f"A comparison needs two estimators or more; these results have {labels}.")
    require(baseline, labels, "estimator")

    def split(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        return values.drop_sel(estimator=baseline), values.sel(estimator=baseline, drop=True)

    error = runs["estimate"] - runs.results["truth"]
    lower, upper = runs.limits()
    ran, usable = and_(*split(runs.ran)), and_(*split(runs.usable))
    measures = counts(ran, usable, or_(*split(runs.pending)))
    with np.errstate(all="ignore"):
        for name, values in {
            "bias": error,
            "mse": error**2,
            "coverage": covers(lower, upper, runs.results["truth"]),
            "length": length(lower, upper),
            "rejection": runs.rejects(runs.tests()["rejection"]),
        }.items():
            own, base = split(values)
            measures |= mean(f"{name}_difference", own - base)
        own, base = split(error**2)
        own, base = own.where(base.notnull()), base.where(own.notnull())
        own_mse, base_mse = mean_and_error(own)[0], mean_and_error(base)[0]
        ratio = (own_mse / base_mse) ** 0.5
        log_error = mean_and_error(own / own_mse - base / base_mse)[1] / 2
    measures |= {"rmse_ratio": ratio, "rmse_ratio_mcse": ratio * log_error}
    own, base = split(runs.level)
    if is_unusual(runs.level):
        levels = {"nominal": own, "baseline_nominal": base}
        measures |= {name: one.broadcast_like(measures["usable"]) for name, one in levels.items()}
    return assembled(measures).assign_attrs(results.attrs, baseline=baseline)


class Ranking(NamedTuple):
    """Estimators by their RMSE over all cells. Each ratio is a geometric mean over the cells."""

    ranked: dict[str, pd.DataFrame]
    """Each estimator's rows, the best estimator first."""
    left_out: list[str]
    """Those that do not run in the same cells as the most widely run one."""
    rmse_ratio: float = np.nan
    """Of the best to the next best, on the samples that both fitted."""
    length_ratio: float = np.nan
    is_tie: bool = False
    is_clear: bool = False
    """Whether the best leads by over two Monte Carlo errors."""


def ranking(results: xr.Dataset, summary: xr.Dataset, undercovering: set[str]) -> Ranking:
    """Estimators that differ only in their intervals tie, and one that covers then goes first."""
    frame = rows(summary)
    frame.index = pd.Index(cell_numbers(frame, fields(summary["usable"])))
    frame = frame[np.isfinite(frame["rmse"])]
    if frame.empty or "estimator" not in frame:
        return Ranking({}, [])
    every: dict[Any, pd.DataFrame] = dict(list(frame.groupby("estimator", sort=False)))
    cells = max((own.index for own in every.values()), key=len)
    order = sorted(
        (name for name, own in every.items() if own.index.equals(cells)),
        key=lambda name: (round(_geometric_mean(every[name]["rmse"]), 10), name in undercovering),
    )
    ranked, left_out = {n: every[n] for n in order}, [n for n in every if n not in order]
    if len(order) < 2:
        return Ranking(ranked, left_out)
    best, second = order[:2]
    lengths = (every[best]["length"] / every[second]["length"]).replace([0, np.inf], np.nan)
    paired = rows(compare(results.sel(estimator=[best, second]), str(second)))
    paired = paired[np.isfinite(paired["rmse_ratio"]) & (paired["rmse_ratio"] > 0)]
    ratio = _geometric_mean(paired["rmse_ratio"])
    error = np.linalg.norm(paired["rmse_ratio_mcse"] / paired["rmse_ratio"]) / max(len(paired), 1)
    is_tie, is_clear = np.allclose(paired["rmse_ratio"], 1), bool(-np.log(ratio) > 2 * error)
    return Ranking(ranked, left_out, ratio, _geometric_mean(lengths), is_tie, is_clear)


def _geometric_mean(values: pd.Series) -> float:
    """No cell then counts for more by its scale."""
    return float(np.exp(np.log(values.clip(lower=1e-300)).mean()))


def size_adjusted_power(results: xr.Dataset, null: Mapping[str, Any]) -> xr.Dataset:
    """Each test's rejection rate at the critical value that gives it exactly its nominal size.

    A cell's critical value comes from the cell that has the null's values and is otherwise the
    same. Ties at the critical value are split. The Monte Carlo error resamples both cells'
    replications, so it includes the critical value's own. Tests that record no p-value cannot be
    adjusted. A test whose own null is false at `null` is left out, and if that leaves no test with
    power to measure, `null` is refused.

    Parameters
    ----------
    results : xarray.Dataset
        The replications, as `sdsim.run` returns them.
    null : mapping
        The values of swept fields at which the null holds, as in `{"bump": 0}`.

    Returns
    -------
    xarray.Dataset
        `rejection`, and `rejection_X` for each other test, each with its `_mcse`. Tables and
        figures call them size-adjusted power.

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> adjusted = analysis.size_adjusted_power(results, null={"shift": 0})
    >>> adjusted["rejection"].sel(n=100, shift=0).values.round(3)
    array([0.05, 0.05])
    """
    runs = Replications(results)
    if not isinstance(null, Mapping):
        raise InputError(f'`null` maps fields to values, as in {{"bump": 0}}. It is not {null!r}.')
    return adjusted_power(runs, null, _tests_of(runs, null))


def _tests_of(runs: Replications, null: Mapping[str, Any]) -> list[str]:
    """The tests whose own null is not false at `null`. It is refused if it suits none."""
    grid = runs.usable.sum(REPLICATION)
    references = np.array(_null_cells(grid, null))
    others = (references >= 0) & (references != np.arange(grid.size))
    kept, false, has_power, is_unstated, is_misplaced = [], [], False, False, False
    for name, p_value in _p_values(runs).items():
        is_run = p_value.notnull().any(REPLICATION).transpose(*grid.dims).values.ravel()
        holds = np.where(is_run & (references >= 0), _holds(runs, name, grid), np.nan)
        if (is_false := is_run & (references >= 0) & (holds[references] < 1)).any():
            false.append(name)
            is_misplaced |= bool((holds[is_false] == 1).any())
        else:
            kept.append(name)
            has_power |= bool((holds < 1).any())
            is_unstated |= bool(is_run.any() and np.isnan(holds).all())
    is_trivial = not others.any() and "rejection" in kept
    if not false or has_power or is_trivial or (is_unstated and not is_misplaced):
        return kept
    summary, estimand = performance(runs.results), own_null(false[0], runs.results)
    right = null_values(summary, estimand)
    raise InputError(
        f"The null of the {name_of_test(false[0], summary) or 'test'} is false in a cell with "
        f"{describe(null, null)} (`{estimand}` is 0 there), so that cell cannot give a critical "
        "value. "
        + (f"It holds at {describe(right, right)}." if right else "Choose cells where it holds.")
    )


def _p_values(runs: Replications) -> dict[str, xr.DataArray]:
    return {
        name: p_value
        for name, p_value in runs.tests().items()
        if name == "rejection" or f"p_value{name.removeprefix('rejection')}" in runs.results
    }


def _holds(runs: Replications, test: str, grid: xr.DataArray) -> Floats:
    """By flat position: 1 if the test's null holds, less if it does not, and NaN if unstated."""
    holds = runs.results.get(own_null(test, runs.results), xr.DataArray(np.nan)).astype(float)
    holds = mean_and_error(holds)[0] if REPLICATION in holds.dims else holds
    return holds.variable.set_dims(grid.sizes).values.ravel()


def adjusted_power(
    runs: Replications, null: Mapping[str, Any], tests: Container[str]
) -> xr.Dataset:
    """Of these tests. It is NaN where the matching null cell is missing, or is no null."""
    measures = counts(runs.ran, runs.usable, runs.pending)
    grid = measures["usable"]
    references = _null_cells(grid, null)
    alphas = runs.alpha.variable.set_dims(grid.sizes).values.ravel()
    rng = np.random.default_rng(0)
    p_values = {name: values for name, values in _p_values(runs).items() if name in tests}
    for name, p_value in p_values.items():
        holds = _holds(runs, name, grid)
        flat = p_value.transpose(*grid.dims, REPLICATION).values.reshape(grid.size, -1)
        known = [row[~np.isnan(row)] for row in flat]
        power = np.full((2, grid.size), np.nan)
        for cell, reference in enumerate(references):
            if (
                reference < 0
                or holds[reference] < 1
                or not (len(known[cell]) and len(known[reference]))
            ):
                continue
            pair = known[cell], known[reference]
            draws = [rng.choice(values, (_RESAMPLES, len(values))) for values in pair]
            error = 0 if cell == reference else _adjusted(draws[0], draws[1], alphas[cell]).std()
            power[:, cell] = _adjusted(*pair, alphas[cell]), error
        for suffix, values in zip(["", "_mcse"], power, strict=True):
            measures[name + suffix] = grid.copy(data=values.reshape(grid.shape))
    measures["nominal"] = runs.level.broadcast_like(grid)
    adjusted = assembled(measures).assign_attrs(
        {**runs.results.attrs, ADJUSTED_AT: describe(null, null)}
    )
    for name in p_values:
        test = name_of_test(name, adjusted)
        adjusted[name].attrs["long_name"] = (
            f"size-adjusted power{f' of the {test}' if test else ''}"
        )
    return adjusted


def null_values(summary: xr.Dataset, estimand: str = "null_holds") -> dict[str, Any]:
    """The numeric fields that break the null, each with the one value at which it holds."""
    if estimand not in summary:
        return {}
    frame = rows(summary[["usable", estimand]])
    holds = frame[frame[estimand] == 1]
    return {
        name: holds[name].iloc[0]
        for name in fields(summary["usable"])
        if name != CELL
        and frame[name].dtype.kind in "fiu"
        and holds[name].notna().all()
        and holds[name].nunique(dropna=False) == 1 < frame[name].nunique()
    }


def _null_cells(grid: xr.DataArray, null: Mapping[str, Any]) -> list[int]:
    """The flat position of each cell's null, or -1 if the sweep has none."""
    names = fields(grid)
    for name in null:
        require(name, names, "swept field")
    if "estimator" in grid.dims:
        names.append("estimator")
    cells = pd.DataFrame({n: grid[n].variable.set_dims(grid.sizes).values.ravel() for n in names})
    positions = {row: i for i, row in enumerate(cells.astype(object).map(_key).itertuples(False))}
    nulls = cells.assign(**null).astype(object).map(_key)
    found = [positions.get(row, -1) for row in nulls.itertuples(False)]
    if not null or max(found) < 0:
        raise InputError(
            f"No cell has {describe(null, null) or 'a null'}. Give values that the sweep includes."
        )
    return found


def _key(value: Any) -> Any:
    """As it is printed."""
    return "" if pd.isna(value) else label(float(value)) if isinstance(value, Real) else value


def _adjusted(p_values: Floats, null: Floats, alpha: float) -> Floats:
    rank = min(int(alpha * null.shape[-1]), null.shape[-1] - 1)
    critical = np.partition(null, rank)[..., [rank]]
    share_of_ties = (alpha - (null < critical).mean(-1)) / (null == critical).mean(-1)
    return (p_values < critical).mean(-1) + share_of_ties * (p_values == critical).mean(-1)


def convergence_rate(dataset: xr.Dataset, along: str = "n", measure: str = "rmse") -> xr.Dataset:
    """The least-squares `slope` of the log of a measure on the log of a field: −0.5 at root n.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, or their summary.
    along : str
        A swept field with two or more positive values.
    measure : str
        Any positive measure, such as `weight_rmse` or `length`.

    Returns
    -------
    xarray.Dataset
        `slope` and `slope_mcse`. The error is by the delta method; cells are independent.

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> rates = analysis.convergence_rate(results, along="n", measure="length")
    >>> rates["slope"].sel(shift=0).values.round(2)
    array([-0.5, -0.5])
    """
    summary = summarised(dataset)
    require(along, fields(summary["usable"]), "swept field")
    require(measure, [name for name in summary if f"{name}_mcse" in summary], "measure")
    sizes = summary[along]
    if sizes.dtype.kind not in "fiu" or (sizes <= 0).any() or len(np.unique(sizes)) < 2:
        raise InputError(
            f"A rate needs two or more positive numbers in {along!r}, not {sizes.values.tolist()}."
        )
    (dim,) = sizes.dims
    beside = [name for name in fields(sizes) if name != along]
    if beside:
        table = pd.DataFrame({name: summary[name].values for name in beside})
        groups = table.groupby(beside, sort=False, dropna=False).ngroup().to_numpy()
        # Listed cells form series that agree in the other fields; paired fields form one series.
        if groups.max() + 1 < len(groups):
            _, firsts = np.unique(groups, return_index=True)
            series = (summary.isel({dim: groups == group}) for group in range(len(firsts)))
            slopes = xr.concat([_slope(part, along, measure) for part in series], dim)
            coords = {name: summary[name].variable[firsts] for name in beside}
            return assembled({str(name): one.assign_coords(coords) for name, one in slopes.items()})
    return _slope(summary, along, measure)


def _slope(summary: xr.Dataset, along: str, measure: str) -> xr.Dataset:
    dim = summary[along].dims
    values = summary[measure].where(summary[measure] > 0)
    with np.errstate(all="ignore"):
        size = np.log(summary[along])
        weights = (size - size.mean()) / ((size - size.mean()) ** 2).sum()
        errors = weights * summary[f"{measure}_mcse"] / values
        slope = (np.log(values) * weights).sum(dim, skipna=False)
    totals = {name: summary[name].sum(dim) for name in ("usable", "failures", "pending")}
    error = (errors**2).sum(dim, skipna=False) ** 0.5
    return assembled(totals | {"slope": slope, "slope_mcse": error})
