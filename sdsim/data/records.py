"""The reading of each column by its role, with a count of the rows that cannot be used."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data import doubts
from sdsim.data.columns import Column, Table
from sdsim.data.covariates import Covariate
from sdsim.data.layout import Columns
from sdsim.data.missing_codes import suspects
from sdsim.data.names import key
from sdsim.data.numbers import NumberReader
from sdsim.data.readers.base import Cells
from sdsim.data.readers.files import read_table, with_index_as_columns
from sdsim.data.sample import Rows
from sdsim.errors import InputError, suggest


class UsableRows(NamedTuple):
    """Usable rows, beside the cells that they came from."""

    rows: Rows
    table: Table
    reader: NumberReader

    def take(self, which: Bools) -> "UsableRows":
        return UsableRows(self.rows.take(which), self.table.take(which), self.reader)


class Tally:
    """Each row that is left out is counted once, under the first reason that applies."""

    def __init__(self) -> None:
        self.left_out: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def keep(self, rows: int, faults: dict[str, Bools], of: str = "") -> Bools:
        kept = np.ones(rows, dtype=bool)
        for reason, faulty in faults.items():
            if count := int((kept & faulty).sum()):
                self.left_out[reason + of] += count
            kept &= ~faulty
        return kept


def require_rows(rows: Bools, faults: dict[str, Bools], place: str) -> None:
    own = Tally()
    if not own.keep(int(rows.sum()), {reason: at[rows] for reason, at in faults.items()}).any():
        reasons = ", ".join(f"{count:,} with {reason}" for reason, count in own.left_out.items())
        raise InputError(f"{place} has no usable row ({reasons}). Fill them in, or remove it.")


def open_table(
    source: pd.DataFrame | str | Path,
    layout: Columns,
    tally: Tally,
    *,
    sheet: str | None,
    name: str,
) -> Table:
    """A frame or a file, without its empty rows."""
    if isinstance(source, pd.DataFrame):
        cells = Cells(with_index_as_columns(source))
    elif isinstance(source, str | Path):
        roles = (layout.region, layout.period, layout.policy, layout.outcome, layout.wage)
        expected = [*filter(None, roles), *layout.covariates]
        cells = read_table(source, expected=expected, encoding=layout.encoding, sheet=sheet)
        name = Path(source).name
        tally.notes += [f"{name}: {note}" for note in cells.notes]
        tally.warnings += [f"{name}: {doubt}" for doubt in cells.warnings]
        if cells.encoding_guessed:
            guess = "read as Windows-1252; `encoding` sets another code page"
            tally.notes.append(f"{name} is not Unicode and was {guess}.")
            name = f"{name} ({guess})"
    else:
        raise InputError(f"{name} must be a pandas DataFrame or a path, not {type(source)}.")
    frame = cells.frame = cells.frame.copy(deep=False)
    frame.attrs = {}  # pandas would copy them at every step.
    empty = np.arange(len(frame))
    for position in range(frame.shape[1]):
        column = frame.iloc[empty, position]
        empty = empty[(column.isna() | (column.astype(str).str.strip() == "")).to_numpy()]
    if len(empty) == len(frame):
        raise InputError(f"{name} has no rows of data.")
    return Table.of(cells, name).take(np.delete(np.arange(len(frame)), empty))


def optional_column(table: Table, layout: Columns, role: str) -> Column | None:
    """A role's column. One that the user did not name may be absent."""
    name = getattr(layout, role)
    if name is None or (name not in table and role not in layout.model_fields_set):
        return None
    return table[name]


def number_reader(table: Table, layout: Columns) -> NumberReader:
    names = (layout.policy, layout.outcome, layout.wage, layout.survey_weight, *layout.covariates)
    columns = [table[name] for name in names if name and name in table]
    semicolons = table.source.separator == ";"
    return NumberReader.for_columns(columns, layout.decimal, semicolons)


def read_regions(column: Column, names: tuple[str, ...]) -> Ints:
    """Each row's position in `names`, or -1. Nothing reads as missing here: NA is Namibia."""
    column.refuse_spreadsheet_errors()
    spellings = [
        np.array([key(value) for value in side])
        for side in (column.texts, column.label_texts, column.values)
    ]
    positions = np.full(len(column.texts), -1)
    for position, name in enumerate(names):
        found = next((own for own in spellings if key(name) in own), spellings[0]) == key(name)
        if column.ambiguous and len(set(spellings[0][found])) > 1:
            choices = " and ".join(sorted(repr(column.texts[at]) for at in np.flatnonzero(found)))
            raise InputError(
                f"{column.place}: several codes have the label {name!r}, namely {choices}. Name "
                "one of these, or its code."
            )
        if not found.any():
            advice = suggest(name, sorted(filter(None, column.texts)))
            if key(name) == "na" and "" in column.texts:
                advice = "pandas reads NA as missing: pass the file's path, or na_filter=False."
            raise InputError(f"{column.place} has no region {name!r}. {advice}")
        if (positions[found] >= 0).any():
            raise InputError(f"{column.place}: {name!r} is a region named already. Name it once.")
        positions[found] = position
    return positions[column.codes]


def read_wages(
    column: Column, used: Bools, policy: Floats, reader: NumberReader, tally: Tally
) -> Floats:
    """NaN but in the `used` rows: the others' cells may hold anything."""
    column = column.take(used)
    paid = reader.read(column)
    if (paid < 0).any():
        raise column.fault(paid < 0, "is negative. Leave the cell empty if the wage is unknown.")
    if zeros := int((paid == 0).sum()):
        tally.notes.append(f"Employed rows whose wage of 0 was taken as unknown: {zeros:,}.")
    wages = np.full(len(used), np.nan)
    wages[used] = np.where(paid == 0, np.nan, paid)
    minimums = np.setdiff1d(policy, suspects(policy, policy=True))
    tally.warnings += doubts.coded_numbers(column, wages[used], minimums)
    return wages


def read_weights(column: Column, reader: NumberReader) -> tuple[Floats, dict[str, Bools]]:
    """The survey weights, and the rows that they rule out."""
    weights = reader.read(column)
    if (weights < 0).any():
        raise column.fault(weights < 0, "is negative. Survey weights must be 0 or more.")
    return weights, {"no survey weight": np.isnan(weights), "survey weight of 0": weights == 0}


def check_cells(
    table: Table, rows: Rows, covariates: list[Covariate], layout: Columns, tally: Tally
) -> None:
    """Look for codes in the numbers of the rows that are used. `table` holds the same rows."""
    roles = {layout.policy: rows.policy, layout.outcome: rows.outcome}
    if layout.survey_weight and rows.weight is not None:
        roles[layout.survey_weight] = rows.weight
    start = 0
    for each in covariates:
        if each.levels is None:
            roles[each.name] = rows.x[:, start]
        else:
            tally.warnings += doubts.coded_names(table[each.name], "a category")
            if clash := doubts.spellings_of_one_name(table[each.name]):
                tally.notes.append(f"In {each.name}, {clash}")
        start += len(each.names)
    for name, numbers in roles.items():
        if name in table:
            policy = name == layout.policy
            tally.warnings += doubts.coded_numbers(table[name], numbers, policy=policy)
