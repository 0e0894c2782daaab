"""One page that needs nothing else: the design, the findings, figures, tables and provenance."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from sdsim.analysis.captions import CELL, is_crowded, listed_cells, numbered
from sdsim.analysis.cells import describe, keys, label, rows
from sdsim.analysis.comparisons import compare, size_adjusted_power
from sdsim.analysis.figures.selection import Picture, pictures, violation
from sdsim.analysis.in_words import in_words
from sdsim.analysis.incidents import failure_reasons, warning_messages
from sdsim.analysis.judgement import findings, verdicts
from sdsim.analysis.markup import TextTable
from sdsim.analysis.names import estimator_name, field_labels, measure_words, tests_in_words
from sdsim.analysis.opening import best_and_cost, design_lines
from sdsim.analysis.performance import performance
from sdsim.analysis.replications import attribute
from sdsim.analysis.tables import MAIN_MEASURES, available, tallies, text_table
from sdsim.saving import write_text

_MOST_ROWS = 300
_MOST_FLAGS = 40
_MOST_FIELD_COLUMNS = 6
_MOST_FITS_ADJUSTED = 100_000


class Section(NamedTuple):
    title: str
    note: str
    table: TextTable
    rows: int
    """How many rows there are, of which the table may hold only the first."""


class Preface(NamedTuple):
    """What a search or a map says, ahead of the results of the designs that it chose."""

    sections: Sequence[Section] = ()
    """Tables that name cells by their numbers."""
    space: str = ""
    """A map's fields. The chosen designs do not stand for its space, so they pick no winner."""
    sentences: Sequence[str] = ()
    pictures: Sequence[Picture] = ()


def write_report(results: xr.Dataset, path: str | Path) -> None:
    """Write the report of a study's results as one HTML file that opens offline."""
    write_text(Path(path), page(results, performance(results)))


def page(results: xr.Dataset, summary: xr.Dataset, preface: Preface | None = None) -> str:
    """The report's HTML."""
    first, space, sentences, figures = preface or Preface()
    listed = listed_cells(summary)
    by_number = is_crowded(summary) or len(listed.columns) > _MOST_FIELD_COLUMNS
    brief = numbered if by_number else lambda dataset: dataset
    frame, checks, words = rows(summary), verdicts(brief(summary)), field_labels(summary)
    key = _key(listed, words) if by_number or first else []
    study = attribute(results, "study")
    estimators = summary.sizes.get("estimator", 1)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
    )
    return environment.get_template("report.html.jinja").render(
        name=results.attrs.get("name", "Simulation study"),
        cells=summary["usable"].size // estimators,
        estimators=estimators,
        description=study.get("description", ""),
        replications=results.sizes["replication"],
        design=design_lines(summary, space),
        best=sentences if space else list(best_and_cost(results, summary, checks)),
        in_words=[] if first else in_words(brief(results)),
        findings=findings(checks, summary) + tallies(frame, results),
        main=[
            *first,
            *_section("Main measures", tests_in_words(summary), brief(summary), MAIN_MEASURES),
            *key,
        ],
        evidence=[*_flags(checks, summary), *_incidents(brief(results))],
        pictures=figures if space else pictures(results, summary),
        tables=_measures(brief(summary), frame) + _comparisons(results, summary, brief),
        facts={
            name: _fact(value)
            for name, value in results.attrs.items()
            if name not in ("study", "designs")
        },
        study=json.dumps(study, indent=2, ensure_ascii=False) if study else "",
    )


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


def _key(listed: pd.DataFrame, words: dict[str, str]) -> list[Section]:
    if listed.empty:
        return []
    body = [
        [str(number), describe(row, row, words)] for number, row in listed.to_dict("index").items()
    ]
    return [Section("Cells", "", TextTable([CELL, "fields"], body[:_MOST_ROWS], 2), len(body))]


def _section(title: str, note: str, summary: xr.Dataset, measures: Sequence[str]) -> list[Section]:
    frame = rows(summary)
    if not (shown := available(frame, measures)):
        return []
    table = text_table(frame[:_MOST_ROWS], keys(summary), shown, summary)
    return [Section(title, note, table, len(frame))]


def _flags(checks: pd.DataFrame, summary: xr.Dataset) -> list[Section]:
    flagged = checks[checks["flagged"]]
    if flagged.empty:
        return []
    note = "The strongest evidence comes first."
    names = list(checks.loc[:, :"measure"])
    if "null_holds" in names and (flagged["null_holds"] == 0).any():
        note += (
            " Where the null is not true, the simulated design breaks an assumption of the "
            "method, so a flag is to be expected."
        )
        flagged = flagged.assign(null_holds=flagged["null_holds"].map({0: "no", 1: "yes"}))
    else:
        names = [name for name in names if name != "null_holds"]
    measures = [measure_words(measure, summary) for measure in flagged["measure"]]
    named = flagged.assign(measure=measures, rate_n=flagged["usable"])
    shown = text_table(named[:_MOST_FLAGS], names, ["rate", "nominal"], summary)
    return [Section("Flagged cells", note, shown, len(flagged))]


def _incidents(results: xr.Dataset) -> list[Section]:
    sections = []
    for title, note, counted in [
        (
            "Failures",
            "A sample on which a fit failed was not replaced. Reasons",
            failure_reasons(results),
        ),
        (
            "Warnings",
            "A fit that gave a warning still counts in the measures. Messages",
            warning_messages(results),
        ),
    ]:
        counted["estimator"] = counted["estimator"].map(estimator_name)
        names = [*counted.columns.drop("count"), "count"]
        body = [
            [label(one)[:500] for one in row] for row in counted[names][:_MOST_FLAGS].to_numpy()
        ]
        table = TextTable(names, body, len(names) - 1)
        if body:
            note += " that differ only in their numbers are counted together."
            sections.append(Section(title, note, table, len(counted)))
    return sections


def _measures(summary: xr.Dataset, frame: pd.DataFrame) -> list[Section]:
    every = [str(name) for name in summary if f"{name}_mcse" in summary and name in frame]
    others = [name for name in every if name not in (*MAIN_MEASURES, "mse")]
    rates = [name for name in others if f"{name}_n" in summary]
    rest = [name for name in others if name not in rates]
    return [
        *_section("Other coverages and tests", "", summary, rates),
        *_section("Other measures", "", summary, ["truth", *rest, "seconds"]),
    ]


def _comparisons(
    results: xr.Dataset, summary: xr.Dataset, brief: Callable[[xr.Dataset], xr.Dataset]
) -> list[Section]:
    sections = []
    if results.sizes.get("estimator", 1) > 1:
        baseline = str(results["estimator"].values[0])
        sections += _section(
            f"Paired comparisons with {estimator_name(baseline)}",
            "Each comparison uses the replications in which both estimators succeeded.",
            brief(compare(results, baseline)),
            ["rmse_ratio", *(f"{name}_difference" for name in MAIN_MEASURES)],
        )
    null = violation(summary)
    if (
        null
        and null.keys() <= set(results.coords)
        and results["estimate"].size <= _MOST_FITS_ADJUSTED
    ):
        adjusted = size_adjusted_power(results, null)
        sections += _section(
            "Size-adjusted power",
            "Critical values come from the matching cell with "
            f"{describe(null, null, field_labels(summary))}.",
            brief(adjusted),
            [str(name) for name in adjusted if f"{name}_mcse" in adjusted],
        )
    return sections
