"""Covariates as numbers, coded alike wherever they appear."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdsim.arrays import Floats
from sdsim.data.columns import Column, Table, is_missing, with_code
from sdsim.data.doubts import coded_numbers
from sdsim.data.layout import Layout
from sdsim.data.names import key, tidy
from sdsim.data.numbers import NumberReader
from sdsim.data.sample import dummy_names
from sdsim.errors import InputError

MOST_LEVELS = 200

_PERCENTAGE = re.compile(r"[+−-]?[\d.,]+ ?%")


@dataclass(frozen=True)
class Covariate:
    name: str
    levels: tuple[str, ...] | None
    """A categorical covariate's values. The first is the base, which gets no dummy."""

    @property
    def names(self) -> list[str]:
        return [self.name] if self.levels is None else dummy_names(self.name, self.levels)

    def encode(self, column: Column, reader: NumberReader) -> Floats:
        """(rows, names), NaN where the value is missing."""
        if self.levels is None:
            return reader.read(column)[:, None]
        column.refuse_spreadsheet_errors()
        known = {key(level): at for at, level in enumerate(self.levels)}

        def place(text: str, label: str, code: Any) -> int:
            # A label may be ambiguous in only one of the table and the population.
            names = (with_code(label, code), label) if code in column.labels else (text,)
            return next((known[key(name)] for name in names if key(name) in known), -2)

        distinct = zip(column.texts, column.label_texts, column.values, strict=True)
        places = [-1 if is_missing(each[0]) else place(*each) for each in distinct]
        level = np.array(places, dtype=int)[column.codes, None]
        if (level == -2).any():
            raise column.fault(
                level[:, 0] == -2,
                f"is none of the values of {self.name!r} in the rows that are fitted "
                f"({', '.join(self.levels)}). Recode it as one of them.",
            )
        return np.where(level < 0, np.nan, level == np.arange(1, len(self.levels)))


def is_categorical(column: Column, reader: NumberReader) -> bool:
    numbers, unread = reader.attempt(column)
    if column.is_labelled:
        return not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all()
    given = [text for text in column.texts if not is_missing(text)]
    if given and all(map(_PERCENTAGE.fullmatch, given)):
        raise column.fault(
            unread, "is a percentage. Drop the % sign, or list the column under `categorical`."
        )
    # Only digits tell against categories: the F of F and M also reads as "false".
    if unread.any() and any(
        character.isdigit()
        for text in column.take(np.isfinite(numbers)).texts
        for character in text
    ):
        raise column.fault(
            unread,
            "is not a finite number, though other values are. Correct it, leave the cell empty, "
            "or list the column under `categorical`.",
        )
    return bool(unread.any())


def levels_of(column: Column) -> tuple[str, ...]:
    """Each level in its commonest spelling, in alphabetical order."""
    spellings: dict[str, str] = {}
    counts = np.bincount(column.codes, minlength=len(column.texts))
    for _, text in sorted(zip(-counts, column.texts, strict=True)):
        if not is_missing(text):
            spellings.setdefault(key(text), key(text) if key(text).isdigit() else text)
    if not 2 <= len(spellings) <= MOST_LEVELS:
        raise InputError(
            f"{column.place} has {len(spellings):,} distinct values, and dummies need 2 to "
            f"{MOST_LEVELS}. Leave it out of the covariates, or recode it."
        )
    order = sorted(spellings, key=lambda name: (len(name) if name.isdigit() else np.inf, name))
    return tuple(spellings[name] for name in order)


def moved_covariates(
    people: Table,
    covariates: list[Covariate],
    layout: Layout,
    reader: NumberReader,
    warnings: list[str],
) -> Floats:
    """The population's covariates under the new policy. Doubts are added to `warnings`."""
    spillover: Any = layout.spillover
    if callable(spillover):
        spillover = spillover(_interpreted(people, covariates, reader))
        if not isinstance(spillover, Mapping | pd.DataFrame) or not any(
            key(name) in map(key, layout.covariates) for name in spillover
        ):
            raise InputError(
                "A spillover function must return a DataFrame or a dict with the new values of "
                f"some of the covariates ({', '.join(layout.covariates)})."
            )
    changes = {key(name): change for name, change in spillover.items()}
    blocks = []
    for covariate in covariates:
        change = changes.get(key(covariate.name), covariate.name)
        if callable(change):
            change = change(_interpreted(people, covariates, reader))
        column = people[change] if isinstance(change, str) else _computed(change, people, covariate)
        blocks.append(covariate.encode(column, reader))
        if (missing := np.isnan(blocks[-1][:, 0])).any():
            raise column.fault(missing, "is missing. Give every row of the population a new value.")
        if isinstance(change, str) and change != covariate.name and covariate.levels is None:
            warnings += coded_numbers(column, blocks[-1][:, 0])
    return np.hstack(blocks)


def _computed(values: Any, people: Table, covariate: Covariate) -> Column:
    if np.shape(values) not in ((), (len(people),)):
        raise InputError(
            f"The spillover gave values of shape {np.shape(values)} for {covariate.name!r}. "
            f"Return one for each of the population's {len(people):,} rows."
        )
    if isinstance(values, pd.Series) and set(values.index) == set(range(len(people))):
        values = values.sort_index()
    cells = np.broadcast_to(np.asarray(values), len(people))
    return Column(pd.Series(cells, people.frame.index, name=covariate.name), "The spillover", {})


def _interpreted(people: Table, covariates: list[Covariate], reader: NumberReader) -> pd.DataFrame:
    """What a user's function sees: numbers as numbers, and covariates under their given names."""
    columns: dict[str, Any] = {}
    for name, cells in people.frame.items():
        try:
            columns[tidy(name)] = reader.read(Column(cells, people.origin, {}))
        except InputError:
            columns[tidy(name)] = cells.to_numpy()
    for covariate in covariates:
        x = covariate.encode(people[covariate.name], reader)
        level = (x @ np.arange(1, x.shape[1] + 1)).astype(int) if covariate.levels else None
        columns[covariate.name] = x[:, 0] if level is None else np.array(covariate.levels)[level]
    return pd.DataFrame(columns)
