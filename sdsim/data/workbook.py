"""A sheet of an Excel workbook, with its cells as a person sees them."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.utils import range_boundaries

from sdsim.data.delimited import HEADER_WITHIN, MOST_CELLS
from sdsim.data.headers import under_header
from sdsim.data.names import find_header, header_score, key
from sdsim.errors import InputError, suggest

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)")
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=.(?:1|true)")


def read_workbook(data: bytes, expected: Collection[str], sheet: str | None) -> pd.DataFrame:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(data, values=True)) as book:
            name, unread = _choose_sheet(book, expected, sheet)
            rows = [list(map(_value, row)) for row in _rows(book[name])]
            # In read-only mode, openpyxl has no public way to a sheet's merged cells.
            with book[name]._get_source() as source:
                markup = source.read()
        if _FORMULA.search(markup):
            _mark_formulas_without_value(rows, data, name)
    for row in rows:
        while row and row[-1] in ("", None):
            row.pop()
    width = max(map(len, rows), default=0)
    if not width:
        raise InputError("the sheet is empty.")
    if width * len(rows) > MOST_CELLS:
        raise InputError(
            f"the sheet has over {MOST_CELLS:,} cells. Save only the columns you need."
        )
    rows = [
        ["" if cell is None else cell for cell in row] + [""] * (width - len(row)) for row in rows
    ]
    place = find_header(rows[:HEADER_WITHIN], expected)
    merged = _fill_merged(rows, markup, place)
    cells = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), dtype=object)
    frame = under_header(cells, place, rows[place], expected)
    frame.attrs["notes"] += [
        f"merged cells, such as {area}, give their value to every cell they cover."
        for area in merged[:1]
    ]
    frame.attrs["warnings"] += [
        f"only the sheet {name!r} was read, but {other!r} has some of the same columns. Join "
        "them, or confirm the choice with `sheet`."
        for other in unread[:1]
    ]
    return frame


def _open(data: bytes, *, values: bool) -> Any:
    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=values, keep_links=False
    )


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs record a size that is smaller than the sheet's.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _value(cell: Any) -> Any:
    """None where nothing is stored. An error is its text, as it would be in a CSV file."""
    value = cell.value
    if value is None and cell.data_type == "str":
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    # A sheet keeps 15 digits. As a float, a longer identifier is seen to be rounded.
    if abs(value) >= 1e15:
        return float(value) if value % 10 == 0 else value
    return int(value) if value % 1 == 0 else value


def _mark_formulas_without_value(rows: list[list[Any]], data: bytes, name: str) -> None:
    """A program that writes formulas, but cannot compute them, stores nothing for them, or 0."""
    with closing(_open(data, values=False)) as book:
        formulas = {
            (down, across): str(getattr(cell.value, "text", cell.value))
            for down, row in enumerate(_rows(book[name]))
            for across, cell in enumerate(row)
            if cell.data_type == "f"
        }
    settings = zipfile.ZipFile(io.BytesIO(data)).read("xl/workbook.xml")
    stand_ins = _NOT_CALCULATED.search(settings) and all(
        rows[down][across] in (0, None) for down, across in formulas
    )
    for (down, across), formula in formulas.items():
        if stand_ins or rows[down][across] is None:
            rows[down][across] = f"={formula.removeprefix('=')} (no stored value)"


def _fill_merged(rows: list[list[Any]], markup: bytes, header: int) -> list[str]:
    """Only the first of some merged cells stores their value."""
    areas = []
    for area in map(bytes.decode, _MERGED.findall(markup)):
        left, top, right, bottom = range_boundaries(area)
        if header + 1 < top <= len(rows) and left <= len(rows[0]):
            areas.append(area)
            value = rows[top - 1][left - 1]
            for row in rows[top - 1 : bottom]:
                row[left - 1 : right] = [value] * len(row[left - 1 : right])
    return areas


def _choose_sheet(book: Any, expected: Collection[str], sheet: str | None) -> tuple[str, list[str]]:
    """The sheet to read, and the others that may hold part of the data."""
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        if found := [name for name in names if key(name) == key(sheet)]:
            return (sheet if sheet in found else found[0]), []
        raise InputError(f"it has no sheet {sheet!r}. {suggest(sheet, names)}")

    def score(name: str) -> int:
        head = ([cell.value for cell in row] for row in islice(_rows(book[name]), HEADER_WITHIN))
        filled = (row for row in head if any(cell is not None for cell in row))
        return max((header_score(row, expected)[0] for row in filled), default=-1)

    scores = {name: score(name) for name in names}
    most = max(scores.values())
    best = [name for name in names if scores[name] == most]
    if len(best) > 1 and most >= 0:
        raise InputError(f"the data could be in any of the sheets {best}. Name one with `sheet`.")
    return best[0], [name for name in names if max(most / 2, 1) < scores[name] < most]
