"""The reading of each column by its role, with a count of the rows that cannot be used."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.columns import Column, Table
from sdsim.data.files import read_table, with_index_as_columns
from sdsim.data.layout import Layout
from sdsim.data.names import key
from sdsim.data.numbers import NumberReader
from sdsim.errors import InputError, suggest


class Tally:
    """Each row that is left out is counted once, under the first reason that applies."""

    def __init__(self) -> None:
        self.left_out: Counter[str] = Counter()
        self.notes: list[str] = []

    def keep(self, rows: int, faults: dict[str, Bools], of: str = "") -> Bools:
        kept = np.ones(rows, dtype=bool)
        for reason, faulty in faults.items():
            if count := int((kept & faulty).sum()):
                self.left_out[reason + of] += count
            kept &= ~faulty
        return kept


def open_table(
    source: pd.DataFrame | str | Path, layout: Layout, tally: Tally, *, sheet: str | None, name: str
) -> Table:
    """A frame or a file, without its empty rows."""
    if isinstance(source, pd.DataFrame):
        frame = with_index_as_columns(source).copy(deep=False)
        frame.attrs = {}  # Here they say how a file was read.
    elif isinstance(source, str | Path):
        roles = (layout.region, layout.period, layout.policy, layout.outcome, layout.wage)
        expected = [*filter(None, roles), *layout.covariates]
        frame = read_table(source, expected=expected, encoding=layout.encoding, sheet=sheet)
        name = Path(source).name
        if frame.attrs.get("encoding_guessed"):
            guess = "read as Windows-1252; `encoding` sets another code page"
            tally.notes.append(f"{name} is not Unicode and was {guess}.")
            name = f"{name} ({guess})"
    else:
        raise InputError(f"{name} must be a pandas DataFrame or a path, not {type(source)}.")
    empty = np.arange(len(frame))
    for position in range(frame.shape[1]):
        cells = frame.iloc[empty, position]
        empty = empty[(cells.isna() | (cells.astype(str).str.strip() == "")).to_numpy()]
    if len(empty) == len(frame):
        raise InputError(f"{name} has no rows of data.")
    return Table(frame, name).take(np.delete(np.arange(len(frame)), empty))


def optional_column(table: Table, layout: Layout, role: str) -> Column | None:
    """A role's column. One that the user did not name may be absent."""
    name = getattr(layout, role)
    if name is None or (name not in table and role not in layout.model_fields_set):
        return None
    return table[name]


def number_reader(table: Table, layout: Layout) -> NumberReader:
    names = (layout.policy, layout.outcome, layout.wage, layout.survey_weight, *layout.covariates)
    columns = [table[name] for name in names if name and name in table]
    semicolons = table.frame.attrs.get("separator") == ";"
    return NumberReader.for_columns(columns, layout.decimal, semicolons)


def read_regions(column: Column, names: tuple[str, ...]) -> Ints:
    """Each row's position in `names`, or -1. Nothing reads as missing here: NA is Namibia."""
    labels, codes = (np.array([key(v) for v in side]) for side in (column.texts, column.values))
    positions = np.full(len(labels), -1)
    for position, name in enumerate(names):
        found = labels == key(name) if key(name) in labels else codes == key(name)
        if not found.any():
            advice = suggest(name, sorted(filter(None, column.texts)))
            if key(name) == "na" and "" in column.texts:
                advice = "pandas reads NA as missing: pass the file's path, or na_filter=False."
            raise InputError(f"{column.place} has no region {name!r}. {advice}")
        if (positions[found] >= 0).any():
            raise InputError(f"{column.place}: {name!r} is a region named already. Name it once.")
        positions[found] = position
    return positions[column.codes]


def read_wages(column: Column, used: Bools, reader: NumberReader, tally: Tally) -> Floats:
    """NaN but in the `used` rows: the others' cells may hold anything."""
    column = column.take(used)
    paid = reader.read(column)
    if (paid < 0).any():
        raise column.fault(paid < 0, "is negative. Leave the cell empty if the wage is unknown.")
    if zeros := int((paid == 0).sum()):
        tally.notes.append(f"Employed rows whose wage of 0 was taken as unknown: {zeros:,}.")
    wages = np.full(len(used), np.nan)
    wages[used] = np.where(paid == 0, np.nan, paid)
    return wages


def read_weights(column: Column, reader: NumberReader) -> tuple[Floats, dict[str, Bools]]:
    """The survey weights, and the rows that they rule out."""
    weights = reader.read(column)
    if (weights < 0).any():
        raise column.fault(weights < 0, "is negative. Survey weights must be 0 or more.")
    return weights, {"no survey weight": np.isnan(weights), "survey weight of 0": weights == 0}
