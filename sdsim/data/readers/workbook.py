"""A sheet of an Excel workbook, with its cells as a person sees them."""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import openpyxl
import pandas as pd
from openpyxl.utils import range_boundaries

from sdsim.data.names import header_score
from sdsim.data.readers.base import MOST_CELLS, Cells, best_table, named_table
from sdsim.data.readers.headers import HEADER_WITHIN, find_header, under_header
from sdsim.errors import InputError

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)")
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/spreadsheetml/main")
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=.(?:1|true)")


def read_workbook(data: bytes, expected: Collection[str], sheet: str | None) -> Cells:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if _STRICT.search(archive.read("xl/workbook.xml")):
        raise InputError(
            'it is a "Strict Open XML Spreadsheet". Save it as an "Excel Workbook" (.xlsx) or CSV.'
        )
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(data, values=True)) as book:
            name, doubts = _choose_sheet(book, expected, sheet)
            rows = [list(map(_value, row)) for row in _rows(book[name])]
        markup = _sheet_markup(archive, name)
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
    table = under_header(cells, place, rows[place], expected)
    table.notes += [
        f"merged cells, such as {area}, give their value to every cell they cover."
        for area in merged[:1]
    ]
    table.warnings += doubts
    return table


def _sheet_markup(archive: zipfile.ZipFile, name: str) -> bytes:
    """A sheet's XML. In read-only mode, openpyxl has no public way to its merged cells."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == name)
    link = next(value for field, value in sheet.items() if field.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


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
    """The sheet to read, and a warning if another may hold part of the data."""
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        return named_table(names, sheet, "sheet"), []

    def score(name: str) -> int:
        head = ([cell.value for cell in row] for row in islice(_rows(book[name]), HEADER_WITHIN))
        filled = (row for row in head if any(cell is not None for cell in row))
        return max((header_score(row, expected)[0] for row in filled), default=-1)

    return best_table({name: score(name) for name in names}, "sheet")
