"""CSV files that are safe to open in a spreadsheet."""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def inert(value: object) -> object:
    """A label that a spreadsheet would take for a formula gets an apostrophe."""
    if not isinstance(value, str) or re.fullmatch(r"[-+]?(\d*\.?\d+(e[-+]?\d+)?|inf)", value):
        return value
    return f"'{value}" if re.match(r"[\t\r]|\s*[-=+@]", value) else value


def to_csv(frame: "pd.DataFrame") -> str:
    """CSV in which no label is a formula to a spreadsheet."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")
