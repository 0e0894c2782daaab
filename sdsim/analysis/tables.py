"""Tables of measures, with as many digits as the Monte Carlo error supports."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.activity import activity
from sdsim.analysis import markup
from sdsim.analysis.cells import keys, label, require, rows, summarised
from sdsim.analysis.incidents import failure_reasons, warning_messages, warnings_of
from sdsim.analysis.judgement import findings, verdicts
from sdsim.analysis.levels import level_columns, level_notes, percent
from sdsim.analysis.markup import TextTable, paragraph
from sdsim.analysis.names import estimator_name, field_labels, measure_words, tests_in_words
from sdsim.errors import InputError, suggest

MAIN_MEASURES = ("bias", "rmse", "coverage", "length", "rejection")
_COUNTS = ("usable", "failures")
_FORMATS = ("markdown", "latex", "csv", "text")
_MOST_DECIMALS = 8
_MOST_ROWS_PRINTED = 60
_MOST_REASONS_PRINTED = 8


def table(
    dataset: xr.Dataset,
    measures: Sequence[str] | None = None,
    format: Literal["markdown", "latex", "csv", "text"] = "markdown",
) -> str:
    """A row for each cell and estimator, with its counts of usable and failed replications.

    `dataset` is results, their summary, or what `compare`, `size_adjusted_power` or
    `convergence_rate` returns. Monte Carlo errors stand in parentheses, and in CSV in columns of
    their own. LaTeX needs the booktabs package.
    """
    if format not in _FORMATS:
        raise InputError(f"There is no table format {format!r}. {suggest(format, _FORMATS)}")
    summary = summarised(dataset)
    frame, names = rows(summary), keys(summary)
    if measures is None:
        every = [str(name) for name in summary.data_vars if f"{name}_mcse" in summary]
        measures = available(frame, MAIN_MEASURES if "bias" in summary else every)
    chosen = []
    for measure in [measures] if isinstance(measures, str) else measures:
        require(measure, dict.fromkeys([*summary.data_vars, *frame]), "measure")
        chosen += [name for name in frame if measure in (name, name.partition("[")[0])]
    if format != "csv":
        return getattr(text_table(frame, names, chosen, summary), format)()
    columns = {name: frame[name] for name in [*names, *_COUNTS]}
    columns |= {name: frame[name].round(12) for name in level_columns(frame, chosen)}
    for measure in chosen:
        values, errors = _rounded(frame, measure)
        columns |= {measure: values} | ({mcse_of(measure): errors} if any(errors) else {})
    return markup.csv(pd.DataFrame(columns))


@activity("Summarising the results")
def run_table(results: xr.Dataset, summary: xr.Dataset | None = None) -> str:
    """What a run prints: the main measures, the verdicts, and why replications failed."""
    summary = summarised(results) if summary is None else summary
    frame, names = rows(summary), keys(summary)
    measures = available(frame, MAIN_MEASURES)
    lines = [text_table(frame[:_MOST_ROWS_PRINTED], names, measures, summary).text()]
    if len(frame) > _MOST_ROWS_PRINTED:
        lines.append(f"These are {_MOST_ROWS_PRINTED} of {len(frame):,} rows; summary.csv has all.")
    lines.append(
        "A row is one estimator in one cell. A cell is one choice of the design's parameters."
    )
    return "\n".join([*lines, footnotes(results, summary)])


def footnotes(results: xr.Dataset, summary: xr.Dataset) -> str:
    """The verdicts, and what the measures leave out."""
    note = f"Monte Carlo standard errors are in parentheses. {tests_in_words(summary)}"
    lines = [paragraph(note.strip())]
    said = findings(verdicts(summary), summary) + tallies(rows(summary), results)
    lines += [paragraph(sentence) for _, sentence in said]
    failures, warnings = failure_reasons(results), warning_messages(results)
    lines += _counted(failures, failures["status"] + ": " + failures["reason"], "reasons")
    lines += _counted(warnings, warnings["warning"], "warnings")
    return "\n".join(lines)


def _counted(incidents: pd.DataFrame, texts: pd.Series, kind: str) -> list[str]:
    lines = []
    for row in incidents.assign(text=texts)[:_MOST_REASONS_PRINTED].to_dict("records"):
        who = f"{estimator_name(row['estimator'])}, " if row["estimator"] else ""
        text = f"{row['count']:,} x {who}{row['text'][:300]} (first in {row['first in']})"
        lines.append(paragraph(text, indent="  "))
    if len(incidents) > _MOST_REASONS_PRINTED:
        lines.append(f"  and {len(incidents) - _MOST_REASONS_PRINTED:,} rarer {kind}")
    return lines


def tallies(frame: pd.DataFrame, results: xr.Dataset) -> list[tuple[bool, str]]:
    """Sentences on the levels and on what the measures leave out, with whether all is well."""
    usable, failed, pending, empty = frame[["usable", "failures", "pending", "empty"]].sum()
    ran, said = usable + failed, level_notes(frame)
    if failed:
        said.append(
            (False, f"{failed:,} of {ran:,} fits failed; the measures use only the other fits.")
        )
    else:
        said.append((True, f"None of the {ran:,} fits failed."))
    if stopped := int((results["status"] == "machine").sum()) if "status" in results else 0:
        remedy = "The measures leave them out, and the next run tries them again."
        said.append(
            (
                False,
                f"Fits stopped by a machine problem, such as a lack of memory: {stopped:,}. "
                f"{remedy}",
            )
        )
        pending -= stopped
    if warned := int((warnings_of(results) != "").sum()):
        said.append((False, f"Fits that gave a warning: {warned:,}."))
    if empty:
        said.append((False, f"Empty intervals, which count as not covering: {empty:,}."))
    with_limits = frame[frame["coverage_n"] > 0]
    if lacking := (with_limits["usable"] - with_limits["coverage_n"]).sum():
        said.append((False, f"Fits with no interval, which coverage leaves out: {lacking:,}."))
    if pending:
        said.append((True, f"Fits that have not been run: {pending:,}."))
    return said


def available(frame: pd.DataFrame, measures: Sequence[str]) -> list[str]:
    """Those of the measures that some row has."""
    return [name for name in measures if name in frame and frame[name].notna().any()]


def text_table(
    frame: pd.DataFrame,
    names: Sequence[str],
    measures: Sequence[str],
    about: xr.Dataset | None = None,
) -> TextTable:
    """`about` is the Dataset of these rows, which has their fields' labels and names their test."""
    columns = [
        list(map(estimator_name if name == "estimator" else label, frame[name]))
        for name in [*names, *_COUNTS]
    ]
    levels = level_columns(frame, measures)
    columns += [[percent(level) for level in frame[name]] for name in levels]
    columns += [_entries(frame, measure) for measure in measures]
    words = {} if about is None else field_labels(about)
    header = [words.get(name, name.replace("_", " ")) for name in names]
    header += [measure_words(name, about) for name in [*_COUNTS, *levels, *measures]]
    return TextTable(header, [list(row) for row in zip(*columns, strict=True)], len(names))


def _entries(frame: pd.DataFrame, measure: str) -> list[str]:
    """An error of zero is left out, since it measures nothing. A rate of 0 or 1 is a count."""
    name, bracket, component = measure.partition("[")
    counts = frame.get(f"{name}_n{bracket}{component}", np.zeros(len(frame)))
    entries = []
    for rate, count, value, error in zip(
        frame[measure], counts, *_rounded(frame, measure), strict=True
    ):
        if count > 0 and rate in (0, 1):
            entries.append(f"{rate * count:.0f} of {count:.0f}")
        else:
            entries.append(f"{value} ({error})" if error and float(error) else value)
    return entries


def mcse_of(measure: str) -> str:
    """The column with a measure's error: `weight_bias_mcse[A]` for `weight_bias[A]`."""
    name, bracket, component = measure.partition("[")
    return f"{name}_mcse{bracket}{component}"


def _rounded(frame: pd.DataFrame, measure: str) -> tuple[list[str], list[str]]:
    """Values and errors as text. A column shares the decimals of its typical error, and a row whose
    error would then show as zero gets more."""
    values = frame[measure].to_numpy(float)
    if mcse_of(measure) not in frame:
        plain = [
            "" if np.isnan(v) else f"{v:.0f}" if v.is_integer() else f"{v:.4g}" for v in values
        ]
        return plain, [""] * len(values)
    errors = frame[mcse_of(measure)].to_numpy(float)
    # An error at the level of rounding noise is that of a constant.
    errors = np.where(errors < 1e-12 * abs(values), 0, errors)
    positive = errors[np.isfinite(errors) & (errors > 0)]
    shared = _decimals(np.median(positive)) if len(positive) else 3
    pairs = [_pair(value, error, shared) for value, error in zip(values, errors, strict=True)]
    return [value for value, _ in pairs], [error for _, error in pairs]


def _decimals(error: float) -> int:
    """Enough to show an error as 3 to 25 units of the last digit."""
    return max(math.ceil(-math.log10(error / 2.5)), 0)


def _pair(value: float, error: float, decimals: int) -> tuple[str, str]:
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value), ""
    known = np.isfinite(error)
    if known and error > 0:
        own = _decimals(error)
        decimals = own if not round(error, decimals) or own < decimals - 1 else decimals
    if decimals > _MOST_DECIMALS or abs(value) >= 1e7:
        return f"{value:.2e}", f"{error:.1e}" if known else ""
    return f"{value:z.{decimals}f}", f"{error:.{decimals}f}" if known else ""
