"""CSV and its kin, in any encoding, with any separator and line end."""

import codecs
import csv
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pandas as pd

from sdsim.arrays import Ints
from sdsim.data.names import and_more, header_score
from sdsim.data.readers.base import Cells, check_size
from sdsim.data.readers.headers import HEADER_WITHIN, find_header, is_like_data, under_header
from sdsim.errors import InputError

_MOST_PADDING = 4
_WIDEST_VALUE = 8
_SEPARATORS = ",\t;| "
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_delimited(data: bytes, expected: Collection[str], encoding: str | None) -> Cells:
    """Every cell as text, indexed by its row's number in the file."""
    text, guessed = _decode(data, encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    padding = len(text) - len(text := text.rstrip("\x1a\0"))
    if "\0" in text:
        row = 1 + text.count("\n", 0, text.index("\0"))
        raise InputError(
            f"it is not text, or is damaged: row {row} has a NUL byte. Save it as CSV, or as a "
            "Stata, SPSS, SAS, R, Parquet or Excel (.xlsx) file."
        )
    if not text.strip():
        raise InputError("it is empty.")
    lines = text.split("\n")
    heads = {separator: _head(lines, separator) for separator in _SEPARATORS}
    places = {separator: find_header(head, expected) for separator, head in heads.items()}

    def score(separator: str) -> tuple[int, int]:
        found, words = header_score(heads[separator][places[separator]], expected)
        # Any title splits into many words at its spaces.
        return found, 0 if separator == " " else words

    separator = max(_SEPARATORS, key=score)
    if expected and not score(separator)[0]:
        _refuse_fixed_width(lines)
    place = places[separator]
    header = heads[separator][place]
    width = 1 + max(line.count(separator) for line in lines)
    check_size(len(lines), width)
    cells = _cells(text, separator, max(width, len(header)))
    sizes = _row_sizes(lines, separator, len(header))[: len(cells)]
    del lines
    for _, extra in cells.iloc[place + 1 :, len(header) :].items():
        if len(filled := extra[extra.str.strip() != ""]):
            raise InputError(
                f"row {filled.index[0]} has more cells than the header's {len(header)}, with "
                f"{filled.iloc[0]!r} left over. Put quotes round values that contain {separator!r}."
            )
    table = under_header(cells, place, header, expected)
    named = max((at for at, name in enumerate(header, 1) if name.strip()), default=0)
    short = (row for row in np.flatnonzero(sizes < named) + 1 if row > place + 1)
    if found := [row for row in short if is_like_data(cells.loc[row], named - 1)]:
        table.warnings.append(
            f"row {found[0]}{and_more(len(found))} has {sizes[found[0] - 1]} cells where the "
            f"header has {named}, and its last ones were taken as empty. If an earlier one is "
            "missing, its values are in the wrong columns. Give every row all its cells."
        )
    if padding > _MOST_PADDING:
        table.warnings.append(
            f"it ends in {padding:,} NUL bytes after row {len(sizes)}, as a file does when saving "
            "it was interrupted. Check that no rows are missing."
        )
    table.encoding_guessed, table.separator = guessed, separator
    return table


def _refuse_fixed_width(lines: list[str]) -> None:
    """Such an extract has no header, and its lines are runs of digits of one length."""
    filled = [line for line in lines[:HEADER_WITHIN] if line.strip()]
    if len(filled) > 2 and all(
        len(line) == len(filled[0]) > _WIDEST_VALUE
        and not set(line) & set(",\t;|")
        and 2 * sum(map(str.isalpha, line)) < len(line)
        for line in filled
    ):
        raise InputError(
            "it looks like a fixed-width extract, whose columns only its codebook names. Load it "
            "with the program that came with it, and save it as Stata (.dta) or CSV."
        )


def _row_sizes(lines: list[str], separator: str, width: int) -> Ints:
    """The number of cells in each row. A row whose quotes swallow other rows is refused."""
    if separator != " " and not any('"' in line for line in lines):
        return np.array([line.count(separator) + 1 for line in lines])
    sizes, start = [], 0
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with _cells_of_any_length():
        for row in reader:
            if reader.line_num > start + 1:
                pieces = [line.split(separator) for line in lines[start : reader.line_num]]
                if sum(len(own) >= width and is_like_data(own, width) for own in pieces) > 1:
                    raise InputError(
                        f"a quotation mark in line {start + 1} is not closed before line "
                        f"{reader.line_num}, which would make one row of them all: "
                        f"{lines[start][:80]!r}. Remove it, or close it."
                    )
            sizes.append(len(row))
            start = reader.line_num
    return np.array(sizes)


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _head(lines: list[str], separator: str) -> list[list[str]]:
    first = (line + "\n" for line in islice(lines, HEADER_WITHIN))
    with _cells_of_any_length():
        return list(csv.reader(first, delimiter=separator, skipinitialspace=True))


def _cells(text: str, separator: str, width: int) -> pd.DataFrame:
    # A first line of full width keeps the parser from judging the width by a title, and makes
    # each row's index its number in the file.
    ruler = separator.join(map(str, range(width)))
    try:
        return pd.read_csv(
            io.BytesIO(f"{ruler}\n{text}".encode()),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{cause}. Look there for a quotation mark that is not closed.") from None


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(data)
    try:
        if chosen:
            return data.decode(chosen), False
        try:
            return data.decode("utf-8"), False
        except UnicodeDecodeError:
            # Code pages agree on digits, so a wrong one can garble a name but not a number.
            return data.decode("cp1252"), True
    except UnicodeDecodeError as error:
        row = 1 + data.count(b"\n", 0, error.start)
        raise InputError(
            f"row {row} is not {chosen or 'UTF-8 or Windows-1252'} text. Name the file's code page "
            "with `encoding` (such as cp1250 or shift_jis), or save it as UTF-8."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:400]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return name
    return None
