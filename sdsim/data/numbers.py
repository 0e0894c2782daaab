"""Numbers as people write them: 7.25, 7,25, $1,200.50, yes, TRUE."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from sdsim.arrays import Bools, Floats
from sdsim.data.columns import Column, is_missing
from sdsim.data.names import tidy

TRUTH = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}
_CURRENCY = re.compile(r"(?:US|[ACR])?\$|[£¤¥₠-₿]|USD|EUR|GBP|CAD|AUD|CHF|JPY|kr\.?|zł|Kč")
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_TO_PLAIN = {
    mark: str.maketrans(mark, ".", f"{group} '’") for mark, group in ((".", ","), (",", "."))
}


@dataclass(frozen=True)
class NumberReader:
    """A column's decimal mark is the one given, or else the one it shows, or else the table's."""

    given: str | None
    of_table: str | None = None
    semicolons: bool = False
    """Such files often come from places where 1.234 is above a thousand."""

    @classmethod
    def for_columns(cls, columns: Iterable[Column], given: str | None, semicolons: bool) -> Self:
        marks = {_mark_shown(column) for column in columns} - {None}
        return cls(given, marks.pop() if len(marks) == 1 else None, semicolons)

    def read(self, column: Column) -> Floats:
        """The column's numbers, NaN where missing."""
        numbers, unread = self.attempt(column)
        if unread.any():
            mark = self._mark(column) or "."
            raise column.fault(
                unread,
                f"is not a finite number (with the decimal mark {mark!r}), true/false or yes/no. "
                "Correct it, or leave the cell empty.",
            )
        return numbers

    def attempt(self, column: Column) -> tuple[Floats, Bools]:
        """The numbers, and the rows that hold something else."""
        if column.is_labelled and all(t.lower() in TRUTH for t in column.label_texts if t):
            truths = [TRUTH.get(text.lower(), np.nan) for text in column.label_texts]
            numbers = np.array(truths, dtype=float)[column.codes]
        elif _holds_numbers(column):
            numbers = column.cells.to_numpy(dtype=float, na_value=np.nan)
            if str(column.cells.dtype).lower() == "float32":
                # Stata's 6.7 is 6.6999998 when widened, and would not tie with a policy of 6.7.
                numbers = numbers.astype(np.float32).astype(str).astype(float)
        else:
            column.refuse_spreadsheet_errors()
            numbers = self._distinct_numbers(column)[column.codes]
        return numbers + 0.0, np.isinf(numbers)

    def _mark(self, column: Column) -> str | None:
        return self.given or _mark_shown(column) or self.of_table

    def _distinct_numbers(self, column: Column) -> Floats:
        mark = self._mark(column)
        if mark is None:
            self._refuse_if_ambiguous(column)
        if mark != ",":
            with suppress(ValueError, TypeError):
                # Most columns hold plain numbers and blanks. Python reads 1_0 as 10; we do not.
                if "_" not in "".join(column.values):
                    return np.array([value or "nan" for value in column.values], dtype=float)
        _refuse_mixed_currencies(column)
        return np.array([_number(value, mark or ".") for value in column.values], dtype=float)

    def _refuse_if_ambiguous(self, column: Column) -> None:
        doubtful = [
            isinstance(value, str)
            and ("," in value or self.semicolons)
            and bool(_EITHER_MARK.fullmatch(_bare(value)))
            for value in column.values
        ]
        if any(doubtful):
            raise column.fault(
                np.array(doubtful)[column.codes],
                "could have a decimal mark or a thousands mark. Set `decimal` to '.' or ','.",
            )


def _holds_numbers(column: Column) -> bool:
    return column.cells.dtype.kind in "biuf"


def _bare(text: str) -> str:
    text = _CURRENCY.sub("", tidy(text)).replace("−", "-").strip()
    return f"-{text[1:-1].strip()}" if text.startswith("(") and text.endswith(")") else text


def _mark_shown(column: Column) -> str | None:
    """The mark of the first value that is a number under one mark only."""
    if _holds_numbers(column):
        return None
    for value in column.values:
        if isinstance(value, str) and ("." in value or "," in value):
            fitting = [mark for mark in ".," if _NUMBER[mark].fullmatch(_bare(value))]
            if len(fitting) == 1:
                return fitting[0]
    return None


def _refuse_mixed_currencies(column: Column) -> None:
    texts = [value if isinstance(value, str) else "" for value in column.values]
    signs = _CURRENCY.findall("\n".join(text for text in texts if not text[:2].isalpha()))
    if others := [sign for sign in signs if sign != signs[0]]:
        raise column.fault(
            pd.Series(texts).str.contains(others[0], regex=False).to_numpy()[column.codes],
            f"is in another currency than the {signs[0]} above it. Convert them to one.",
        )


def _number(value: Any, mark: str) -> float:
    """NaN for a missing value, and infinity for one that is no finite number."""
    if not isinstance(value, str):
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else np.inf
    if mark == "." and "_" not in value:
        with suppress(ValueError):
            return float(value)
    text = _bare(value)
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PLAIN[mark]))
    return np.nan if is_missing(text) else TRUTH.get(text.lower(), np.inf)
