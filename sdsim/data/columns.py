"""A user's table and its columns, which know where each cell came from."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sdsim.arrays import Bools, Ints
from sdsim.data.names import and_more, column_key, key, tidy
from sdsim.data.readers.base import Cells
from sdsim.errors import InputError, suggest

_MISSING = {"", ".", "..", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"}
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}

# Excel's errors in any language, LibreOffice's, a column too narrow to show, and a bare formula.
_SPREADSHEET_ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w/ .]*[!?]|#(?:GETTING_DATA|ERROR)|#{3,}|Err:\d{3}|=(?![<>=\"]|[\d.]+$).+"
)


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def with_code(label: str, code: Any) -> str:
    return f"{label} ({tidy(code).removesuffix('.0')})"


def _ambiguous(codes: Iterable[Any], labels: Mapping[Any, str]) -> frozenset[Any]:
    by_text = defaultdict(list)
    for code in codes:
        if not is_missing(text := tidy(labels.get(code, "")) or tidy(code)):
            by_text[key(text)].append(code)
    shared = (code for own in by_text.values() if len(own) > 1 for code in own)
    return frozenset(code for code in shared if code in labels)


@dataclass(frozen=True, eq=False)
class Column:
    """Cells are interpreted once for each distinct value, and spread over the rows by `codes`."""

    cells: pd.Series
    origin: str
    labels: Mapping[Any, str]
    """The file's value labels, by code."""
    ambiguous: frozenset[Any] = frozenset()
    """The codes whose label another code has too, as counties of two states may."""
    float_codes: bool = False
    """As in `Cells`. The region 6.0 is then called 6."""

    @cached_property
    def _factors(self) -> tuple[Ints, pd.Index]:
        try:
            return pd.factorize(self.cells, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"{self.place} holds lists or records. Give each cell one value."
            ) from None

    @property
    def codes(self) -> Ints:
        return self._factors[0]

    @cached_property
    def values(self) -> list[Any]:
        """The distinct values, with "" for those that pandas knows to be missing."""
        distinct = self._factors[1]
        return np.where(distinct.isna(), "", distinct.to_numpy(dtype=object)).tolist()

    @cached_property
    def texts(self) -> list[str]:
        """The distinct values as text, or their labels. Different codes never share a text."""
        if not self.ambiguous:
            return self.label_texts
        return [
            with_code(text, value) if value in self.ambiguous else text
            for text, value in zip(self.label_texts, self.values, strict=True)
        ]

    @cached_property
    def label_texts(self) -> list[str]:
        """As `texts`, but with each label as the file has it."""
        values = self.values
        is_float = self.float_codes and self.cells.dtype.kind == "f"
        if is_float and all(value == "" or value.is_integer() for value in values):
            values = [value if value == "" else int(value) for value in values]
        return [tidy(self.labels.get(value, value)) for value in values]

    @property
    def is_labelled(self) -> bool:
        """Whether all values have labels. A label on a few, as on a top code, makes no category."""
        return bool(self.labels) and all(
            value == "" or value in self.labels for value in self.values
        )

    @property
    def place(self) -> str:
        return f"{self.origin}, column {tidy(self.cells.name)!r}"

    def take(self, which: Ints | Bools) -> Self:
        return replace(self, cells=self.cells.iloc[which])

    def without_labels(self) -> Self:
        return replace(self, labels={}, ambiguous=frozenset())

    def refuse_spreadsheet_errors(self) -> None:
        """They would otherwise pass for names."""
        if self.cells.dtype.kind in "biuf":
            return
        faulty = [
            isinstance(value, str)
            and value.lstrip()[:1] in "#=E"
            and bool(_SPREADSHEET_ERROR.fullmatch(value.strip()))
            for value in self.values
        ]
        if any(faulty):
            raise self.fault(
                np.array(faulty)[self.codes],
                "is a spreadsheet's error, or a formula that was not computed. Open the sheet, "
                "correct or empty the cell, and save it again.",
            )

    def ranks(self) -> Ints:
        """Each row's place among the distinct names in alphabetical order; -1 where missing."""
        self.refuse_spreadsheet_errors()
        keys = [None if is_missing(text) else key(text) for text in self.texts]
        return pd.factorize(np.array(keys, dtype=object), sort=True)[0][self.codes]

    def remark(self, rows: Bools, problem: str) -> str:
        """A sentence that points at the first of the rows."""
        first = int(np.argmax(rows))
        value, more = tidy(self.values[self.codes[first]]), and_more(int(rows.sum()))
        return f"{self.place}, row {self.cells.index[first]}{more}: {value!r} {problem}"

    def fault(self, rows: Bools, problem: str) -> InputError:
        return InputError(self.remark(rows, problem))


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    origin: str
    """What messages call the table."""
    source: Cells
    """All that was read, of which `frame` may hold only some rows."""
    ambiguous: Mapping[Any, frozenset[Any]]
    """For each labelled column, as in `Column`. It is the same whichever rows are taken."""

    @classmethod
    def of(cls, source: Cells, origin: str) -> Self:
        ambiguous = {
            name: _ambiguous(pd.unique(source.frame[[name]].iloc[:, 0].dropna()), labels)
            for name, labels in source.labels.items()
        }
        return cls(source.frame, origin, source, ambiguous)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return bool(self._positions(name))

    def __getitem__(self, name: str) -> Column:
        positions = self._positions(name)
        if not positions:
            known = filter(None, map(tidy, self.frame.columns))
            raise InputError(f"{self.origin} has no column {name!r}. {suggest(name, known)}")
        cells = self.frame.iloc[:, positions[0]]
        if not all(cells.equals(self.frame.iloc[:, other]) for other in positions[1:]):
            numbers = " and ".join(str(position + 1) for position in positions)
            raise InputError(
                f"{self.origin}: columns {numbers} are each called {name!r}. Rename all but one."
            )
        labels = self.source.labels.get(cells.name, {})
        labels = {code: label for code, label in labels.items() if tidy(label)}
        ambiguous = self.ambiguous.get(cells.name, frozenset())
        return Column(cells, self.origin, labels, ambiguous, self.source.float_codes)

    def take(self, which: Ints | Bools) -> Self:
        return replace(self, frame=self.frame.iloc[which])

    def _positions(self, name: str) -> list[int]:
        """An exact spelling wins, since Stata and pandas tell `x` from `X`."""
        for spelling in (tidy, column_key):
            wanted = spelling(name)
            if found := [at for at, own in enumerate(self.frame) if spelling(own) == wanted]:
                return found
        return []
