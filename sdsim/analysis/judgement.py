"""Which cells miss their nominal level by more than Monte Carlo error explains."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr, bdtri

from sdsim.analysis.cells import beside, keys, rows, summarised
from sdsim.analysis.names import estimator_name, measure_words
from sdsim.analysis.replications import KIND, has_output, null_of

_FAMILY_ERROR = 0.05
_MOST_NAMED = 6
_MAIN_RATES = ("coverage", "rejection")
_POWER = 0.8
_WIDE_BLIND_SPOT = 0.04


def verdicts(dataset: xr.Dataset) -> pd.DataFrame:
    """One row for each coverage, and each test's size, of each cell and estimator; worst first.

    `p_value` is the exact binomial probability of a rate so far on the wrong side of `nominal`,
    adjusted by Holm's method for the number of rows. A row is `flagged` when that is at most 0.05:
    if every method is valid, then at most one study in twenty has a flag. A rejection rate is
    judged only where the test's null hypothesis is true. The design says where by returning
    `null_holds`, or `X_holds` for a test `X` that has another null.
    """
    summary = summarised(dataset)
    table, names = rows(summary), keys(summary)
    checks = []
    for measure in map(str, summary.data_vars):
        if f"{measure}_n" not in table:
            continue
        is_size = measure.startswith("rejection")
        judged = table[table[f"{measure}_n"] > 0]
        if is_size:
            null = null_of(measure, table)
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
        context = ["null_holds"] * ("null_holds" in table)
        checks.append(beside(judged[names + context], found))
    result = pd.concat(checks).sort_values("p_value", kind="stable", ignore_index=True)
    remaining = np.arange(len(result), 0, -1)
    result["p_value"] = np.maximum.accumulate(result["p_value"].to_numpy() * remaining).clip(max=1)
    return result.assign(flagged=result["p_value"] <= _FAMILY_ERROR)


def findings(checks: pd.DataFrame, summary: xr.Dataset) -> list[tuple[bool, str]]:
    """The verdicts on coverage and on size in a sentence each, with whether all is well."""
    is_size = checks["measure"].str.startswith("rejection")
    sentences = []
    for part, subject, side in [
        (checks[~is_size], "coverage", "below"),
        (checks[is_size], "size", "above"),
    ]:
        flagged = part[part["flagged"]]
        claim = f"{subject} is {side} its nominal level beyond Monte Carlo error"
        total = f"{len(part):,} check{'s' * (len(part) > 1)}"
        if len(flagged):
            said = f"{claim[0].upper()}{claim[1:]} in {len(flagged):,} of {total}"
            sentences.append((False, said + _culprits(flagged) + _causes(flagged, summary)))
        elif len(part):
            sentences.append((True, f"No {claim} ({total})."))
        if len(flagged) < len(part):
            sentences += _blind_spot(part[~part["flagged"]], subject, len(checks))
    if not is_size.any() and _tests_only_false_nulls(summary):
        text = "No test's size was checked, because the design's null is false in every cell."
        sentences.append((True, text))
    return sentences


def detectable_rate(count: int, level: float, checks: int) -> float:
    """The true coverage that one of so many checks would flag 80% of the time; 0 if none."""
    flags = np.flatnonzero(bdtr(np.arange(count), count, level) <= _FAMILY_ERROR / checks)
    return float(bdtri(flags[-1], count, _POWER)) if len(flags) else 0.0


def _blind_spot(passed: pd.DataFrame, subject: str, checks: int) -> list[tuple[bool, str]]:
    """What a typical check that passed could have missed, if that is much."""
    typical = passed.sort_values("usable").iloc[len(passed) // 2]
    count, is_size = int(typical["usable"]), subject == "size"
    level = 1 - typical["nominal"] if is_size else typical["nominal"]
    rate = detectable_rate(count, level, checks)
    if level - rate < _WIDE_BLIND_SPOT:
        return []
    bound = f"as high as {1 - rate:.0%}" if is_size else f"as low as {rate:.0%}"
    few = f"With {count:,} replication{'s' * (count > 1)}"
    return [(True, f"{few}, a true {subject} {bound} could have gone undetected.")]


def _tests_only_false_nulls(summary: xr.Dataset) -> bool:
    if "rejection" not in summary or "null_holds" not in summary:
        return False
    return bool(summary["rejection"].notnull().any() and (summary["null_holds"] == 0).all())


def _culprit(*who: str) -> str:
    """A name such as no change would read as part of the sentence, unless it is quoted."""
    *estimator, measure = who
    words = measure_words(measure).removesuffix(" rejects")
    if not estimator:
        return words
    return f'"{estimator_name(*estimator)}"' + f" ({words})" * (measure not in _MAIN_RATES)


def _culprits(flagged: pd.DataFrame) -> str:
    counts = flagged[[name for name in ("estimator", "measure") if name in flagged]].value_counts()
    named = [f"{count} for {_culprit(*who)}" for who, count in counts.items()]
    return f": {', '.join(named[:_MOST_NAMED])}{', and more' * (len(named) > _MOST_NAMED)}."


def _causes(flagged: pd.DataFrame, summary: xr.Dataset) -> str:
    """Why a miss was to be expected. Only estimators that mix sources assume transferability."""
    if "estimator" not in flagged:
        return ""
    labels, text = np.atleast_1d(summary["estimator"]), ""
    for label in labels[np.atleast_1d(summary[KIND] == "no-change")]:
        if label in flagged["estimator"].values:
            text += (
                f' The benchmark "{estimator_name(label)}" ignores the policy, so it is expected '
                "to miss wherever the policy has an effect."
            )
    mixing = flagged["estimator"].isin(labels[np.atleast_1d(has_output(summary, "weight"))])
    if "null_holds" in flagged and (false := (mixing & (flagged["null_holds"] == 0)).sum()):
        text += (
            f" In {false:,} of the {len(flagged):,}, the estimator assumes transferability, which "
            "does not hold in the simulated design."
        )
    return text
