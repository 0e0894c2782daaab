"""Which cells miss their nominal level by more than Monte Carlo error explains."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr, bdtri, betaincinv

from sdsim.analysis.cells import beside, keys, rows, summarised
from sdsim.analysis.performance import POWER
from sdsim.analysis.replications import own_null

CONFIDENCE = 0.95
_FAMILY_ERROR = 0.05


def verdicts(dataset: xr.Dataset) -> pd.DataFrame:
    """One row for each coverage, and each test's size, of each cell and estimator; worst first.

    `p_value` is the exact binomial probability of a rate so far on the wrong side of `nominal`,
    adjusted by Holm's method for the number of rows. A row is `flagged` when that is at most 0.05:
    if every method is valid, then at most one study in twenty has a flag. A rejection rate is
    judged only where the test's null hypothesis is true. The design says where by returning
    `null_holds` for `p_value`, and `X_holds` for `p_value_X`. The null of `p_value_effect` holds
    where `true_effect` is zero.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, or their summary.

    Returns
    -------
    pandas.DataFrame
        The cell's fields and the `estimator`, then `measure`, `rate`, `rate_mcse`, `nominal`,
        `usable`, `failures`, `p_value` and `flagged`.

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> checks = analysis.verdicts(results)
    >>> set(checks[checks["flagged"]]["estimator"])
    {'overconfident'}
    """
    return verdicts_by_row(summarised(dataset)).reset_index(drop=True)


def verdicts_by_row(summary: xr.Dataset) -> pd.DataFrame:
    """The verdicts, each with the index of the row of `rows(summary)` that it judges."""
    table, names = rows(summary), keys(summary)
    checks = []
    for measure in map(str, summary.data_vars):
        if f"{measure}_n" not in table:
            continue
        is_size = measure.startswith("rejection")
        judged = table[table[f"{measure}_n"] > 0]
        if is_size:
            null = own_null(measure, table)
            judged = judged[judged[null] == 1] if null in table else judged[:0]
        elif measure == "pseudo_coverage":
            judged = judged[~np.isclose(judged["truth"], judged["pseudo_truth"])]
        count, rate = judged[f"{measure}_n"].to_numpy(int), judged[measure]
        right = np.rint((1 - rate if is_size else rate) * count)
        found = {
            "measure": measure,
            "rate": rate,
            "rate_mcse": judged[f"{measure}_mcse"],
            "nominal": (1 - judged["nominal"] if is_size else judged["nominal"]).round(12),
            "usable": count,
            "failures": judged["failures"],
            "p_value": bdtr(right, count, judged["nominal"]),
            "flagged": False,
        }
        context = ["null_holds"] if "null_holds" in table else []
        checks.append(beside(judged[names + context], found))
    result = pd.concat(checks).sort_values("p_value", kind="stable")
    remaining = np.arange(len(result), 0, -1)
    result["p_value"] = np.maximum.accumulate(result["p_value"].to_numpy() * remaining).clip(max=1)
    return result.assign(flagged=result["p_value"] <= _FAMILY_ERROR)


def detectable_rate(count: int, level: float, checks: int) -> float:
    """The true coverage that one of so many checks would flag 80% of the time; 0 if none."""
    flags = np.flatnonzero(bdtr(np.arange(count), count, level) <= _FAMILY_ERROR / checks)
    return float(bdtri(flags[-1], count, POWER)) if len(flags) else 0.0


def upper_limit(events: Any, trials: Any, confidence: float = CONFIDENCE) -> Any:
    """Clopper and Pearson's one-sided limit."""
    return np.where(events < trials, betaincinv(events + 1, trials - events, confidence), 1.0)[()]
