"""The table in a grid of cells: what lies above its header, and headers further down."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdsim.data.names import and_more, column_key, header_score, tidy
from sdsim.data.readers.base import Cells
from sdsim.errors import InputError

HEADER_WITHIN = 100

_NUMBER = re.compile(r"[+-]?\d[\d.,]*")


def find_header(rows: Sequence[Iterable[Any]], expected: Collection[str]) -> int:
    """The position of the header among a file's first rows, which may start with a title."""
    return max(range(len(rows)), key=lambda at: header_score(rows[at], expected))


def is_like_data(cells: Iterable[Any], width: int) -> bool:
    """Whether these cells could be a row of a table of that width, and not a title or remark."""
    filled = [text for text in map(tidy, cells) if text]
    return 2 * len(filled) > width and sum(bool(_NUMBER.fullmatch(text)) for text in filled) >= 2


def under_header(
    cells: pd.DataFrame, place: int, header: Sequence[Any], expected: Collection[str]
) -> Cells:
    """The rows after position `place`, without the header's repeats, as joined files have."""
    names = [column_key(name) for name in header]
    width = sum(map(bool, names))
    above = [row[0] for row in cells.iloc[:place].itertuples() if is_like_data(row[1:], width)]
    warnings = []
    if above:
        warnings.append(
            f"row {above[0]}{and_more(len(above))} looks like data, but lies above the header in "
            f"row {cells.index[place]} and was not read. Keep one table, with its header on top."
        )
    frame = cells.iloc[place + 1 :, : len(header)]
    repeats = _header_rows(frame, names, expected)
    for row in repeats:
        if (own := [column_key(cell) for cell in frame.loc[row]]) != names:
            at = next(at for at, name in enumerate(names) if own[at] != name)
            raise InputError(
                f"row {row} starts another table, with {tidy(frame.loc[row].iloc[at])!r} where the "
                f"header in row {cells.index[place]} has {tidy(header[at])!r}. Join the tables "
                "under one header."
            )
    frame = (frame.drop(index=repeats) if repeats else frame).set_axis(list(header), axis="columns")
    notes = [
        f"row {row}{and_more(len(repeats))} repeats the header. The rows below it were read too."
        for row in repeats[:1]
    ]
    return Cells(frame, typed=False, notes=notes, warnings=warnings)


def _header_rows(frame: pd.DataFrame, names: list[str], expected: Collection[str]) -> list[int]:
    wanted = set(names) & set(map(column_key, expected))
    if len(wanted) < 2:
        return []
    # Another header, however it is arranged, puts some name in the first or last column used.
    used = [at for at, name in enumerate(names) if name in wanted]
    rows = np.zeros(len(frame), dtype=bool)
    for at in (used[0], used[-1]):
        codes, values = pd.factorize(frame.iloc[:, at], use_na_sentinel=False)
        named = [
            isinstance(v, str) and _may_be_a_name(v) and column_key(v) in names for v in values
        ]
        rows |= np.array(named, dtype=bool)[codes]
    return [
        row[0]
        for row in frame[rows].itertuples()
        if header_score(row[1:], wanted)[0] > max(len(wanted) / 2, 1)
    ]


def _may_be_a_name(text: str) -> bool:
    return bool(text) and text[0] not in "0123456789-"
