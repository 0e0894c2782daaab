"""Every region of a user's table, with no target singled out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdsim.activity import activity
from sdsim.arrays import Bools, Ints
from sdsim.data import doubts, records
from sdsim.data.columns import Table
from sdsim.data.conditions import select
from sdsim.data.layout import Columns
from sdsim.data.names import key
from sdsim.data.periods import read_periods
from sdsim.data.records import Tally
from sdsim.data.sample import Rows
from sdsim.data.table import OpenTable, in_order, read_rows
from sdsim.errors import InputError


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
    meets: tuple[Bools, ...] | None
    """For each region's rows, whether they meet the condition that hides them, if there is one."""
    strata: tuple[Ints, ...]
    """For each region's rows, the group within which they were randomised; by default 0."""


@activity("Reading the table")
def all_regions(
    opened: OpenTable,
    columns: Columns,
    clusters: str | None,
    predict: str | None,
    condition: str | None = None,
    strata: str | None = None,
) -> AllRegions:
    table, tally = opened.table, opened.tally()
    column = table[columns.region]
    faults = {"no region": np.array([not text for text in column.texts])[column.codes]}
    table = table.take(tally.keep(len(table), faults))
    if not len(table):
        raise InputError(f"{table.origin} has no row with a region.")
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
    marks = np.column_stack(
        [_meets(read.table, condition, columns, tally), _strata(read.table, strata)]
    )
    regions, ordered = zip(
        *(
            in_order(replace(read.rows.take(rows), region=spellings[own]), marks[rows])
            for own, rows in zip(places, members, strict=True)
        ),
        strict=True,
    )
    meets = None if condition is None else tuple(own[:, 0] == 1 for own in ordered)
    groups = tuple(own[:, 1] for own in ordered)
    names = tuple(name for covariate in covariates for name in covariate.names)
    categories = {each.name: each.levels for each in covariates if each.levels}
    return AllRegions(regions, labels, names, categories, tally, people, meets, groups)


def _meets(table: Table, condition: str | None, columns: Columns, tally: Tally) -> Bools:
    if condition is None:
        return np.zeros(len(table), dtype=bool)
    try:
        met = select(table, condition, columns, "hide")
    except InputError as error:
        raise InputError(f"{error} Or set `hide` to changes, highest or lowest.") from None
    tally.notes += [f"`hide` is true in {met.rows.sum():,} of {len(table):,} rows.", *met.notes]
    tally.warnings += met.warnings
    return met.rows


def _strata(table: Table, name: str | None) -> Ints:
    if name is None:
        return np.zeros(len(table), dtype=int)
    codes = table[name].ranks()
    if missing := int((codes < 0).sum()):
        raise InputError(
            f"{table[name].place} is missing in {missing:,} rows, and `strata` needs it. Fill it "
            "in, or leave those rows out with `where`."
        )
    return codes
