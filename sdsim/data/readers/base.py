"""What every reader returns, and the limits and rules that they share."""

import codecs
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sdsim.data.names import key
from sdsim.errors import InputError, suggest

MOST_COLUMNS = 20_000
MOST_CELLS = 200_000_000


@dataclass(eq=False)
class Cells:
    """A table's cells, not yet interpreted, and what its file says about them."""

    frame: pd.DataFrame
    """Indexed by the rows' numbers in the file."""
    typed: bool = True
    """Whether a column is stored as numbers or as text. In a CSV file or a sheet it is neither."""
    float_codes: bool = False
    """Whether the format stores whole numbers as floats, as SPSS, SAS and R do."""
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    """Value labels, by column and code."""
    date_codes: Mapping[str, pd.Series] = field(default_factory=dict)
    """The numbers that Stata stores for a column of dates."""
    separator: str | None = None
    encoding_guessed: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def check_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"it has {rows:,} rows of up to {columns:,} cells, past the limit of "
            f"{MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Save only the columns you need."
        )


def check_encoding(encoding: str) -> None:
    try:
        codecs.lookup(encoding)
        "".encode(encoding)  # Some codecs, such as hex, are not for text.
    except LookupError:
        raise InputError(
            f"there is no encoding called {encoding!r}. Try utf-8, cp1252 or cp1250."
        ) from None


def named_table(names: Collection[str], sheet: str, kind: str) -> str:
    """The sheet or data frame that the user asked for."""
    if found := [name for name in names if key(name) == key(sheet)]:
        return sheet if sheet in found else found[0]
    raise InputError(f"it has no {kind} {sheet!r}. {suggest(sheet, names)}")


def best_table(scores: Mapping[str, int], kind: str) -> tuple[str, list[str]]:
    """The sheet or data frame with most of the expected columns, and a warning of its rivals.

    An empty one has a negative score.
    """
    most = max(scores.values())
    best = [name for name, score in scores.items() if score == most]
    if len(best) > 1 and most >= 0:
        raise InputError(f"the data could be in any of the {kind}s {best}. Name one with `sheet`.")
    rivals = [name for name, score in scores.items() if max(most / 2, 1) < score < most]
    return best[0], [
        f"only the {kind} {best[0]!r} was read, but {other!r} has some of the same columns. Join "
        "them, or confirm the choice with `sheet`."
        for other in rivals[:1]
    ]
