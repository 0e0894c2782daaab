"""How large the errors of a backtest are, beyond the noise in the means that were observed."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import ndtri

from sdsim.arrays import Bools, Floats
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


def _measures(own: xr.Dataset, results: xr.Dataset) -> dict[str, float]:
    estimate, lower, upper, observed, noise = (
        own[name].values for name in ("estimate", "lower", "upper", "observed", "observed_se")
    )
    alpha, error = 1 - float(own["level"]), estimate - observed
    z = -ndtri(alpha / 2)
    rival = results["estimate"].sel(estimator=BENCHMARK).values - observed
    low, high = widened(estimate, lower, upper, z * noise)
    has_limits = lower <= upper
    covered = np.where(np.isnan(lower), np.nan, has_limits & (low <= observed) & (observed <= high))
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
    labels, found = np.unique(groups[usable]), {"cases": int(usable.sum())}
    measures: dict[str, float] = dict(found)
    with np.errstate(all="ignore"):
        for name, statistic in statistics.items():
            left_out = np.array([statistic(usable & (groups != label)) for label in labels])
            jackknife = np.sqrt((len(labels) - 1) * left_out.var()) if len(labels) > 1 else np.nan
            measures |= {name: statistic(usable), f"{name}_se": jackknife}
    # What neither the observed mean's noise nor the estimator's own interval accounts for.
    stated = np.nan_to_num(length / (2 * z))
    excess = np.sqrt(np.maximum(_mean((error**2 - noise**2 - stated**2)[usable]), 0))
    factor = critical_value(alpha, len(labels) - 1) if len(labels) > 1 else np.nan
    return measures | {"added_margin": factor * excess}


def _mean(values: Floats) -> float:
    values = values[~np.isnan(values)]
    return float(values.mean()) if len(values) else np.nan
