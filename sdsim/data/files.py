"""One reader for CSV, TSV, Stata, Parquet and Excel files, gzipped or not."""

import gzip
import io
import zipfile
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from sdsim.data.delimited import read_delimited
from sdsim.errors import InputError

MOST_BYTES = 2**30

_BLOCK = 2**24
_TOO_LARGE = (
    f"it holds more than {MOST_BYTES // 2**30} GiB. Save only the regions and columns you need, "
    "or pass a DataFrame from Python."
)
_JOINED = (
    "it is several files joined end to end, which only text allows. Join their rows in one table."
)
_ENDS = {b"PAR1": b"PAR1", b"<stata_dta>": b"</stata_dta>"}


def read_table(
    path: str | Path,
    *,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The cells of a file, not yet interpreted, indexed by the rows' numbers in it.

    The format is told from the contents. The `expected` column names help to find the header
    under a title. `attrs` may hold a text file's `separator` and `encoding_guessed`, Stata's value
    `labels` by column, and `notes` and `warnings` on the reading.
    """
    path = Path(path).expanduser()
    try:
        data = _contents(path)
        if data.startswith(b"PK\x03\x04"):
            return _read_archive(data, expected, sheet)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if any(data.startswith(start) and end + start in data for start, end in _ENDS.items()):
            raise InputError(_JOINED)
        if data.startswith(b"PAR1"):
            return _read_parquet(data)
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


def _read_parquet(data: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    # As floats, which is pandas's way with gaps, long identifiers would lose their last digits.
    frame = parquet.read_table(io.BytesIO(data)).to_pandas(integer_object_nulls=True)
    frame.attrs = {}
    return _numbered(with_index_as_columns(frame))


def _read_archive(data: bytes, expected: Collection[str], sheet: str | None) -> pd.DataFrame:
    from sdsim.data.workbook import read_workbook

    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise InputError("it is an archive but no Excel workbook. Unpack it, or save it as .xlsx.")
    if min(member.header_offset for member in members):
        raise InputError(_JOINED)
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise InputError(_TOO_LARGE)
    return read_workbook(data, expected, sheet)
