"""Every region of a user's table, with no target singled out."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim.activity import activity
from sdsim.arrays import Bools
from sdsim.data import doubts, records
from sdsim.data.columns import Table
from sdsim.data.layout import Columns
from sdsim.data.names import key
from sdsim.data.ordering import in_order
from sdsim.data.periods import read_periods
from sdsim.data.records import Tally
from sdsim.data.sample import Rows
from sdsim.data.table import OpenTable, read_rows
from sdsim.errors import InputError, suggest

_QUOTED_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d]\w*+)(?!\s*\()""")
_WORDS = ("and", "or", "not", "in", "True", "False")


class AllRegions(NamedTuple):
    regions: tuple[Rows, ...]
    """In the order of their names. Units keep their labels, so they are not yet 0, 1, ..."""
    periods: list[str]
    """The label of each period's code."""
    covariates: tuple[str, ...]
    categories: Mapping[str, tuple[str, ...]]
    tally: Tally
    people: Rows | None
    """The last period of the region to predict for, whose rows need only covariates."""


@activity("Reading the table")
def all_regions(
    opened: OpenTable,
    columns: Columns,
    clusters: str | None,
    where: str | None,
    predict: str | None,
) -> AllRegions:
    table, tally = opened.table, Tally()
    tally.notes += opened.notes
    tally.warnings += opened.warnings
    column = table[columns.region]
    faults = {"no region": np.array([not text for text in column.texts])[column.codes]}
    if where is not None:
        faults["a value that `where` excludes"] = ~_meets(table, where, columns)
    table = table.take(tally.keep(len(table), faults))
    if not len(table):
        raise InputError(
            f"{table.origin} has no row with a region" + f" and {where}" * bool(where) + "."
        )
    period, labels = np.zeros(len(table), dtype=int), [""]
    if (dates := records.optional_column(table, columns, "period")) is not None:
        period = read_periods(dates, columns.day_first)
        tally.warnings += doubts.coded_periods(dates)
        texts = pd.Series(np.array(dates.texts)[dates.codes]).groupby(period).min()
        labels = [texts.get(at, "").removesuffix(" 00:00:00") for at in range(period.max() + 1)]
    held_out = np.zeros(len(table), dtype=bool)
    if predict is not None:
        own = records.read_regions(table[columns.region], (predict,)) == 0
        if len(np.unique(period[own & (period >= 0)])) > 1:
            held_out = own & (period == period[own].max())
    needed = {table.origin: ~held_out}
    if held_out.any():
        needed[f"{table.origin}, the last period of {predict!r}"] = held_out
    read, kept, covariates = read_rows(table, period, held_out, needed, columns, clusters, tally)
    people = in_order(read.rows.take(held_out[kept]))[0] if held_out.any() else None
    read = read.take(~np.isnan(read.rows.outcome + read.rows.policy))
    column = read.table[columns.region]
    tally.warnings += doubts.merged_names(column)
    spellings = {key(text): text for text in sorted(column.texts)}
    places = {own: place for place, own in enumerate(sorted(spellings))}
    region = np.array([places[key(text)] for text in column.texts])[column.codes]
    members = np.split(np.argsort(region, kind="stable"), np.cumsum(np.bincount(region))[:-1])
    regions = tuple(
        in_order(replace(read.rows.take(rows), region=spellings[own]))[0]
        for own, rows in zip(places, members, strict=True)
    )
    names = tuple(name for covariate in covariates for name in covariate.names)
    categories = {each.name: each.levels for each in covariates if each.levels}
    return AllRegions(regions, labels, names, categories, tally, people)


def _meets(table: Table, condition: str, columns: Columns) -> Bools:
    """The rows for which a pandas expression holds. A column is numbers if it can be."""
    reader = records.number_reader(table, columns)
    values: dict[str, Any] = {}
    for quoted, bare in _QUOTED_OR_NAME.findall(condition):
        if not (name := quoted or bare) or name in _WORDS:
            continue
        if name not in table:
            known = map(str, table.frame.columns)
            raise InputError(f"`where` uses {name!r}, which is no column. {suggest(name, known)}")
        column = table[name]
        texts = [text.removesuffix(" 00:00:00") for text in column.texts]
        values[name] = np.array(texts, dtype=object)[column.codes]
        if not _meets_text(name, condition):
            with suppress(InputError):
                values[name] = reader.read(column)
    try:
        met = np.asarray(pd.DataFrame(values).eval(condition, engine="python"))
    except Exception as error:
        raise InputError(
            f"`where` cannot be read: {error}. Write a condition such as 'age < 25 and male == 1'."
        ) from None
    if met.dtype != bool or met.shape != (len(table),):
        raise InputError(
            f"`where` must be true or false in each row, as 'age < 25' is, not {condition!r}."
        )
    return met


def _meets_text(name: str, condition: str) -> bool:
    """Whether the column is compared with something in quotes, as 'yes', '01' or a date is."""
    column, operator = rf"`?\b{re.escape(name)}\b`?", r"\s*(?:[=!<>]=?|(?:not\s+)?in\b)\s*"
    return bool(
        re.search(rf"""{column}{operator}[\[(]?\s*['"]|['"]{operator}{column}""", condition)
    )
