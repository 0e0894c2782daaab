"""One page that needs nothing else: verdicts, figures, tables and provenance."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import describe, failure_reasons, keys, label, rows
from sdsim.analysis.comparisons import compare, size_adjusted_power
from sdsim.analysis.figures.selection import pictures, violation
from sdsim.analysis.judgement import findings, verdicts
from sdsim.analysis.markup import TextTable
from sdsim.analysis.performance import performance
from sdsim.analysis.replications import attribute
from sdsim.analysis.tables import MAIN_MEASURES, available, tallies, text_table
from sdsim.files import write_text

_MOST_ROWS = 300
_MOST_FLAGS = 40
_MOST_FITS_ADJUSTED = 100_000


class Section(NamedTuple):
    title: str
    note: str
    table: TextTable
    rows: int
    """How many rows there are, of which the table may hold only the first."""


def write_report(results: xr.Dataset, path: str | Path) -> None:
    """Write the report of a study's results as one HTML file that opens offline."""
    write_text(Path(path), page(results, performance(results)))


def page(results: xr.Dataset, summary: xr.Dataset, first: Sequence[Section] = ()) -> str:
    """The report's HTML. `first` are tables to show under the verdicts."""
    frame, checks = rows(summary), verdicts(summary)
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
        findings=findings(checks) + tallies(frame),
        evidence=[*first, *_flags(checks), *_failures(results)],
        pictures=pictures(results, summary),
        tables=_measures(summary, frame) + _comparisons(results, summary),
        facts={name: _fact(value) for name, value in results.attrs.items() if name != "study"},
        study=json.dumps(study, indent=2, ensure_ascii=False) if study else "",
    )


def _fact(value: Any) -> str:
    """An attribute as people read it. Those that hold JSON lose its punctuation."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict):
        return ", ".join(f"{key} {_fact(item)}" for key, item in value.items())
    return "\n".join(map(_fact, value)) if isinstance(value, list) else str(value)


def _section(title: str, note: str, summary: xr.Dataset, measures: Sequence[str]) -> list[Section]:
    frame = rows(summary)
    if not (shown := available(frame, measures)):
        return []
    return [Section(title, note, text_table(frame[:_MOST_ROWS], keys(summary), shown), len(frame))]


def _flags(checks: pd.DataFrame) -> list[Section]:
    flagged = checks[checks["flagged"]]
    if flagged.empty:
        return []
    note = "The strongest evidence comes first."
    names = list(checks.loc[:, :"measure"])
    if "null_holds" in names and (flagged["null_holds"] == 0).any():
        note += " Where null_holds is 0, the design breaks an assumption of the method."
    else:
        names = [name for name in names if name != "null_holds"]
    shown = text_table(flagged[:_MOST_FLAGS], names, ["rate", "nominal"])
    return [Section("Flagged cells", note, shown, len(flagged))]


def _failures(results: xr.Dataset) -> list[Section]:
    reasons = failure_reasons(results)[["estimator", "status", "reason", "first in", "count"]]
    if reasons.empty:
        return []
    body = [[label(value)[:500] for value in row] for row in reasons[:_MOST_FLAGS].to_numpy()]
    note = "No failed replication was redrawn. Reasons that differ only in numbers are one."
    return [Section("Failures", note, TextTable(list(reasons), body, 4), len(reasons))]


def _measures(summary: xr.Dataset, frame: pd.DataFrame) -> list[Section]:
    every = [str(name) for name in summary if f"{name}_mcse" in summary and name in frame]
    others = [name for name in every if name not in (*MAIN_MEASURES, "mse")]
    rates = [name for name in others if f"{name}_n" in summary]
    rest = [name for name in others if name not in rates]
    return [
        *_section("Main measures", "", summary, MAIN_MEASURES),
        *_section("Other coverages and tests", "", summary, rates),
        *_section("Other measures", "", summary, ["truth", *rest, "seconds"]),
    ]


def _comparisons(results: xr.Dataset, summary: xr.Dataset) -> list[Section]:
    sections = []
    if results.sizes.get("estimator", 1) > 1:
        baseline = str(results["estimator"].values[0])
        sections += _section(
            f"Paired comparisons with {baseline}",
            "Each estimator against that one, over the replications in which both succeeded.",
            compare(results, baseline),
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
            f"Critical values come from the matching cell with {describe(null, null)}.",
            adjusted,
            [str(name) for name in adjusted if f"{name}_mcse" in adjusted],
        )
    return sections
