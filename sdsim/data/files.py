"""One reader for CSV, TSV, Stata, Parquet and Excel files, gzipped or not."""

import gzip
import io
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from sdsim.data.delimited import HEADER_WITHIN, read_delimited
from sdsim.data.names import find_header, header_score, key
from sdsim.errors import InputError, suggest

MOST_BYTES = 2**30

_BLOCK = 2**24
_TOO_LARGE = (
    f"it holds more than {MOST_BYTES // 2**30} GiB. Save only the regions and columns you need, "
    "or pass a DataFrame from Python."
)


def read_table(
    path: str | Path,
    *,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The cells of a file, not yet interpreted, indexed by the rows' numbers in it.

    The format is told from the contents. The `expected` column names help to find the header
    under a title. `attrs` may hold a text file's `separator` and `encoding_guessed`, or Stata's
    value `labels` by column.
    """
    path = Path(path).expanduser()
    try:
        data = _contents(path)
        if data.startswith(b"PK\x03\x04"):
            return _read_workbook(data, expected, sheet)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if data.startswith(b"PAR1"):
            return _numbered(with_index_as_columns(pd.read_parquet(io.BytesIO(data))))
        if data.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes[-2:]):
            return _read_stata(data)
        return read_delimited(data, expected, encoding)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise InputError(
            f"Cannot read {path}: it is damaged or cut off ({error}). Save or copy it again."
        ) from error


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Panels are often indexed by region and period."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _contents(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("it is a folder. Name a file in it.")
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(_TOO_LARGE)
        with path.open("rb") as file:
            data = _up_to_limit(file)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from None
    if data.startswith(b"\x1f\x8b"):
        return _up_to_limit(gzip.GzipFile(fileobj=io.BytesIO(data)))
    return data


def _up_to_limit(file: io.BufferedIOBase) -> bytes:
    contents = io.BytesIO()
    while block := file.read(_BLOCK):
        contents.write(block)
        if contents.tell() > MOST_BYTES:
            raise InputError(_TOO_LARGE)
    return contents.getvalue()


def _read_stata(data: bytes) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        frame = _numbered(reader.read())
        sets = reader.value_labels()
        # pandas has no public map from a column to the name of its set of labels.
        names = dict(zip(frame.columns, reader._lbllist, strict=True))
    frame.attrs = {"labels": {column: sets[name] for column, name in names.items() if name in sets}}
    return frame


def _read_workbook(data: bytes, expected: Collection[str], sheet: str | None) -> pd.DataFrame:
    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise InputError("it is an archive but no Excel workbook. Unpack it, or save it as .xlsx.")
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise InputError(_TOO_LARGE)
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
            cells = _sheet(book, _choose_sheet(book, expected, sheet))
    if cells.empty:
        raise InputError("the sheet is empty.")
    place = find_header(cells.head(HEADER_WITHIN).to_numpy().tolist(), expected)
    return _numbered(cells).iloc[place + 1 :].set_axis(list(cells.iloc[place]), axis="columns")


def _sheet(book: pd.ExcelFile, name: str, rows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)


def _choose_sheet(book: pd.ExcelFile, expected: Collection[str], sheet: str | None) -> str:
    names = book.sheet_names
    if sheet is not None:
        if found := [name for name in names if key(name) == key(sheet)]:
            return found[0]
        raise InputError(f"it has no sheet {sheet!r}. {suggest(sheet, names)}")
    heads = {name: _sheet(book, name, HEADER_WITHIN).to_numpy() for name in names}
    scores = {
        name: max((header_score(row, expected)[0] for row in head), default=-1)
        for name, head in heads.items()
    }
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] >= 0:
        raise InputError(f"the data could be in any of the sheets {best}. Name one with `sheet`.")
    return best[0]
