"""A study as a document: the page `report.html`, and the shorter text that a run prints.

A section is a function from `Measured` to blocks. `page` and `run_table` list their sections.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from sdsim.activity import activity
from sdsim.analysis import findings
from sdsim.analysis.cells import (
    CELL,
    available,
    describe,
    is_crowded,
    keys,
    label,
    listed_cells,
    numbered,
    rows,
    summarised,
)
from sdsim.analysis.comparisons import adjusted_power, compare, null_values, ranking
from sdsim.analysis.incidents import failure_reasons, warning_messages
from sdsim.analysis.judgement import verdicts_by_row
from sdsim.analysis.names import estimator_name, field_labels, measure_words, tests_in_words
from sdsim.analysis.performance import performance
from sdsim.analysis.replications import REPLICATION, Replications, attribute, own_null
from sdsim.analysis.tables import MAIN_MEASURES, measures_table
from sdsim.document import (
    Block,
    Bullets,
    Code,
    Contents,
    Facts,
    Figure,
    Finding,
    Folded,
    Heading,
    Note,
    Paragraph,
    Table,
    counted,
    to_html,
    to_text,
)
from sdsim.saving import write_text

_MOST_ROWS, _MOST_ROWS_PRINTED = 300, 60
_MOST_FLAGS, _MOST_REASONS_PRINTED = 40, 8
_MOST_FIELD_COLUMNS = 6
_MOST_FITS_ADJUSTED = 100_000
_MOST_CELLS_IN_WORDS, _MOST_ESTIMATORS_IN_WORDS = 12, 8
_ROWS_AND_CELLS = (
    "A row is one estimator in one cell. A cell is one choice of the design's parameters."
)
_DIGITS = (
    "The Monte Carlo errors set the digits shown. summary.csv has every cell's measures in full."
)
_HOW_CHECKED = (
    "A design is a data-generating process, and a cell is one combination of its parameters. A "
    "check is an exact binomial test of one estimator's coverage or size in one cell. Holm's "
    "method allows for the number of checks: if every estimator is valid, at most one study in "
    "twenty has a check flagged. In the tables, Monte Carlo standard errors are in parentheses."
)


class Measured:
    """A study's results with their measures and verdicts, computed once for all the sections."""

    def __init__(self, results: xr.Dataset, summary: xr.Dataset) -> None:
        self.results, self.summary, self.rows = results, summary, rows(summary)
        self.estimators = summary.sizes.get("estimator", 1)
        self.cells = summary["usable"].size // self.estimators
        self.listed = listed_cells(summary)
        self.by_number = is_crowded(summary) or len(self.listed.columns) > _MOST_FIELD_COLUMNS
        self.checks = verdicts_by_row(self.brief(summary))
        self.undercovering = self.checks.query("flagged and measure == 'coverage'")

    def brief(self, dataset: xr.Dataset) -> xr.Dataset:
        """The dataset with its cells going by their numbers, if their fields would not fit."""
        return numbered(dataset) if self.by_number else dataset


class Search(NamedTuple):
    """What a search or a map says, ahead of the results of the designs that it chose."""

    blocks: Sequence[Block]
    space: str = ""
    """A map's fields. The chosen designs do not stand for its space, so they pick no winner."""


def write_report(results: xr.Dataset, path: str | Path) -> None:
    """Write the report of a study's results as one HTML file that opens offline.

    Parameters
    ----------
    results : xarray.Dataset
        The replications, as `sdsim.run` returns them, or any selection of them.
    path : str or Path
        The file to write. Its folder is made if need be.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sdsim import analysis
    >>> part = analysis.example_results().sel(n=100, shift=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     analysis.write_report(part, path := pathlib.Path(folder, "part.html"))
    ...     "Main measures" in path.read_text(encoding="utf-8")
    True
    """
    write_text(Path(path), page(results, performance(results)))


def page(results: xr.Dataset, summary: xr.Dataset, search: Search | None = None) -> str:
    """The report's HTML."""
    study, (searched, space) = Measured(results, summary), search or Search([])
    figures: list[Block] = [block for block in searched if isinstance(block, Figure)]
    if not space:
        figures += pictures(results, summary)
    return to_html(
        [
            *_opening(study, space),
            Heading("Findings"),
            *([] if space else _best(study)),
            *(block for block in searched if isinstance(block, Finding)),
            *_findings(study),
            Note(_HOW_CHECKED),
            Contents(),
            *(block for block in searched if not isinstance(block, Finding | Figure)),
            Heading("Main measures", 3),
            *_main_measures(study.brief(summary), _MOST_ROWS),
            Note(tests_in_words(summary)),
            *([] if search else _cell_key(study)),
            *_flags(study),
            *_incident_tables(study),
            Heading("Figures", anchor="figures"),
            *(figures or [Note("There is nothing to draw.")]),
            *([] if search else _what_to_expect(study)),
            Heading("More tables", anchor="tables"),
            Note(_DIGITS),
            *_other_measures(study),
            *_comparisons(study),
            *_provenance(results),
        ]
    )


@activity("Summarising the results")
def run_table(results: xr.Dataset, summary: xr.Dataset | None = None) -> str:
    """What a run prints: the main measures, the verdicts, and why replications failed."""
    summary = summarised(results) if summary is None else summary
    return to_text(
        [
            *_main_measures(summary, _MOST_ROWS_PRINTED),
            Note(_ROWS_AND_CELLS),
            *closing_lines(Measured(results, summary)),
        ]
    )


def closing_lines(study: Measured) -> Iterator[Block]:
    """What the terminal shows under a table: the verdicts, and what the measures leave out."""
    tests = tests_in_words(study.summary)
    yield Note(f"Monte Carlo standard errors are in parentheses. {tests}".strip())
    yield from _findings(study)
    failures, warnings = failure_reasons(study.results), warning_messages(study.results)
    yield from _incident_lines(failures, failures["status"] + ": " + failures["reason"], "reasons")
    yield from _incident_lines(warnings, warnings["warning"], "warnings")


def pictures(results: xr.Dataset, summary: xr.Dataset) -> list[Figure]:
    # Imported here, since the terminal's text needs no matplotlib.
    from sdsim.analysis.figures.selection import suitable_figures

    return list(suitable_figures(results, summary))


def _opening(study: Measured, space: str) -> Iterator[Block]:
    results = study.results
    sizes = {
        "cell": study.cells,
        "estimator": study.estimators,
        "replication": results.sizes[REPLICATION],
    }
    yield Heading(str(results.attrs.get("name", "Simulation study")), 1)
    yield Note(", ".join(counted(size, noun) for noun, size in sizes.items()))
    if description := attribute(results, "study").get("description"):
        yield Paragraph(str(description))
    yield Facts(findings.design_lines(study.summary, space))


def _best(study: Measured) -> Iterator[Block]:
    undercovering = set(study.undercovering.get("estimator", []))
    found = ranking(study.results, study.summary, undercovering)
    for position, sentence in enumerate(findings.best_estimator(found, undercovering)):
        yield Paragraph(sentence, lead=position == 0)


def _findings(study: Measured) -> Iterator[Block]:
    yield from findings.validity(study.checks, study.summary)
    yield from findings.unusual_levels(study.rows)
    yield from findings.fits_left_out(study.rows, study.results)


def _main_measures(summary: xr.Dataset, most: int) -> Iterator[Block]:
    frame = rows(summary)
    yield measures_table(frame[:most], keys(summary), available(frame, MAIN_MEASURES), summary)
    if len(frame) > most:
        yield Note(f"These are {most} of {len(frame):,} rows; summary.csv has all.")


def _cell_key(study: Measured) -> Iterator[Block]:
    if study.by_number:
        words, cells = field_labels(study.summary), study.listed[:_MOST_ROWS].to_dict("index")
        body = [[str(number), describe(row, row, words)] for number, row in cells.items()]
        yield Heading("Cells", 3)
        yield _with_note(Table([CELL, "fields"], body, 2), "", len(study.listed))


def _flags(study: Measured) -> Iterator[Block]:
    flagged = study.checks[study.checks["flagged"]]
    if flagged.empty:
        return
    note, names = "The strongest evidence comes first.", list(flagged.loc[:, :"measure"])
    if "null_holds" in names and (flagged["null_holds"] == 0).any():
        note += (
            " Where the null is not true, the simulated design breaks an assumption of the "
            "method, so a flag is to be expected."
        )
        flagged = flagged.assign(null_holds=flagged["null_holds"].map({0: "no", 1: "yes"}))
    else:
        names = [name for name in names if name != "null_holds"]
    measures = [measure_words(measure, study.summary) for measure in flagged["measure"]]
    named = flagged.assign(measure=measures, rate_n=flagged["usable"])
    table = measures_table(named[:_MOST_FLAGS], names, ["rate", "nominal"], study.summary)
    yield Heading("Flagged cells", 3)
    yield _with_note(table, note, len(flagged))


def _incident_tables(study: Measured) -> Iterator[Block]:
    for title, note, count in [
        ("Failures", "A sample on which a fit failed was not replaced. Reasons", failure_reasons),
        (
            "Warnings",
            "A fit that gave a warning still counts in the measures. Messages",
            warning_messages,
        ),
    ]:
        found = count(study.brief(study.results))
        found["estimator"] = found["estimator"].map(estimator_name)
        names = [*found.columns.drop("count"), "count"]
        if body := [[label(one)[:500] for one in row] for row in found[names][:_MOST_FLAGS].values]:
            note += " that differ only in their numbers are counted together."
            yield Heading(title, 3)
            yield _with_note(Table(names, body, len(names) - 1), note, len(found))


def _incident_lines(incidents: pd.DataFrame, texts: pd.Series, kind: str) -> Iterator[Block]:
    for row in incidents.assign(text=texts)[:_MOST_REASONS_PRINTED].to_dict("records"):
        who = f"{estimator_name(row['estimator'])}, " if row["estimator"] else ""
        text = f"{row['count']:,} x {who}{row['text'][:300]} (first in {row['first in']})"
        yield Note(text, indented=True)
    if len(incidents) > _MOST_REASONS_PRINTED:
        yield Note(f"and {len(incidents) - _MOST_REASONS_PRINTED:,} rarer {kind}", indented=True)


def _what_to_expect(study: Measured) -> Iterator[Block]:
    """Each cell in words, if the study is small enough to be read that way."""
    is_small = study.cells <= _MOST_CELLS_IN_WORDS and study.estimators <= _MOST_ESTIMATORS_IN_WORDS
    if not is_small or "estimator" not in study.summary.dims:
        return
    if cells := list(findings.cell_by_cell(study.brief(study.summary), study.undercovering.index)):
        yield Heading("What to expect")
    for heading, sentences in cells:
        if heading:
            yield Heading(heading, 3)
        yield Bullets(sentences)


def _other_measures(study: Measured) -> Iterator[Block]:
    summary = study.brief(study.summary)
    every = [str(name) for name in summary if f"{name}_mcse" in summary and name in study.rows]
    others = [name for name in every if name not in (*MAIN_MEASURES, "mse")]
    rates = [name for name in others if f"{name}_n" in summary]
    rest = [name for name in others if name not in rates]
    yield from _folded("Other coverages and tests", "", summary, rates)
    yield from _folded("Other measures", "", summary, ["truth", *rest, "seconds"])


def _comparisons(study: Measured) -> Iterator[Block]:
    results = study.results
    if study.estimators > 1:
        baseline = str(results["estimator"].values[0])
        yield from _folded(
            f"Paired comparisons with {estimator_name(baseline)}",
            "Each comparison uses the replications in which both estimators succeeded.",
            study.brief(compare(results, baseline)),
            ["rmse_ratio", *(f"{name}_difference" for name in MAIN_MEASURES)],
        )
    if results["estimate"].size > _MOST_FITS_ADJUSTED:
        return
    summary = study.summary
    tests = [str(n) for n in summary if str(n).startswith("rejection") and f"{n}_n" in summary]
    for estimand in dict.fromkeys(own_null(test, summary) for test in tests):
        if (null := null_values(summary, estimand)) and null.keys() <= set(results.coords):
            own = [test for test in tests if own_null(test, summary) == estimand]
            yield from _folded(
                "Size-adjusted power",
                "Critical values come from the matching cell with "
                f"{describe(null, null, field_labels(summary))}.",
                study.brief(adjusted_power(Replications(results), null, own)),
                own,
            )


def _folded(title: str, note: str, summary: xr.Dataset, measures: Sequence[str]) -> Iterator[Block]:
    """A table of those of the measures that some row has."""
    frame = rows(summary)
    if shown := available(frame, measures):
        table = measures_table(frame[:_MOST_ROWS], keys(summary), shown, summary)
        yield Folded(title, [_with_note(table, note, len(frame))])


def _with_note(table: Table, note: str, total_rows: int) -> Table:
    if total_rows > len(table.body):
        note += f" These are the first {len(table.body)} of {total_rows:,} rows."
    return replace(table, note=note.strip())


def _provenance(results: xr.Dataset) -> Iterator[Block]:
    names = [name for name in results.attrs if name not in ("study", "designs")]
    yield Heading("Provenance", anchor="provenance")
    yield Facts([(str(name), _fact(results.attrs[name])) for name in names])
    if statement := attribute(results, "study"):
        yield Folded("The study", [Code(json.dumps(statement, indent=2, ensure_ascii=False))])


def _fact(value: Any) -> str:
    """An attribute as people read it. JSON becomes a line for each estimator or run."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict) and all(isinstance(item, dict) for item in value.values()):
        return "\n".join(f"{key}: {_fact(item)}" for key, item in value.items())
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_nested(item)}" for key, item in value.items())
    return "\n".join(map(_fact, value)) if isinstance(value, list) else str(value)


def _nested(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_nested, value))})"
    return f"({_fact(value)})" if isinstance(value, dict) else str(value)
