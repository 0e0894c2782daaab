"""A data frame in an R file: a workspace (.RData, .rda) or a single object (.rds)."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sdsim.data.names import header_score
from sdsim.data.readers.base import Cells, best_table, check_size, named_table, numbered
from sdsim.errors import InputError

Attributes = Mapping[str, Any]


def read_r(
    data: bytes,
    expected: Collection[str],
    encoding: str | None,
    sheet: str | None,
    *,
    workspace: bool,
) -> Cells:
    from rdata.parser import parse_data

    with warnings.catch_warnings():
        # rdata warns of each class that it has no constructor for, such as a tibble's.
        warnings.simplefilter("ignore")
        parsed = parse_data(data)
        objects = dict(_entries(parsed.object)) if workspace else {"": parsed.object}
        frames = {name: each for name, each in objects.items() if _is_frame(each)}
        if not frames:
            raise InputError("it holds no data frame. Save one, as in saveRDS(as.data.frame(x)).")
        if workspace and sheet is not None:
            name, doubts = named_table(frames, sheet, "data frame"), list[str]()
        else:
            scores = {
                name: header_score(_attribute(each, "names"), expected)[0]
                for name, each in frames.items()
            }
            name, doubts = best_table(scores, "data frame")
        cells = _converted(frames[name], encoding, parsed.extra.encoding)
    cells.warnings += doubts
    if len(frames) > 1:
        cells.notes.append(f"the data frame {name!r} was read.")
    return cells


def _entries(pairs: Any) -> Iterator[tuple[str, Any]]:
    """The names and objects in one of R's linked lists."""
    from rdata.conversion import convert
    from rdata.parser import RObjectType

    while pairs is not None and pairs.info.type is RObjectType.LIST:
        yield convert(pairs.tag, default_encoding="utf-8"), pairs.value[0]
        pairs = pairs.value[1]


def _attribute(parsed: Any, name: str) -> list[str]:
    from rdata.conversion import convert

    found = dict(_entries(parsed.attributes)).get(name)
    return [] if found is None else convert(found, default_encoding="latin-1").tolist()


def _is_frame(parsed: Any) -> bool:
    return "data.frame" in _attribute(parsed, "class")


def _converted(frame: Any, encoding: str | None, declared: str | None) -> Cells:
    """Each string may be marked with its encoding. These choices are for the others."""
    if not encoding:
        with suppress(UserWarning, UnicodeError, LookupError):
            return _cells(frame, declared or "utf-8")
    try:
        cells = _cells(frame, encoding or "cp1252")
    except (UserWarning, UnicodeError):
        raise InputError(
            f"its text is not {encoding or 'UTF-8 or Windows-1252'}. Name the file's code page "
            "with `encoding`, such as cp1250 or shift_jis."
        ) from None
    cells.encoding_guessed = not encoding
    return cells


def _cells(frame: Any, encoding: str) -> Cells:
    from rdata.conversion import convert

    def converted(parsed: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message="Exception while decoding")
            return convert(parsed, _CLASSES, default_encoding=encoding)

    attributes = dict(_entries(frame.attributes))
    names = converted(attributes["names"]).tolist()
    row_names = converted(attributes["row.names"])
    # R stores the row names 1, 2, ..., n as NA and ±n.
    rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
    check_size(rows, len(names))
    columns, labels = [], {}
    for name, parsed in zip(names, frame.value, strict=True):
        columns.append(_one_value_a_row(converted(parsed), rows))
        # The package haven keeps value labels as the names of a vector of codes.
        codes = dict(_entries(parsed.attributes)).get("labels")
        if codes is not None and (texts := dict(_entries(codes.attributes)).get("names")):
            own = np.asarray(converted(codes)).tolist()
            labels[name] = dict(zip(own, converted(texts).tolist(), strict=True))
    table = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")
    return Cells(numbered(table), float_codes=True, labels=labels)


def _one_value_a_row(column: Any, rows: int) -> pd.Series:
    # `scale` makes a matrix of one column. Wider ones, and lists, are refused if they are used.
    if not isinstance(column, list | dict) and np.shape(column) in ((rows,), (rows, 1)):
        return column if isinstance(column, pd.Series) else _series(column)
    return pd.Series([[]] * rows)


def _series(values: Any) -> pd.Series:
    """NA becomes NaN, as it does from every other format."""
    if np.ma.isMaskedArray(values):
        return pd.Series(np.ma.filled(values.astype(float), np.nan).ravel())
    values = np.asarray(values).ravel()
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, which NumPy would warn of in arithmetic.
        values = np.where(np.isnan(values), np.nan, values)
    return pd.Series(values)


def _factor(values: Any, attributes: Attributes) -> pd.Series:
    levels = pd.Series(attributes["levels"], index=range(1, len(attributes["levels"]) + 1))
    kind = pd.CategoricalDtype(levels.dropna().unique(), "ordered" in attributes["class"])
    return _series(values).map(levels).astype(kind)


def _dates(values: Any, attributes: Attributes) -> pd.Series:
    numbers = _series(values).replace([np.inf, -np.inf], np.nan)
    if "Date" in attributes["class"]:
        return pd.to_datetime(numbers, unit="D")
    times = pd.to_datetime(numbers, unit="s", utc=True)
    with suppress(LookupError, ValueError):
        times = times.dt.tz_convert(str(attributes["tzone"][0]) or "UTC")
    return times.dt.tz_localize(None)


def _long_integers(values: Any, attributes: Attributes) -> pd.Series:
    """The package bit64 keeps their bits in doubles."""
    integers = np.asarray(values, dtype=float).view(np.int64)
    return pd.Series(integers, dtype=object).where(integers != np.iinfo(np.int64).min)


def _without_declared_missing(values: Any, attributes: Attributes) -> pd.Series:
    cells = _series(values)
    missing = cells.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= cells.between(*attributes["na_range"])
    return cells.mask(missing)


_CLASSES: dict[str | bytes, Any] = {
    "factor": _factor,
    "Date": _dates,
    "POSIXct": _dates,
    "integer64": _long_integers,
    "haven_labelled_spss": _without_declared_missing,
    "labelled_spss": _without_declared_missing,
}
