"""How large the errors of a backtest are, beyond the noise in the means that were observed."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import ndtri

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Rows
from sdsim.estimators.parametric_errors import dense, squared_totals
from sdsim.inference.draws import critical_value

BENCHMARK = "no-change"
MEASURES = ("bias", "rmse", "net_rmse", "rmse_ratio", "coverage", "length")


def with_measures(results: xr.Dataset) -> xr.Dataset:
    """Adds each estimator's measures, and their standard errors as `<measure>_se`."""
    found = [_measures(results.sel(estimator=name), results) for name in results.estimator.values]
    return results.assign(
        {name: ("estimator", [each[name] for each in found]) for name in found[0]}
    )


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
    noise = whole if own["estimator"].item() == BENCHMARK else given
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
    rival = results["estimate"].sel(estimator=BENCHMARK).values - observed
    low, high = error_limits(own)
    has_limits = lower <= upper
    covered = np.where(np.isnan(lower), np.nan, has_limits & (low <= 0) & (high >= 0))
    length = np.where(has_limits, upper - lower, np.nan)

    def ratio(used: Bools) -> float:
        both = used & np.isfinite(rival)
        return float(np.sqrt(np.divide(_mean(error[both] ** 2), _mean(rival[both] ** 2))))

    statistics: dict[str, Callable[[Bools], float]] = {
        "bias": lambda used: _mean(error[used]),
        "rmse": lambda used: np.sqrt(_mean(error[used] ** 2)),
        "net_rmse": lambda used: np.sqrt(np.maximum(_mean((error**2 - noise**2)[used]), 0)),
        "rmse_ratio": ratio,
        "coverage": lambda used: _mean(covered[used]),
        "length": lambda used: _mean(length[used]),
    }
    usable, groups = np.isfinite(error), groups_of(results)
    labels = np.unique(groups[usable])
    measures: dict[str, float] = {"cases": int(usable.sum())}
    with np.errstate(all="ignore"):
        for name, statistic in statistics.items():
            left_out = np.array([statistic(usable & (groups != label)) for label in labels])
            jackknife = np.sqrt((len(labels) - 1) * left_out.var()) if len(labels) > 1 else np.nan
            measures |= {name: statistic(usable), f"{name}_se": jackknife}
    # What neither the observed mean's noise nor the estimator's own interval accounts for.
    stated = np.where(has_limits, (below + above) / (2 * z), 0.0)
    excess = np.sqrt(np.maximum(_mean((error**2 - noise**2 - stated**2)[usable]), 0))
    factor = critical_value(alpha, len(labels) - 1) if len(labels) > 1 else np.nan
    return measures | {"unexplained_error": excess, "added_margin": factor * excess}


def _mean(values: Floats) -> float:
    values = values[~np.isnan(values)]
    return float(values.mean()) if len(values) else np.nan
