"""The rows of a table that meet a user's condition."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sdsim.arrays import Bools
from sdsim.data import records
from sdsim.data.columns import Table
from sdsim.data.layout import Columns
from sdsim.errors import InputError, suggest

_QUOTED_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d]\w*+)(?!\s*\()""")
_WORDS = ("and", "or", "not", "in", "True", "False")


def meets(table: Table, condition: str, columns: Columns) -> Bools:
    """The rows for which a pandas expression holds. A column is numbers if it can be."""
    reader = records.number_reader(table, columns)
    values: dict[str, Any] = {}
    for quoted, bare in _QUOTED_OR_NAME.findall(condition):
        if not (name := quoted or bare) or name in _WORDS:
            continue
        if name not in table:
            known = map(str, table.frame.columns)
            raise InputError(f"`where` uses {name!r}, which is no column. {suggest(name, known)}")
        column = table[name]
        texts = [text.removesuffix(" 00:00:00") for text in column.texts]
        values[name] = np.array(texts, dtype=object)[column.codes]
        if not _meets_text(name, condition):
            with suppress(InputError):
                values[name] = reader.read(column)
    try:
        met = np.asarray(pd.DataFrame(values).eval(condition, engine="python"))
    except Exception as error:
        raise InputError(
            f"`where` cannot be read: {error}. Write a condition such as 'age < 25 and male == 1'."
        ) from None
    if met.dtype != bool or met.shape != (len(table),):
        raise InputError(
            f"`where` must be true or false in each row, as 'age < 25' is, not {condition!r}."
        )
    return met


def _meets_text(name: str, condition: str) -> bool:
    """Whether the column is compared with something in quotes, as 'yes', '01' or a date is."""
    column, operator = rf"`?\b{re.escape(name)}\b`?", r"\s*(?:[=!<>]=?|(?:not\s+)?in\b)\s*"
    return bool(
        re.search(rf"""{column}{operator}[\[(]?\s*['"]|['"]{operator}{column}""", condition)
    )
