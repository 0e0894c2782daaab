"""Which format a file has, told from its contents, and the guards that hold for every format."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from sdsim.data.readers.base import Cells, check_encoding, numbered
from sdsim.data.readers.delimited import read_delimited
from sdsim.data.readers.r import read_r
from sdsim.data.readers.statistical import read_sas, read_spss, read_stata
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
_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_SAS = b"\xc2\xea\x81\x60\xb3\x14\x11\xcf\xbd\x92\x08\x00\x09\xc7\x31\x8c"
# How each format's files begin.
_FORMATS = {
    "zip": rb"PK\x03\x04",
    "parquet": rb"PAR1",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]@\(#\)",
    "por": rb".{40}ASCII SPSS PORT FILE.{300,500}SPSSPORT",
    "sas7bdat": rb"\x00{12}" + re.escape(_SAS),
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "rdata": rb"RD[ABX][23]\r?\n",
    "rds": rb"X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|A\r?\n[23]\r?\n\d{6}\r?\n",
}
# What shows, after the first bytes, that another file follows.
_SEAMS = {
    "parquet": rb"PAR1PAR1",
    "dta": rb"</stata_dta><stata_dta>",
    "sav": rb"\$FL[23]@\(#\)",
    "por": rb"ASCII SPSS PORT FILE",
    "sas7bdat": re.escape(_SAS),
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "rdata": rb"\x00{3}\xfeRDX[23]\nX\n",
    "rds": rb"\x00{3}\xfeX\n\x00{3}[\x02\x03]\x00",
}
_AS_TABLE = "Export the table as CSV or Parquet."
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV.",
    rb".{8}ENCRYPTED": "an SPSS file with a password. Save it without one.",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalogue of formats. Name the .sas7bdat file beside it.",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Import it in SAS, and save it as .sas7bdat or CSV.",
    rb"New MicroTSP Workfile|EViews File": "an EViews workfile. Save it as CSV or Stata (.dta).",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_AS_TABLE}",
    rb"ARROW1\x00|FEA1\x00": f"a Feather file. {_AS_TABLE}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or netCDF file. {_AS_TABLE}",
    rb"SQLite format 3\x00": f"an SQLite database. {_AS_TABLE}",
    rb".{8}DUCK.\x00": f"a DuckDB database. {_AS_TABLE}",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": "an Access database. Export the table as .xlsx or CSV.",
    rb"\x93NUMPY": f"a NumPy array. {_AS_TABLE}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which can run code when it is opened. {_AS_TABLE}",
    rb"%PDF-": "a PDF document. Get the table from its source, as CSV or .xlsx.",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it.",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "an archive. Unpack it, and name the table's file.",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': f"JSON. {_AS_TABLE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html[ >]|table[ >])": (
        "a web page or XML. Open it in a spreadsheet program, and save it as .xlsx or CSV."
    ),
}
_ARCHIVES_NOT_READ = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb). Save it as .xlsx or CSV.",
    "content.xml": "an OpenDocument file (.ods). Save it as .xlsx or CSV.",
    "Index/Document.iwa": "an Apple Numbers file. Export it as .xlsx or CSV.",
    "word/document.xml": "a Word document. Copy the table to a sheet, and save it as .xlsx or CSV.",
}


def read_table(
    path: str | Path,
    *,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Cells:
    """The cells of a file in any format that sdsim reads.

    The `expected` column names help to find the header under a title, and the right sheet.
    """
    path = Path(path).expanduser()
    try:
        if encoding:
            check_encoding(encoding)
        data = _contents(path)
        match form := _format(data, path):
            case "zip":
                return _read_archive(data, expected, sheet)
            case "parquet":
                return _read_parquet(data)
            case "dta":
                return read_stata(data, encoding)
            case "sav" | "por":
                return read_spss(data, encoding, portable=form == "por")
            case "sas7bdat" | "xpt":
                return read_sas(data, encoding, path, transport=form == "xpt")
            case "rdata" | "rds":
                return read_r(data, expected, encoding, sheet, workspace=form == "rdata")
        return read_delimited(data, expected, encoding)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except MemoryError:
        raise InputError(
            f"Cannot read {path}: there is not enough memory. Save only the columns you need."
        ) from None
    except (ImportError, AttributeError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"Cannot read {path}: the library that reads this format failed "
            f"({type(error).__name__}: {error}). If the file opens in its own program, save it as "
            "CSV or reinstall sdsim."
        ) from error
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        cause = f" ({error})" if str(error) else ""
        raise InputError(
            f"Cannot read {path}: it is damaged or cut off{cause}. Save or copy it again."
        ) from error


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Panels are often indexed by region and period."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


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
    # R compresses its own files, which may then be compressed again.
    for _ in range(2):
        for start, unpack in _COMPRESSIONS.items():
            if re.match(start, data):
                data = _up_to_limit(unpack(io.BytesIO(data)))
                break
    return data


def _up_to_limit(file: io.BufferedIOBase) -> bytes:
    contents = io.BytesIO()
    while block := file.read(_BLOCK):
        contents.write(block)
        if contents.tell() > MOST_BYTES:
            raise InputError(_TOO_LARGE)
    return contents.getvalue()


def _format(data: bytes, path: Path) -> str:
    head = data[:1000]
    for form, start in _FORMATS.items():
        if found := re.match(start, head, re.DOTALL):
            seam = _SEAMS.get(form)
            if form == "dta" and not head.startswith(b"<"):
                # The same format and columns again, past the file's label and date.
                seam = re.escape(head[:6]) + rb".{103}" + re.escape(head[109:149])
            if seam and re.compile(seam, re.DOTALL).search(data, found.end()):
                raise InputError(_JOINED)
            return form
    for start, what in _NOT_READ.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(f"it is {what}")
    # The oldest Stata files have no mark of their own.
    return "dta" if ".dta" in map(str.lower, path.suffixes[-2:]) else "text"


def _read_parquet(data: bytes) -> Cells:
    from pyarrow import parquet

    # As floats, which is pandas's way with gaps, long identifiers would lose their last digits.
    frame = parquet.read_table(io.BytesIO(data)).to_pandas(integer_object_nulls=True)
    return Cells(numbered(with_index_as_columns(frame)))


def _read_archive(data: bytes, expected: Collection[str], sheet: str | None) -> Cells:
    from sdsim.data.readers.workbook import read_workbook

    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    names = {member.filename for member in members}
    if "xl/workbook.xml" not in names:
        known = (what for name, what in _ARCHIVES_NOT_READ.items() if name in names)
        other = "an archive but no Excel workbook. Unpack it, or save it as .xlsx."
        raise InputError(f"it is {next(known, other)}")
    if min(member.header_offset for member in members):
        raise InputError(_JOINED)
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise InputError(_TOO_LARGE)
    return read_workbook(data, expected, sheet)
