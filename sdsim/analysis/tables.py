"""Tables of measures, with as many digits as the Monte Carlo error supports."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import available, keys, label, require, rows, summarised
from sdsim.analysis.comparisons import ADJUSTED_AT
from sdsim.analysis.layout import MEASURE, arranged, key_names
from sdsim.analysis.names import (
    Labels,
    depends_on_level,
    estimator_name,
    field_labels,
    is_unusual,
    measure_words,
    relabelled,
)
from sdsim.analysis.own_measures import OWN
from sdsim.document import (
    Table,
    WithError,
    extent,
    number,
    percent,
    to_csv,
    to_latex,
    to_markdown,
    to_text,
)
from sdsim.document.blocks import with_maths, with_maths_marked
from sdsim.document.numbers import decimals_for, rounded_by_error, to_decimals
from sdsim.errors import InputError, suggest

MAIN_MEASURES = ("bias", "rmse", "coverage", "length", "rejection")
_COUNTS = ("usable", "failures")
_FORMATS = ("markdown", "latex", "csv", "text")
_PLACES = ("beside", "below", "note", "none")
_MOST_DIGITS = 15

_Entries = dict[str, list[WithError]]
"""By measure, an entry for each row of a summary."""


def table(
    dataset: xr.Dataset,
    measures: Sequence[str] | None = None,
    format: Literal["markdown", "latex", "csv", "text"] = "markdown",
    *,
    columns: str | Sequence[str] = MEASURE,
    panels: str | Sequence[str] = (),
    labels: Labels | None = None,
    digits: int | Mapping[str, int] | None = None,
    errors: Literal["beside", "below", "note", "none"] | None = None,
    caption: str = "",
    notes: str | Sequence[str] = (),
    reference: str = "",
) -> str:
    """A table of measures, with their Monte Carlo errors.

    Each entry belongs to a cell, an estimator and a measure. `columns` and `panels` say which of
    these run across and which head the panels, and the rest name the rows. In `labels`, `caption`
    and `notes`, text between dollar signs is mathematics, and all else is printed as it is.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, their summary, or what `compare`, `size_adjusted_power` or `convergence_rate`
        returns.
    measures : sequence of str, optional
        By default the main measures and your own, or all those of a comparison.
    format : {"markdown", "latex", "csv", "text"}
        LaTeX needs the booktabs package, and is fitted to the width of a portrait page.
    columns : str or sequence of str
        "measure", "estimator" or a swept field. Of two, the first spans the second.
    panels : str or sequence of str, optional
        The same choices. Each value gets a panel.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text.
    digits : int or mapping, optional
        The number of decimals, for all measures or by measure. By default the errors set it.
    errors : {"beside", "below", "note", "none"}, optional
        Where the Monte Carlo errors go. "note" gives each measure's greatest. By default they are
        beside their values if the table then fits, and otherwise below.
    caption : str, optional
        With one, the LaTeX is a whole `table` environment, and otherwise a `tabular`.
    notes : str or sequence of str, optional
        Sentences under the table. They come before those on the replications and the errors.
    reference : str, optional
        The key for LaTeX's `\\ref`. It needs a caption.

    Returns
    -------
    str
        In CSV the errors have columns of their own. The plainest tables count the usable and
        failed replications in columns, and the others do so in their note.

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results().sel(shift=0)
    >>> print(analysis.table(results.sel(n=100), ["coverage"], format="text"), end="")
    estimator      usable  failed       coverage
    --------------------------------------------
    valid             200       0  0.940 (0.017)
    overconfident     200       0  0.845 (0.026)
    >>> wide = {"columns": "estimator", "labels": {"valid": "Ours"}, "digits": 2, "errors": "none"}
    >>> print(analysis.table(results.sel(n=[100]), ["rmse", "coverage"], "text", **wide), end="")
    n              Ours  overconfident
    ----------------------------------
    100  RMSE      0.11           0.09
    100  coverage  0.94           0.84
    <BLANKLINE>
    Each entry is from 200 replications. The nominal level is 95%.
    """
    notes = [notes] if isinstance(notes, str) else notes
    _check_options(format, errors, caption, notes, reference)
    summary = relabelled(summarised(dataset), labels)
    frame, names = rows(summary), keys(summary)
    chosen = list(dict.fromkeys(measure_columns(summary, frame, measures)))
    if not chosen:
        raise InputError("There is no measure to show. Name one, as in measures=['rmse'].")
    across, above = key_names(columns, panels, names)
    is_plain = across == [MEASURE] and not (above or caption or notes or format == "latex")
    entries = _entries_by_measure(frame, chosen, digits, keep_zero_errors=format == "csv")
    shown = {
        name: [WithError(one.value) for one in own] if errors in ("note", "none") else own
        for name, own in entries.items()
    }
    if format == "csv":
        return _csv(summary, frame, shown, across, labels or {})

    if is_plain:
        sentences = list(_error_note(summary, entries, errors)) if errors == "note" else []
        shown = _counts_and_levels(frame, chosen) | shown
    else:
        sentences = [*map(with_maths_marked, notes), *_design_note(summary, frame, chosen)]
        sentences += _error_note(summary, entries, errors)
    block = replace(
        arranged(summary, frame, shown, across, above),
        note=" ".join(sentences),
        caption=with_maths_marked(caption),
        reference=reference,
        errors="below" if errors == "below" else "beside" if errors else None,
    )
    if format == "text":
        return to_text([block]) + "\n"
    return to_latex([block]) if format == "latex" else to_markdown([block])


def _check_options(format: str, errors: Any, caption: Any, notes: Any, reference: Any) -> None:
    if format not in _FORMATS:
        raise InputError(f"There is no table format {format!r}. {suggest(str(format), _FORMATS)}")
    if errors is not None and errors not in _PLACES:
        raise InputError(f"`errors` cannot be {errors!r}. {suggest(str(errors), _PLACES)}")
    texts = [caption, reference, *(notes if isinstance(notes, Sequence) else [notes])]
    if strays := [text for text in texts if not isinstance(text, str)]:
        raise InputError(f"`caption`, `notes` and `reference` take text, not {strays[0]!r}.")
    if format == "csv" and (caption or notes or errors in ("below", "note")):
        raise InputError(
            "CSV has no caption and no notes, and its errors have columns of their own. Choose "
            "another format, or leave those options out."
        )
    if reference and not caption:
        raise InputError("`reference` needs a `caption`, since only then has the table a number.")
    if not re.fullmatch(r"[A-Za-z0-9:._-]*", reference):
        raise InputError(f"`reference` is a key such as 'tab:coverage', not {reference!r}.")


def _entries_by_measure(
    frame: pd.DataFrame, measures: Sequence[str], digits: Any, keep_zero_errors: bool
) -> _Entries:
    """An error of zero measures nothing, so only a file for other programs keeps it."""
    stems = [measure.partition("[")[0] for measure in measures]
    digits = {} if digits is None else digits
    decimals = digits if isinstance(digits, Mapping) else dict.fromkeys(stems, digits)
    for name, count in decimals.items():
        require(str(name), [*stems, *frame], "measure")
        if isinstance(count, bool) or not isinstance(count, int | np.integer):
            raise InputError(f"`digits` is a whole number of decimals, not {count!r}.")
        if not 0 <= count <= _MOST_DIGITS:
            raise InputError(f"`digits` must lie between 0 and {_MOST_DIGITS}, not {count}.")
    entries = {}
    for measure, stem in zip(measures, stems, strict=True):
        own = _rounded(frame, measure, decimals.get(measure, decimals.get(stem)))
        entries[measure] = own if keep_zero_errors else list(map(_without_zero_error, own))
    return entries


def _counts_and_levels(frame: pd.DataFrame, measures: Sequence[str]) -> _Entries:
    counts = {name: [WithError(label(each)) for each in frame[name]] for name in _COUNTS}
    levels = _level_columns(frame, measures)
    return counts | {name: [WithError(percent(each)) for each in frame[name]] for name in levels}


def _design_note(summary: xr.Dataset, frame: pd.DataFrame, measures: list[str]) -> Iterator[str]:
    """What a reader must know of the replications, the baseline and the levels."""
    who = frame["estimator"] if "estimator" in frame else np.full(len(frame), "the estimator")
    # A rate has fewer if some fits lack its interval or its test.
    denominators = frame.filter([f"{name}_n" for name in measures]).to_numpy().ravel()
    counts = [*frame["usable"], *denominators[denominators > 0]]
    yield f"Each entry is from {extent(counts, ',.0f')} replications."
    failures = frame["failures"].groupby(who, sort=False).sum()
    if failed := [
        f"{n:,} for {estimator_name(name, summary)}" for name, n in failures.items() if n
    ]:
        yield f"Failed fits are left out: {', '.join(failed)}."
    if baseline := summary.attrs.get("baseline"):
        yield f"The baseline is {estimator_name(baseline, summary)}, on the same samples."
    if null := summary.attrs.get(ADJUSTED_AT):
        yield f"Critical values come from the matching cell with {null}."
    if "nominal" not in frame or not any(map(depends_on_level, measures)):
        return
    at: dict[str, list[str]] = {}
    for estimator, own in frame["nominal"].groupby(who, sort=False):
        levels = " or ".join(map(percent, own.unique()))
        at.setdefault(levels, []).append(estimator_name(estimator, summary))
    each = "; ".join(f"{levels} for {', '.join(names)}" for levels, names in at.items())
    yield f"The nominal level is {each if len(at) > 1 else next(iter(at))}."
    if "baseline_nominal" in frame:
        yield f"The baseline's is {percent(frame['baseline_nominal'].iloc[0])}."


def _error_note(summary: xr.Dataset, entries: _Entries, place: str | None) -> Iterator[str]:
    greatest = {
        name: max((one.error for one in own if one.error), key=float, default="")
        for name, own in entries.items()
    }
    each = [f"{most} for {measure_words(name, summary)}" for name, most in greatest.items() if most]
    if each and place == "note":
        listed = " and ".join(filter(None, [", ".join(each[:-1]), each[-1]]))
        yield f"Monte Carlo standard errors are at most {listed}."
    elif each and place != "none":
        yield "Monte Carlo standard errors are in parentheses."


def _csv(
    summary: xr.Dataset, frame: pd.DataFrame, entries: _Entries, across: list[str], labels: Labels
) -> str:
    """Under the names of the summary, unless they have labels."""
    names = keys(summary)
    columns = {name: frame[name] for name in [*names, *_COUNTS]}
    columns |= {name: frame[name].round(12) for name in _level_columns(frame, list(entries))}
    for measure, own in entries.items():
        columns[measure] = [value for value, _ in own]
        if any(errors := [error for _, error in own]):
            columns[mcse_of(measure)] = errors
    if ADJUSTED_AT in summary.attrs:
        columns[ADJUSTED_AT] = summary.attrs[ADJUSTED_AT]
    shown = {f"{name}_mcse": f"{text}_mcse" for name, text in labels.items()} | dict(labels)
    whole = pd.DataFrame(columns).rename(columns=shown)
    stubs = [shown.get(name, name) for name in names]
    for name, stub in zip(names, stubs, strict=True):
        if labels and whole[stub].dtype.kind not in "fiub":
            own_labels = labels if name == "estimator" else {}
            whole[stub] = [with_maths(own_labels.get(each, label(each))) for each in whole[stub]]
    if across == [MEASURE]:
        return to_csv(whole)
    long = whole.melt(stubs, var_name=MEASURE, ignore_index=False).sort_index(kind="stable")
    heads = [name if name == MEASURE else shown.get(name, name) for name in across]
    stubs = [name for name in [*stubs, MEASURE] if name not in heads]
    wide: dict[tuple[str, ...], dict[str, Any]] = {}
    for row in long.to_dict("records"):
        own_row = wide.setdefault(tuple(label(row[name]) for name in stubs), {})
        own_row[": ".join(label(row[name]) for name in heads)] = row["value"]
    lines = [dict(zip(stubs, stub, strict=True)) | values for stub, values in wide.items()]
    return to_csv(pd.DataFrame(lines, dtype=object))


def measure_columns(
    summary: xr.Dataset, frame: pd.DataFrame, measures: Sequence[str] | None
) -> list[str]:
    """The columns of `frame` that hold the measures, by default the main ones."""
    if measures is None:
        every = [str(name) for name in summary.data_vars if f"{name}_mcse" in summary]
        own = [name for name in every if OWN in summary[name].attrs]
        measures = available(frame, [*MAIN_MEASURES, *own] if "bias" in summary else every)
    elif isinstance(measures, Mapping):
        raise InputError(
            "A table takes the names of measures. Compute your own first, with "
            "sdsim.performance(results, measures=...), and give the table that summary."
        )
    chosen = []
    for measure in [measures] if isinstance(measures, str) else measures:
        require(measure, dict.fromkeys([*summary.data_vars, *frame]), "measure")
        chosen += [name for name in frame if measure in (name, name.partition("[")[0])]
    return chosen


def measures_table(
    frame: pd.DataFrame,
    names: Sequence[str],
    measures: Sequence[str],
    about: xr.Dataset | None = None,
) -> Table:
    """`names` are the columns that name a row.

    `about` is the Dataset of these rows, which has their fields' labels and names their test.
    """
    levels = _level_columns(frame, measures)
    columns: list[Sequence[str | WithError]] = [
        list(map(estimator_name if name == "estimator" else label, frame[name]))
        for name in [*names, *_COUNTS]
    ]
    columns += [[percent(level) for level in frame[name]] for name in levels]
    columns += [_entries(frame, measure) for measure in measures]
    words = {} if about is None else field_labels(about)
    header = [words.get(name, name.replace("_", " ")) for name in names]
    header += [measure_words(name, about) for name in [*_COUNTS, *levels, *measures]]
    return Table(header, list(zip(*columns, strict=True)), len(names))


def _level_columns(frame: pd.DataFrame, measures: Sequence[str]) -> list[str]:
    """The columns of levels that a table of these measures needs."""
    names = [name for name in ("nominal", "baseline_nominal") if name in frame]
    is_needed = any(map(depends_on_level, measures)) and is_unusual(frame[names])
    return [name for name in names if is_needed and name not in measures]


def _entries(frame: pd.DataFrame, measure: str) -> list[WithError]:
    """For a report, where a rate of 0 or 1 is a count, since it has no error to show."""
    name, bracket, component = measure.partition("[")
    counts = frame.get(f"{name}_n{bracket}{component}", np.zeros(len(frame)))
    entries = []
    for rate, count, shown in zip(frame[measure], counts, _rounded(frame, measure), strict=True):
        if count > 0 and rate in (0, 1):
            entries.append(WithError(f"{rate * count:.0f} of {count:.0f}"))
        else:
            entries.append(_without_zero_error(shown))
    return entries


def _without_zero_error(entry: WithError) -> WithError:
    return entry if entry.error and float(entry.error) else WithError(entry.value)


def mcse_of(measure: str) -> str:
    """The column with a measure's error: `weight_bias_mcse[A]` for `weight_bias[A]`."""
    name, bracket, component = measure.partition("[")
    return f"{name}_mcse{bracket}{component}"


def _rounded(frame: pd.DataFrame, measure: str, decimals: int | None = None) -> list[WithError]:
    """By default, a column shares the decimals of its median error."""
    values = frame[measure].to_numpy(float)
    if mcse_of(measure) not in frame and decimals is not None:
        return [WithError(number(value, int(decimals))) for value in values]
    if mcse_of(measure) not in frame:
        return [WithError(number(value, 0 if value.is_integer() else ".4g")) for value in values]
    errors = frame[mcse_of(measure)].to_numpy(float)
    # An error at the level of rounding noise is that of a constant.
    errors = np.where(errors < 1e-12 * abs(values), 0, errors)
    if decimals is not None:
        return [to_decimals(*pair, int(decimals)) for pair in zip(values, errors, strict=True)]
    positive = errors[np.isfinite(errors) & (errors > 0)]
    shared = decimals_for(np.median(positive)) if len(positive) else 3
    return [rounded_by_error(*pair, shared) for pair in zip(values, errors, strict=True)]
