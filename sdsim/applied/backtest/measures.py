"""From the runner's records to a backtest's Dataset: how large the errors are, beyond the noise in
the means that were observed."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from sdsim.activity import activity
from sdsim.analysis.names import estimator_name
from sdsim.analysis.replications import Replications
from sdsim.applied.backtest.cases import Case
from sdsim.applied.backtest.design import EFFECT, DoubtfulFit
from sdsim.applied.evidence import estimator_alpha
from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.all_regions import AllRegions
from sdsim.data.sample import Rows
from sdsim.estimators.base import Estimator
from sdsim.estimators.regression import dense, is_binary, squared_totals
from sdsim.experiment.study.identity import kind_of
from sdsim.inference.draws import critical_value

BENCHMARK = "no-change"
"""The kind of the estimator that the others are compared with."""
_OVER_BOTH = ("case", "estimator")
FEW_GROUPS = 4
"""With fewer independent cases, their spread says too little to rank estimators or set a margin."""
_CHANCE = 0.05


@activity("Comparing with what was observed")
def backtest_results(
    records: xr.Dataset,
    table: AllRegions,
    cases: list[Case],
    estimators: list[Estimator],
    new: str | None,
) -> xr.Dataset:
    """The records' cells are the cases and then, if `new` names one, the new prediction."""
    runs = Replications(records)
    lower, upper = runs.limits()
    outputs = {"estimate": runs["estimate"], "lower": lower, "upper": upper}
    further = (*EFFECT, "policy_strength", "status", "reason")
    outputs |= {name: records[name] for name in further if name in records}
    arrays = {name: _by_cell(values, records) for name, values in outputs.items()}
    arrays |= {"failed_checks": _failed_checks(records), "warnings": _warnings(records)}
    count = len(cases)
    noise = np.array([noise_of(_hidden(table, case)) for case in cases])
    results = xr.Dataset(
        {name: (_OVER_BOTH, values[:count]) for name, values in arrays.items()}
        | {
            "observed": ("case", records["truth"].values[:count]),
            "observed_se": ("case", noise[:, 0]),
            "residual_se": ("case", noise[:, 1]),
            "sources": ("case", _sources(records)[:count]),
        },
        _coordinates(table, cases)
        | {
            "estimator": records["estimator"].values,
            "level": ("estimator", [1 - estimator_alpha(each) for each in estimators]),
            "kind": ("estimator", [kind_of(type(each)) for each in estimators]),
        },
        {
            "notes": json.dumps(_notes(table)),
            "warnings": json.dumps(list(dict.fromkeys(table.tally.warnings))),
        },
    )
    if "effect" in results:
        effects, errors = np.transpose([experiments_effect(table, case) for case in cases])
        results["observed_effect"], results["observed_effect_se"] = (
            ("case", effects),
            ("case", errors),
        )
    results = with_measures(results)
    if new is None:
        return results
    estimate, low, high = (arrays[name][-1] for name in ("estimate", "lower", "upper"))
    low, high = widened(estimate, low, high, results["added_margin"].values)
    if all(is_binary(rows.outcome) for rows in table.regions):
        low, high = np.clip([low, high], 0, 1)
    found = {"new_estimate": estimate, "new_lower": low, "new_upper": high}
    failures = [
        f"{estimator_name(name)} failed in the new prediction. {reason}"
        for name, status, reason in zip(
            results.estimator.values, arrays["status"][-1], arrays["reason"][-1], strict=True
        )
        if status != "ok"
    ]
    warnings = json.dumps(json.loads(results.attrs["warnings"]) + failures)
    results = results.assign({name: ("estimator", values) for name, values in found.items()})
    return results.assign_attrs(new_case=new, warnings=warnings)


def _by_cell(values: xr.DataArray, records: xr.Dataset) -> np.ndarray:
    return (
        values.broadcast_like(records["status"])
        .isel(replication=0)
        .transpose("cell", "estimator")
        .values
    )


def _failed_checks(records: xr.Dataset) -> np.ndarray:
    """By cell and estimator, the names of the checks that failed, with commas between them."""
    names = np.full((records.sizes["cell"], records.sizes["estimator"]), "", dtype=object)
    for name in records["check"].values if "failed_check" in records else ():
        names[_by_cell(records["failed_check"].sel(check=name), records) == 1] += f", {name}"
    return np.vectorize(lambda text: text.removeprefix(", "), otypes=[object])(names)


def _warnings(records: xr.Dataset) -> np.ndarray:
    """By cell and estimator, a line for each."""
    lines = _by_cell(records["warnings"], records)
    category = f"{DoubtfulFit.__name__}: "
    return np.vectorize(lambda text: text.replace(category, ""), otypes=[object])(lines)


def _sources(records: xr.Dataset) -> list[str]:
    if "source_rank" not in records:
        return [""] * records.sizes["cell"]
    ranks = records["source_rank"].fillna(0)
    ranks = ranks.max([dim for dim in ranks.dims if dim not in ("cell", "source")]).transpose(
        "cell", "source"
    )
    names = ranks["source"].values
    return [", ".join(names[np.argsort(own)][np.sort(own) > 0]) for own in ranks.values]


def _hidden(table: AllRegions, case: Case) -> Rows:
    return table.regions[case.region].take(case.split_in(table).hidden)


def experiments_effect(table: AllRegions, case: Case) -> tuple[float, float]:
    """The hidden arm against the known one whose policy is nearest, and its standard error."""
    rows, split = table.regions[case.region], case.split_in(table)
    if split.current_policy == case.new_policy:
        return np.nan, np.nan
    used = split.hidden | (split.known & (rows.policy == split.current_policy))
    strata = dense(table.strata[case.region][used], rows.period[used])
    return difference_within(rows.take(used), split.hidden[used], strata)


def difference_within(rows: Rows, treated: Bools, strata: Ints) -> tuple[float, float]:
    """The coefficient of `treated` in a regression with a dummy for each stratum, and its
    clustered standard error. They are NaN unless some stratum has both arms."""
    weights = rows.weights

    def within(values: np.ndarray) -> Floats:
        means = np.bincount(strata, weights * values) / np.bincount(strata, weights)
        return values - means[strata]

    arm, outcome = within(treated), within(rows.outcome)
    labels = rows.unit if rows.cluster is None else rows.cluster
    groups = np.arange(len(rows)) if labels is None else dense(labels)
    if np.allclose(arm, 0):
        return np.nan, np.nan
    influence = weights * arm / (weights @ arm**2)
    effect = float(influence @ outcome)
    # A stratum's dummy takes a degree of freedom from the groups, unless it lies within one.
    count = int(groups.max()) + 1
    spanning = np.bincount(np.unique([strata, groups], axis=1)[0]) > 1
    if (freedom := count - max(int(spanning.sum()), 1) - 1) < 1:
        return effect, np.nan
    variance = squared_totals(influence * (outcome - effect * arm), groups)
    return effect, float(np.sqrt(variance * count / freedom))


def _coordinates(table: AllRegions, cases: list[Case]) -> dict[str, Any]:
    rows = []
    for case in cases:
        own, split = table.regions[case.region], case.split_in(table)
        # A policy that is hidden in every period may have been in force in only one.
        periods = np.unique(_hidden(table, case).period)
        period = table.periods[periods[0]] if len(periods) == 1 else ""
        when = f"at {case.new_policy:g}" if case.period is None else period
        rows.append(
            {
                "case": f"{own.region} {when}",
                "region": own.region,
                "period": period,
                "current_policy": split.current_policy,
                "new_policy": case.new_policy,
                "rows": int(split.hidden.sum()),
            }
        )
    return {name: ("case", [row[name] for row in rows]) for name in rows[0]}


def _notes(table: AllRegions) -> list[str]:
    notes = list(dict.fromkeys(table.tally.notes))
    if left_out := [f"{count:,} with {why}" for why, count in table.tally.left_out.items()]:
        notes.append(f"Rows left out: {', '.join(left_out)}.")
    return notes


def with_measures(results: xr.Dataset) -> xr.Dataset:
    """Adds each estimator's measures, and their standard errors as `<measure>_se`."""
    each = [results.sel(estimator=name) for name in results.estimator.values]
    found = [_measures(own, results) for own in each]
    if scores_effects(results):
        found = [level | _effect_measures(own) for level, own in zip(found, each, strict=True)]
    return results.assign(
        {name: ("estimator", [each[name] for each in found]) for name in found[0]}
    )


def scores_effects(results: xr.Dataset) -> bool:
    return "observed_effect" in results and bool(results["observed_effect"].notnull().any())


def is_benchmark(results: xr.Dataset) -> Bools:
    """By each estimator's kind. Only the results of version 0.2 have none, but just labels."""
    return results["kind" if "kind" in results.coords else "estimator"].values == BENCHMARK


def groups_of(results: xr.Dataset) -> np.ndarray:
    """Cases of one period share its shocks. If all share one, they can only be taken one by one."""
    periods = results["period"].values
    return periods if len(set(periods)) > 1 else np.arange(len(periods))


def widened(
    estimate: Floats, lower: Floats, upper: Floats, margin: Floats
) -> tuple[Floats, Floats]:
    """An interval that also allows for an independent error with this margin."""
    below, above = (
        np.hypot(np.nan_to_num(side), margin) for side in (estimate - lower, upper - estimate)
    )
    return estimate - below, estimate + above


def noise_of(rows: Rows) -> tuple[float, float]:
    """The standard error of the rows' mean outcome; and that given their covariates."""
    roots = np.sqrt(rows.weights / rows.weights.sum())
    groups = rows.unit if rows.cluster is None else rows.cluster
    errors = []
    for x in (np.ones((len(rows), 1)), np.column_stack([np.ones(len(rows)), rows.x])):
        coefficients, _, rank, _ = np.linalg.lstsq(x * roots[:, None], rows.outcome * roots)
        parts = roots**2 * (rows.outcome - x @ coefficients)
        variance = squared_totals(parts, None if groups is None else dense(groups))
        errors.append(
            np.sqrt(variance * len(rows) / (len(rows) - rank)) if len(rows) > rank else np.inf
        )
    return float(errors[0]), float(min(errors))


def expected_errors(own: xr.Dataset) -> tuple[Floats, Floats, Floats]:
    """For one estimator: the observed mean's noise, and the margins below and above the prediction
    that its own interval leaves.

    A prediction is for the case's own people, so who they happen to be cancels from its error. The
    observed mean's noise is then that given their covariates, and the interval sheds the rest. Only
    no change ignores who they are.
    """
    whole, given = own["observed_se"].values, own["residual_se"].values
    noise = whole if is_benchmark(own) else given
    people = ndtri((1 + float(own["level"])) / 2) ** 2 * (whole**2 - noise**2)
    sides = (own["estimate"] - own["lower"], own["upper"] - own["estimate"])
    below, above = (np.sqrt(np.maximum(side.values**2 - people, 0)) for side in sides)
    return noise, below, above


def error_limits(own: xr.Dataset) -> tuple[Floats, Floats]:
    """Limits for the prediction less the observed mean, which hold 0 if the interval is right."""
    noise, below, above = expected_errors(own)
    error = (own["estimate"] - own["observed"]).values
    return widened(
        error, error - below, error + above, ndtri((1 + float(own["level"])) / 2) * noise
    )


def _measures(own: xr.Dataset, results: xr.Dataset) -> dict[str, float]:
    estimate, lower, upper, observed = (
        own[name].values for name in ("estimate", "lower", "upper", "observed")
    )
    noise, below, above = expected_errors(own)
    alpha, error = 1 - float(own["level"]), estimate - observed
    z = -ndtri(alpha / 2)
    rival = results["estimate"].isel(estimator=is_benchmark(results).argmax()).values - observed
    low, high = error_limits(own)
    has_limits = lower <= upper
    covered = np.where(np.isnan(lower), np.nan, has_limits & (low <= 0) & (high >= 0))
    length = np.where(has_limits, upper - lower, np.nan)
    statistics: dict[str, Callable[[Bools], float]] = {
        "bias": lambda used: _mean(error[used]),
        "rmse": lambda used: np.sqrt(_mean(error[used] ** 2)),
        "net_rmse": lambda used: np.sqrt(np.maximum(_mean((error**2 - noise**2)[used]), 0)),
        "rmse_ratio": lambda used: _rmse_ratio(error[used], rival[used]),
        "coverage": lambda used: _mean(covered[used]),
        "length": lambda used: _mean(length[used]),
    }
    usable, groups = np.isfinite(error), groups_of(results)
    labels = np.unique(groups[usable])
    measures = {"cases": int(usable.sum()), **_with_errors(statistics, usable, groups)}
    # What neither the observed mean's noise nor the estimator's own interval accounts for.
    stated = np.where(has_limits, (below + above) / (2 * z), 0.0)
    excess = np.sqrt(np.maximum(_mean((error**2 - noise**2 - stated**2)[usable]), 0))
    factor = critical_value(alpha, len(labels) - 1) if len(labels) > 1 else np.nan
    return measures | {"unexplained_error": excess, "added_margin": factor * excess}


def effect_error_limits(own: xr.Dataset) -> tuple[Floats, Floats]:
    """Limits for the predicted effect less the experiment's. NaN if the estimator gives none."""
    error = (own["effect"] - own["observed_effect"]).values
    if "effect_lower" not in own:
        return error * np.nan, error * np.nan
    margin = ndtri((1 + float(own["level"])) / 2) * own["observed_effect_se"].values
    below, above = (np.hypot(own[name] - own["effect"], margin).values for name in EFFECT[1:])
    return error - below, error + above


def _effect_measures(own: xr.Dataset) -> dict[str, float]:
    observed, noise = own["observed_effect"].values, own["observed_effect_se"].values
    error, (low, high) = own["effect"].values - observed, effect_error_limits(own)
    covered = np.where(np.isnan(low + high), np.nan, (low <= 0) & (high >= 0))
    length = (own["effect_upper"] - own["effect_lower"]).values if "effect_lower" in own else low
    statistics: dict[str, Callable[[Bools], float]] = {
        "effect_bias": lambda used: _mean(error[used]),
        "effect_rmse": lambda used: np.sqrt(_mean(error[used] ** 2)),
        "effect_net_rmse": lambda used: np.sqrt(np.maximum(_mean((error**2 - noise**2)[used]), 0)),
        "effect_rmse_ratio": lambda used: _rmse_ratio(error[used], observed[used]),
        "effect_coverage": lambda used: _mean(covered[used]),
        "effect_length": lambda used: _mean(length[used]),
    }
    usable = np.isfinite(error)
    return {"effect_cases": int(usable.sum()), **_with_errors(statistics, usable, groups_of(own))}


def _with_errors(
    statistics: dict[str, Callable[[Bools], float]], usable: Bools, groups: np.ndarray
) -> dict[str, float]:
    """Each statistic of the usable cases, and its error from leaving out a group at a time."""
    labels, measures = np.unique(groups[usable]), dict[str, float]()
    with np.errstate(all="ignore"):
        for name, statistic in statistics.items():
            left_out = np.array([statistic(usable & (groups != label)) for label in labels])
            jackknife = np.sqrt((len(labels) - 1) * left_out.var()) if len(labels) > 1 else np.nan
            measures |= {name: statistic(usable), f"{name}_se": jackknife}
    return measures


class Ranking(NamedTuple):
    """The estimator with the lowest RMSE beside no change, and what is more than chance."""

    best: str
    ratio: float
    differs_from_no_change: bool
    as_good: list[str]
    """The other estimators that it did not clearly beat."""


def ranking(results: xr.Dataset, of_effects: bool = False) -> Ranking | None:
    """The best is picked after the fact, so each comparison allows for the number of rivals."""
    if of_effects:
        errors, ratios = results["effect"] - results["observed_effect"], "effect_rmse_ratio"
    else:
        errors, ratios = results["estimate"] - results["observed"], "rmse_ratio"
    benchmark, ratio = is_benchmark(results), results[ratios].values
    if not len(rivals := np.flatnonzero(~benchmark & np.isfinite(ratio))):
        return None
    best, names = rivals[ratio[rivals].argmin()], results["estimator"].values
    error, groups = errors.transpose("estimator", "case").values, groups_of(results)

    def verdict(other: int) -> int:
        return _clearly_better(error[best], error[other], groups, _CHANCE / len(rivals))

    as_good = [str(names[k]) for k in rivals if k != best and verdict(int(k)) < 1]
    differs = bool(verdict(int(benchmark.argmax())))
    return Ranking(str(names[best]), float(ratio[best]), differs, as_good)


def _clearly_better(own: Floats, other: Floats, groups: np.ndarray, alpha: float) -> int:
    """1 if the first errors are significantly smaller, −1 if larger, and else 0."""
    usable = np.isfinite(own + other)
    if (count := len(set(groups[usable]))) < FEW_GROUPS:
        return 0
    gain = {"gain": lambda used: -np.log(_rmse_ratio(own[used], other[used]))}
    value, error = _with_errors(gain, usable, groups).values()
    return int(np.sign(value)) if abs(value) > critical_value(alpha, count - 1) * error else 0


def _rmse_ratio(own: Floats, other: Floats) -> float:
    both = np.isfinite(own + other)
    return float(np.sqrt(np.divide(_mean(own[both] ** 2), _mean(other[both] ** 2))))


def _mean(values: Floats) -> float:
    values = values[~np.isnan(values)]
    return float(values.mean()) if len(values) else np.nan
