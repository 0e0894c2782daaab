"""A study's findings in sentences. They put measures and verdicts into words, and compute none."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import cell_numbers, describe, fields, label, rows
from sdsim.analysis.comparisons import Ranking
from sdsim.analysis.incidents import warnings_of
from sdsim.analysis.judgement import detectable_rate
from sdsim.analysis.names import (
    capital,
    depends_on_level,
    estimator_name,
    field_labels,
    is_unusual,
    listing,
    measure_words,
    name_of_test,
    share,
)
from sdsim.analysis.performance import POWER
from sdsim.analysis.replications import KIND, attribute, has_output, own_null
from sdsim.document import Finding, counted, extent, number, percent

_MOST_LISTED = 6
_MAIN_RATES = ("coverage", "rejection")
_LARGE_SHORTFALL = 0.04
"""A check that could miss a shortfall in coverage this large says so."""


def design_lines(summary: xr.Dataset, space: str = "") -> list[tuple[str, str]]:
    """A heading and a text for the design, for what the study varies, and for the estimand."""
    designs, stated = attribute(summary, "designs"), attribute(summary, "study").get("dgp")
    frame, words = rows(summary), field_labels(summary)
    if not designs and "kind" not in frame and isinstance(stated, dict) and "kind" in stated:
        designs = {str(stated["kind"]).rpartition(":")[2]: {}}
    if "kind" in frame:
        designs = {kind: designs.get(kind, {}) for kind in frame["kind"].unique()}
    lines = [
        ("Design", f"{kind}. {said.get('design', '')}".strip()) for kind, said in designs.items()
    ]
    if len(lines) > _MOST_LISTED // 2:
        lines = [("Designs", f"{', '.join(designs)}.")]
    varied = [
        f"{words[name]}: {_field_values(frame[name])}"
        for name in fields(summary["usable"])
        if name != "kind" and frame[name].nunique(dropna=False) > 1
    ]
    if space:
        lines.append(("Mapped", space))
    elif varied:
        more = f"; and {len(varied) - _MOST_LISTED} more" if len(varied) > _MOST_LISTED else ""
        lines.append(("Varied", f"{'; '.join(varied[:_MOST_LISTED])}{more}."))
    estimands = {said.get("estimand") for said in designs.values()}
    shared = estimands.pop() if len(estimands) == 1 else None
    text = shared or "The quantity that the design returns as `truth`."
    for name, subject in [("truth", "Its true value"), ("true_effect", "The true effect")]:
        if name in frame and frame[name].notna().any():
            span = extent(frame[name], ".3g")
            text += f" {subject} is {span}{', depending on the cell' if ' to ' in span else ''}."
    return [*lines, ("Estimand", text)]


def _field_values(values: pd.Series) -> str:
    distinct = [text for text in map(label, values.unique()) if text]
    if values.dtype.kind in "fiu" and len(distinct) > 4:
        return extent(values, ".4g")
    text = ", ".join(distinct)
    return text if len(text) <= 50 else f"{len(distinct):,} values"


def best_estimator(found: Ranking, undercovering: set[str]) -> Iterator[str]:
    """The estimator with the lowest RMSE, then what its interval is like."""
    if not found.ranked:
        return
    (best, own), *others = found.ranked.items()
    name = estimator_name(best)
    yield _lead(found) if others else f"{name} has an RMSE of {extent(own['rmse'], '.2g')}."
    if own["coverage"].notna().any():
        yield _interval_of_best(found, best in undercovering)
    elif others:
        yield f"But {name} gives no interval."
    if others and best in undercovering:
        valid = [n for n, its in others if n not in undercovering and its["coverage"].notna().any()]
        yield (
            f"Among the estimators with no evidence of undercoverage, {estimator_name(valid[0])} "
            "did best."
            if valid
            else "No other estimator's interval covers often enough in every cell either."
        )
    if found.left_out:
        yield (
            "This comparison leaves out estimators with results in a different set of cells: "
            f"{listing([estimator_name(each) for each in found.left_out])}."
        )


def _lead(found: Ranking) -> str:
    name, rival, *rest = map(estimator_name, found.ranked)
    if np.isnan(found.rmse_ratio):
        return f"{name} has the lowest RMSE."
    if found.is_tie:
        lowest = ", which is the lowest" if rest else ""
        return f"{name} and {rival} have the same RMSE{lowest}."
    cells = len(next(iter(found.ranked.values())))
    doubt = "" if found.is_clear else ", though its lead is within Monte Carlo error"
    over = f", on average over {cells:,} cells" if cells > 1 else ""
    return (
        f"{name} did best{doubt}: its RMSE is {number(found.rmse_ratio, 2)} times that of the next "
        f"best, {rival}{over}."
    )


def _interval_of_best(found: Ranking, undercovers: bool) -> str:
    def lowest(part: pd.DataFrame) -> str:
        row = part.loc[part["coverage"].idxmin()]
        return share(row["coverage"], int(row["coverage_n"]))

    (best, own), *others = found.ranked.items()
    interval = f"The {percent(own['nominal'].iloc[0])} interval of {estimator_name(best)}"
    samples = f"{lowest(own)} samples{' in its worst cell' if len(own) > 1 else ''}"
    if not np.isnan(found.length_ratio) and others[0][1]["coverage"].notna().any():
        rival, its = estimator_name(others[0][0]), others[0][1]
        return (
            f"{interval} is {number(found.length_ratio, 2)} times as long as that of {rival}, "
            f"{'but covers too rarely:' if undercovers else 'and covers'} in {samples}, "
            f"against {lowest(its).removesuffix(' of')} for {rival}."
        )
    length = f"is {extent(own['length'], '.2g')} long, and " if own["length"].notna().any() else ""
    return (
        f"{interval} {length}covers in {samples}{', which is too rarely' if undercovers else ''}."
    )


def validity(checks: pd.DataFrame, summary: xr.Dataset) -> Iterator[Finding]:
    """The verdicts on coverage and on size."""
    is_size = checks["measure"].str.startswith("rejection")
    for part, subject, side in [
        (checks[~is_size], "coverage", "below"),
        (checks[is_size], "size", "above"),
    ]:
        flagged, total = part[part["flagged"]], counted(len(part), "check")
        claim = f"{subject} is {side} its nominal level beyond Monte Carlo error"
        if len(flagged):
            text = (
                f"{capital(claim)} in {len(flagged):,} of {total}: {_flags_by_estimator(flagged)}."
            )
            yield Finding(" ".join([text, *_expected_misses(flagged, summary)]), bad=True)
        elif len(part):
            yield Finding(f"No {claim} ({total}).")
        if len(flagged) < len(part):
            yield from _undetectable(part[~part["flagged"]], subject, len(checks))
    has_tests = "rejection" in summary and summary["rejection"].notnull().any()
    is_never_null = "null_holds" in summary and (summary["null_holds"] == 0).all()
    if has_tests and is_never_null and not is_size.any():
        yield Finding(
            "No test's size was checked, because the design's null is false in every cell."
        )
    for name in map(str, summary.data_vars) if "null_holds" in summary else ():
        is_test = name.startswith("rejection_") and f"{name}_n" in summary
        if is_test and (null := own_null(name, summary)) not in summary:
            yield Finding(
                f"The size of the {name_of_test(name)} was not checked, because the design does "
                f"not say where its null holds. Return `{null}` among the design's estimands."
            )


def _undetectable(passed: pd.DataFrame, subject: str, checks: int) -> Iterator[Finding]:
    """What a typical check that passed could have missed, if that is much."""
    typical = passed.sort_values("usable").iloc[len(passed) // 2]
    count, is_size = int(typical["usable"]), subject == "size"
    level = 1 - typical["nominal"] if is_size else typical["nominal"]
    rate = detectable_rate(count, level, checks)
    if level - rate >= _LARGE_SHORTFALL:
        bound = f"as high as {1 - rate:.0%}" if is_size else f"as low as {rate:.0%}"
        few = counted(count, "replication")
        yield Finding(f"With {few}, a true {subject} {bound} could have gone undetected.")


def _flags_by_estimator(flagged: pd.DataFrame) -> str:
    counts = flagged[[name for name in ("estimator", "measure") if name in flagged]].value_counts()
    named = []
    for (*estimator, measure), count in counts.items():
        who = measure_words(measure).removesuffix(" rejects")
        if estimator:
            # A name such as no change would read as part of the sentence, unless it is quoted.
            name = f'"{estimator_name(*estimator)}"'
            who = name if measure in _MAIN_RATES else f"{name} ({who})"
        named.append(f"{count} for {who}")
    return listing(named)


def _expected_misses(flagged: pd.DataFrame, summary: xr.Dataset) -> Iterator[str]:
    """Why a miss was to be expected. Only estimators that mix sources assume transferability."""
    if "estimator" not in flagged:
        return
    labels = np.atleast_1d(summary["estimator"])
    for benchmark in labels[np.atleast_1d(summary[KIND] == "no-change")]:
        if benchmark in flagged["estimator"].values:
            yield (
                f'The benchmark "{estimator_name(benchmark)}" ignores the policy, so it is '
                "expected to miss wherever the policy has an effect."
            )
    mixing = flagged["estimator"].isin(labels[np.atleast_1d(has_output(summary, "weight"))])
    if "null_holds" in flagged and (false := (mixing & (flagged["null_holds"] == 0)).sum()):
        yield (
            f"In {false:,} of the {len(flagged):,}, the estimator assumes transferability, which "
            "does not hold in the simulated design."
        )


def unusual_levels(frame: pd.DataFrame) -> Iterator[Finding]:
    """The estimators whose rates are judged at another level than 95%."""
    rates = [name for name in frame if name.endswith("_n") and depends_on_level(name)]
    judged = frame[(frame[rates] > 0).any(axis=1)]
    pairs = zip(judged.get("estimator", ["all"] * len(judged)), judged["nominal"], strict=True)
    named = [
        f"{percent(level)} for {estimator_name(who)}"
        for who, level in dict(pairs).items()
        if is_unusual(level)
    ]
    if named:
        yield Finding(
            f"The nominal level, which is one minus the option `alpha`, is {listing(named)}."
        )


def fits_left_out(frame: pd.DataFrame, results: xr.Dataset) -> Iterator[Finding]:
    """The fits that failed, warned, have no interval or have not run."""
    usable, failed, pending, empty = frame[["usable", "failures", "pending", "empty"]].sum()
    if failed:
        text = (
            f"{failed:,} of {usable + failed:,} fits failed; the measures use only the other fits."
        )
        yield Finding(text, bad=True)
    else:
        yield Finding(f"None of the {usable:,} fits failed.")
    if stopped := int((results["status"] == "machine").sum()) if "status" in results else 0:
        yield Finding(
            f"Fits stopped by a machine problem, such as a lack of memory: {stopped:,}. "
            "The measures leave them out, and the next run tries them again.",
            bad=True,
        )
    if warned := int((warnings_of(results) != "").sum()):
        yield Finding(f"Fits that gave a warning: {warned:,}.", bad=True)
    if empty:
        yield Finding(f"Empty intervals, which count as not covering: {empty:,}.", bad=True)
    with_limits = frame[frame["coverage_n"] > 0]
    if lacking := (with_limits["usable"] - with_limits["coverage_n"]).sum():
        yield Finding(f"Fits with no interval, which coverage leaves out: {lacking:,}.", bad=True)
    if pending > stopped:
        yield Finding(f"Fits that have not been run: {pending - stopped:,}.")


def cell_by_cell(summary: xr.Dataset, flagged_rows: pd.Index) -> Iterator[tuple[str, list[str]]]:
    """A heading and sentences for each cell. `flagged_rows` are those whose coverage is flagged."""
    frame, names, words = rows(summary), fields(summary["usable"]), field_labels(summary)
    frame = frame.assign(_undercovers=frame.index.isin(flagged_rows))
    for _, cell in frame.groupby(cell_numbers(frame, names)):
        if found := cell[np.isfinite(cell["rmse"])].to_dict("records"):
            yield describe(found[0], names, words), list(_of_cell(found))


def _of_cell(found: list[dict[Any, Any]]) -> Iterator[str]:
    if effect := number(found[0].get("true_effect"), ".3g"):
        yield f"The true effect is {effect}."
    yield from (" ".join(_of_estimator(row)) for row in found)
    if len(found) > 1:
        best, *others = sorted(found, key=lambda row: row["rmse"])
        text = f"{estimator_name(best['estimator'])} has the lowest RMSE."
        valid = [row for row in others if row["coverage_n"] and not row["_undercovers"]]
        if best["_undercovers"] and valid:
            name = estimator_name(valid[0]["estimator"])
            text += f" Among the estimators whose interval covers often enough, {name} does best."
        elif best["_undercovers"]:
            text += " No estimator's interval covers often enough."
        yield text


def _of_estimator(row: dict[Any, Any]) -> Iterator[str]:
    bias, rmse = number(row["bias"], "+.2g"), number(row["rmse"], ".2g")
    yield f"{estimator_name(row['estimator'])} has a bias of {bias} and an RMSE of {rmse}."
    if row["coverage_n"]:
        length = number(row["length"], ".2g")
        yield (
            f"Its {percent(row['nominal'])} interval is {f'{length} long' if length else 'empty'}, "
            f"and covers in {share(row['coverage'], row['coverage_n'])} samples"
            f"{', which is too rarely' if row['_undercovers'] else ''}."
        )
    if (least := number(row.get("detectable_effect"), ".2g")) and not row["_undercovers"]:
        often = f"{POWER:.0%} of the time"
        yield f"The smallest effect that it could detect, {often}, is about {least}."
    if row["failures"]:
        failed = number(row["failures"] / (row["failures"] + row["usable"]), ".1%")
        yield f"It failed in {failed} of samples, which these figures leave out."
