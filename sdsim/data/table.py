"""From a user's table to the sample of one prediction problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdsim.activity import activity
from sdsim.arrays import Bools, Floats, Ints
from sdsim.data import doubts, records
from sdsim.data.columns import Table
from sdsim.data.conditions import select
from sdsim.data.covariates import Covariate, is_categorical, levels_of, moved_covariates
from sdsim.data.layout import Columns, Layout
from sdsim.data.names import in_a_sentence, key
from sdsim.data.periods import read_periods
from sdsim.data.records import Tally, UsableRows
from sdsim.data.sample import Rows, Sample
from sdsim.errors import InputError

_FEW_UNITS = 30


class TableSample(NamedTuple):
    sample: Sample
    notes: list[str]
    """Sentences on how the table was understood."""
    left_out: dict[str, int]
    """The number of rows not used, by reason."""
    warnings: list[str]
    """Doubts about cells and rows that may not be what they were read as."""


class OpenTable(NamedTuple):
    """A table that was read once, and can give several samples."""

    table: Table
    notes: list[str]
    warnings: Sequence[str] = ()
    left_out: Sequence[tuple[str, int]] = ()

    def tally(self) -> Tally:
        """A new tally, which starts from what the reading found."""
        tally = Tally()
        tally.notes += self.notes
        tally.warnings += self.warnings
        tally.left_out.update(dict(self.left_out))
        return tally


@activity("Reading the table")
def read_once(table: pd.DataFrame | str | Path, layout: Columns) -> OpenTable:
    tally = Tally()
    whole = records.open_table(table, layout, tally, sheet=layout.sheet, name="The table")
    if layout.where is not None:
        met = select(whole, layout.where, layout, "where")
        if not met.rows.any():
            advice = " ".join(met.warnings) or "Change `where`."
            raise InputError(f"{whole.origin} has no row with {layout.where}. {advice}")
        tally.notes += [f"`where` kept {met.rows.sum():,} of {len(whole):,} rows.", *met.notes]
        tally.warnings += met.warnings
        kept = tally.keep(len(whole), {"a value that `where` excludes": ~met.rows})
        # A region or a period may be missing only because of the condition.
        whole = replace(whole.take(kept), origin=f"{whole.origin} (filtered by `where`)")
    return OpenTable(whole, tally.notes, tally.warnings, list(tally.left_out.items()))


@activity("Reading the table")
def sample_from_table(
    table: pd.DataFrame | str | Path | OpenTable, layout: Layout, clusters: str | None = None
) -> TableSample:
    """The sample, with its rows in an order that does not depend on the table's."""
    opened = table if isinstance(table, OpenTable) else read_once(table, layout)
    whole, tally = opened.table, opened.tally()
    names = (layout.target, *layout.sources)
    column = whole[layout.region]
    region = records.read_regions(column, names)
    unnamed = np.array([not text for text in column.texts])[column.codes]
    chosen = tally.keep(len(whole), {"no region": unnamed, "another region": region < 0})
    tally.warnings += doubts.merged_names(column.take(chosen))
    tally.warnings += doubts.near_misses(column, chosen)
    own, region = whole.take(chosen), region[chosen]
    period, last = _periods(own, region == 0, layout, tally)
    needed = {
        f"{own.origin}, region {name!r}": (region == at) & ~last for at, name in enumerate(names)
    }
    if last.any():
        needed[f"{own.origin}, the last period of {layout.target!r}"] = last
    read, kept, covariates = read_rows(own, period, last, needed, layout, clusters, tally)
    region, last = region[kept], last[kept]
    read = read._replace(rows=replace(read.rows, region=layout.target))

    target, *sources = (
        in_order(replace(read.rows.take((region == at) & ~last), region=name))[0]
        for at, name in enumerate(names)
    )
    if layout.population is not None:
        people = _read_reference(layout.population, target, covariates, layout, tally)
    else:
        people = read.take(last if last.any() else region == 0)
    new_x = None
    if layout.spillover is not None:
        new_x = moved_covariates(people.table, covariates, layout, people.reader, tally.warnings)
    population, new_x = in_order(with_policy(people.rows, target, tally), new_x)

    if layout.population is None and not last.any():
        unit = np.arange(len(population)) if population.unit is None else population.unit
        target = population = with_dense_units(replace(population, unit=unit))[0]
    else:
        target, population = with_dense_units(target, population)
    sample = Sample(
        target=target,
        sources=tuple(with_dense_units(rows)[0] for rows in sources),
        population=population,
        covariates=tuple(name for covariate in covariates for name in covariate.names),
        new_policy=layout.new_policy,
        new_x=new_x,
        categories={each.name: each.levels for each in covariates if each.levels},
    )
    if layout.unit:
        _require_units((sample.target, *sample.sources), whole[layout.unit].place, tally)
    notes, warnings = (list(dict.fromkeys(lines)) for lines in (tally.notes, tally.warnings))
    return TableSample(sample, notes, dict(tally.left_out), warnings)


def read_rows(
    table: Table,
    period: Ints,
    last: Bools,
    needed: Mapping[str, Bools],
    layout: Columns,
    clusters: str | None,
    tally: Tally,
) -> tuple[UsableRows, Bools, list[Covariate]]:
    """The usable rows, which they are, and the covariates' coding.

    The `last` rows need only covariates. Each group in `needed` must keep a row.
    """
    reader = records.number_reader(table, layout)
    policy, outcome = reader.read(table[layout.policy]), reader.read(table[layout.outcome])
    faults = {
        "no period": period < 0,
        "no policy": np.isnan(policy) & ~last,
        "no outcome": np.isnan(outcome) & ~last,
    }
    categorical = {}
    for name in layout.covariates:
        column = table[name]
        listed = key(name) in map(key, layout.categorical)
        categorical[name] = listed or is_categorical(column, reader)
        missing = column.ranks() < 0 if categorical[name] else np.isnan(reader.read(column))
        faults[f"no value of {name}"] = missing
    weight = unit = wage = cluster = None
    if layout.survey_weight:
        weight, unweighted = records.read_weights(table[layout.survey_weight], reader)
        faults |= unweighted
    if layout.unit:
        unit = table[layout.unit].ranks()
        faults["no unit"] = unit < 0
    if clusters:
        cluster = table[clusters].ranks()
        faults["no cluster"] = cluster < 0
    kept = tally.keep(len(table), faults)
    for place, group in needed.items():
        records.require_rows(group, faults, place)
    if wages := records.optional_column(table, layout, "wage"):
        working = kept & (np.nan_to_num(outcome) != 0)
        wage = records.read_wages(wages, working, policy, reader, tally)
        if not (outcome == 0).any():
            tally.notes.append("No outcome is 0. If it is employment, code the non-employed as 0.")

    x = np.empty((len(table), 0))
    rows = Rows("", x, policy, period, outcome, wage, weight, unit, cluster)
    rows, table = rows.take(kept), table.take(kept)
    covariates = [
        Covariate(name, levels_of(table[name]) if categorical[name] else None)
        for name in layout.covariates
    ]
    tally.notes += [
        f"{covariate.name} became dummies, with {covariate.levels[0]!r} as the base."
        for covariate in covariates
        if covariate.levels
    ]
    x = np.hstack([covariate.encode(table[covariate.name], reader) for covariate in covariates])
    rows = replace(rows, x=x)
    records.check_cells(table, rows, covariates, layout, tally)
    grouping = (layout.region, layout.unit, clusters, *(c.name for c in covariates if c.levels))
    for name in filter(None, grouping):
        tally.notes += doubts.shared_labels(table[name])
    for name in filter(None, (layout.unit, clusters)):
        tally.warnings += doubts.doubtful_identifiers(table[name])
    return UsableRows(rows, table, reader), kept, covariates


def _read_reference(
    source: pd.DataFrame | Path,
    target: Rows,
    covariates: list[Covariate],
    layout: Layout,
    tally: Tally,
) -> UsableRows:
    """A reference sample needs only covariates. Its units are its own."""
    table = records.open_table(source, layout, tally, sheet=None, name="The population")
    reader = records.number_reader(table, layout)
    blocks = {each.name: each.encode(table[each.name], reader) for each in covariates}
    faults = {f"no value of {name}": np.isnan(x[:, 0]) for name, x in blocks.items()}
    policy, outcome = (
        reader.read(table[name]) if name in table else np.full(len(table), np.nan)
        for name in (layout.policy, layout.outcome)
    )
    weight = None
    if layout.survey_weight and layout.survey_weight in table:
        weight, unweighted = records.read_weights(table[layout.survey_weight], reader)
        faults |= unweighted
    elif layout.survey_weight:
        tally.notes.append("The population has no survey weights, so its rows count equally.")
    records.require_rows(np.ones(len(table), dtype=bool), faults, table.origin)
    period = np.full(len(table), target.period.max())
    rows = Rows(
        target.region, np.hstack(list(blocks.values())), policy, period, outcome, None, weight
    )
    read = UsableRows(rows, table, reader).take(
        tally.keep(len(table), faults, " in the population")
    )
    records.check_cells(read.table, read.rows, covariates, layout, tally)
    return read


def with_policy(population: Rows, target: Rows, tally: Tally) -> Rows:
    """The population, with the usual policy where its own is missing, so that no row is lost."""
    unknown = np.isnan(population.policy)
    if not unknown.any():
        return population
    latest = target.policy[target.period == target.period.max()]
    values, counts = np.unique(
        latest if unknown.all() else population.policy[~unknown], return_counts=True
    )
    usual = values[counts.argmax()]
    tally.notes.append(
        f"Where the population has no policy, the current one is taken as {usual:g}."
    )
    return replace(population, policy=np.where(unknown, usual, population.policy))


def in_order(rows: Rows, new_x: Floats | None = None) -> tuple[Rows, Floats | None]:
    """The rows, and their `new_x`, in an order that does not depend on the table's."""
    last = (*(() if new_x is None else new_x.T), rows.cluster)
    keys = (rows.period, rows.policy, *rows.x.T, rows.outcome, rows.wage, rows.weight, rows.unit)
    order = np.lexsort([column for column in (*keys, *last) if column is not None][::-1])
    return rows.take(order), None if new_x is None else new_x[order]


def with_dense_units(*parts: Rows) -> list[Rows]:
    """Codes 0, 1, ... over one region's parts. A part with no units gets one for each row."""
    if parts[0].unit is None:
        return list(parts)
    start = int(parts[0].unit.max()) + 1
    units = [start + np.arange(len(rows)) if rows.unit is None else rows.unit for rows in parts]
    codes = np.split(pd.factorize(np.concatenate(units))[0], [len(parts[0])])
    return [replace(rows, unit=unit) for rows, unit in zip(parts, codes, strict=False)]


def _periods(table: Table, of_target: Bools, layout: Layout, tally: Tally) -> tuple[Ints, Bools]:
    """The periods' codes, and the target's rows that give covariates only."""
    last = np.zeros(len(table), dtype=bool)
    column = records.optional_column(table, layout, "period")
    if column is None:
        tally.notes.append("There is no period column, so all rows are taken as one period.")
        return np.zeros(len(table), dtype=int), last
    period = read_periods(column, layout.day_first)
    tally.warnings += doubts.coded_periods(column)
    if layout.population is not None:
        return period, last
    if len(np.unique(period[of_target & (period >= 0)])) > 1:
        last = of_target & (period == period[of_target].max())
        name = min(column.take(last).texts).removesuffix(" 00:00:00")
        tally.notes.append(f"The prediction is for the rows of the target's last period, {name}.")
    else:
        tally.notes.append("The target has one period, which is both fitted and averaged over.")
    return period, last


def _require_units(regions: tuple[Rows, ...], place: str, tally: Tally) -> None:
    """Refuse a region with one unit, and note one with few: the bootstrap resamples units."""
    counts = {rows.region: len(np.unique(rows.unit)) for rows in regions if rows.unit is not None}
    for region, count in counts.items():
        if count < 2:
            raise InputError(
                f"{place} has one value in region {region!r}, so there is nothing to resample. "
                "Name the column of the people or households within a region, or leave `unit` out."
            )
    few = [f"{n} in {in_a_sentence(region)}" for region, n in counts.items() if n < _FEW_UNITS]
    if few:
        tally.notes.append(f"There are few units ({', '.join(few)}): intervals may be too short.")
