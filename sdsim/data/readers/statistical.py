"""Stata, SPSS and SAS files, with their value labels. Declared missing values become empty."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from sdsim.data.readers.base import Cells, check_size, numbered
from sdsim.errors import InputError

# Text read in this encoding has one character for each byte, so it can be decoded again.
_BYTES = "ISO-8859-1"
_TRANSPORT_RECORD = 80


def read_stata(data: bytes, encoding: str | None) -> Cells:
    """pandas reads the values, and pyreadstat the labels, which pandas gives by set only."""
    import pyreadstat

    # The labels come last, and neither library would miss them.
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data:
        raise InputError("it is damaged or cut off before its end. Save or copy it again.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = numbered(pd.read_stata(io.BytesIO(data), convert_categoricals=False))
        codes = frame.select_dtypes("datetime")
        if dated := list(codes.columns):
            codes = pd.read_stata(
                io.BytesIO(data), columns=dated, convert_categoricals=False, convert_dates=False
            )
    # Before format 118, pandas reads bytes as Latin-1. After it, only those that are not UTF-8.
    is_unicode = bool(re.match(rb"<stata_dta><header><release>(11[89]|12\d)", data))
    has_bytes = not is_unicode or any(each.category is UnicodeWarning for each in caught)
    about = pyreadstat.read_dta(io.BytesIO(data), metadataonly=True, encoding=_BYTES)[1]
    labels = {
        column: about.variable_value_labels[name]
        for column, name in zip(frame.columns, about.column_names, strict=True)
        if name in about.variable_value_labels
    }
    cells = Cells(frame, labels=labels, date_codes=dict(numbered(codes).items()))
    return _decoded(cells, encoding, only_labels=not has_bytes, prefer_unicode=is_unicode)


def read_spss(data: bytes, encoding: str | None, *, portable: bool) -> Cells:
    import pyreadstat

    if portable:
        frame, about = pyreadstat.read_por(io.BytesIO(data))
        check_size(*frame.shape)
        return Cells(numbered(frame), float_codes=True, labels=about.variable_value_labels)
    return _read_declared(pyreadstat.read_sav, data, encoding)


def read_sas(data: bytes, encoding: str | None, path: Path, *, transport: bool) -> Cells:
    import pyreadstat

    if not transport:
        catalogues = (path.with_name(f"{name}.sas7bcat") for name in (_stem(path), "formats"))
        catalogue = next(filter(Path.is_file, catalogues), None)
        return _read_declared(pyreadstat.read_sas7bdat, data, encoding, catalogue)
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("it is a SAS transport file of several data sets. Export only one.")
    # The format does not count its rows, so this is the only sign of a cut.
    if len(data) % _TRANSPORT_RECORD:
        raise InputError("it is damaged or cut off within a record. Save or copy it again.")
    return _decoded(_read(pyreadstat.read_xport, data, _BYTES), encoding)


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.sas7bdat.*", "", path.name)


def _read_declared(
    read: Callable[..., Any], data: bytes, encoding: str | None, catalogue: Path | None = None
) -> Cells:
    """In the encoding that the file declares, unless that fails or the user names another."""
    import pyreadstat

    if not encoding:
        with suppress(pyreadstat.ReadstatError, UnicodeDecodeError):
            return _read(read, data, None, catalogue)
    return _decoded(_read(read, data, _BYTES, catalogue), encoding)


def _read(
    read: Callable[..., Any], data: bytes, encoding: str | None, catalogue: Path | None = None
) -> Cells:
    about = read(io.BytesIO(data), metadataonly=True, encoding=encoding)[1]
    check_size(about.number_rows or 0, about.number_columns)
    frame, about = read(io.BytesIO(data), encoding=encoding)
    check_size(*frame.shape)
    cells = Cells(numbered(frame), float_codes=True, labels=about.variable_value_labels)
    if catalogue:
        formats = _sas_formats(catalogue, encoding)
        # A column's format ends in its width, as in EDUC8., which is no part of the name.
        used = ((c, name.rstrip(".0123456789")) for c, name in about.variable_to_label.items())
        cells.labels = {column: formats[name] for column, name in used if name in formats}
        if cells.labels:
            cells.notes.append(f"its value labels come from {catalogue.name}.")
    return cells


def _sas_formats(catalogue: Path, encoding: str | None) -> dict[str, dict[Any, str]]:
    import pyreadstat

    try:
        return pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
    except pyreadstat.ReadstatError as error:
        if encoding is None:
            raise
        raise InputError(
            f"the catalogue {catalogue.name} beside it cannot be read ({error}). Save it again, or "
            "move it away to use the codes without their labels."
        ) from None


def _decoded(
    cells: Cells, encoding: str | None, *, only_labels: bool = False, prefer_unicode: bool = False
) -> Cells:
    """The cells with their bytes decoded: as UTF-8 if they all are, or else in a code page."""
    frame, raw = cells.frame, set(_label_texts(cells))
    texts = [] if only_labels else [name for name in frame if frame[name].dtype.kind == "O"]
    if not only_labels:
        raw.update(frame.columns, *(frame[name].unique() for name in texts))
    raw = {text for text in raw if isinstance(text, str) and not text.isascii()}
    meant = {text: found for text in raw if (found := _as_unicode(text)) is not None}
    if len(meant) < len(raw):
        others = raw - meant.keys() if prefer_unicode or not encoding else raw
        meant |= {text: _in_code_page(text, encoding) for text in sorted(others)}
        cells = replace(cells, encoding_guessed=not encoding)
    if not meant:
        return cells

    def decode(value: Any) -> Any:
        return meant.get(value, value)

    names = {name: name if only_labels else decode(name) for name in frame}
    frame = frame.copy(deep=False)
    for name in texts:
        frame[name] = frame[name].map(decode)
    return replace(
        cells,
        frame=frame.rename(columns=names),
        labels={
            names[name]: {decode(code): decode(label) for code, label in own.items()}
            for name, own in cells.labels.items()
        },
        date_codes={names[name]: codes for name, codes in cells.date_codes.items()},
    )


def _label_texts(cells: Cells) -> Iterator[Any]:
    for labels in cells.labels.values():
        yield from (*labels, *labels.values())


def _as_unicode(text: str) -> str | None:
    try:
        return text.encode(_BYTES).decode("utf-8")
    except UnicodeEncodeError:  # It was decoded already.
        return text
    except UnicodeDecodeError:
        return None


def _in_code_page(text: str, encoding: str | None) -> str:
    try:
        return text.encode(_BYTES).decode(encoding or "cp1252")
    except UnicodeError:
        if not encoding:  # Windows-1252 leaves five bytes undefined.
            return text
        raise InputError(
            f"{text!r} in it is not {encoding} text. Name the file's code page with `encoding`, "
            "such as cp1250 or shift_jis."
        ) from None
