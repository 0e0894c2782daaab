"""The order in time of years, quarters, months, dates and numbered waves."""

import re
from collections import Counter
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sdsim.arrays import Ints
from sdsim.data.columns import Column, is_missing
from sdsim.data.names import key
from sdsim.errors import InputError

MOST_PERIODS = 20_000

Time = tuple[Any, ...]
"""A kind of period, then numbers that sort periods of that kind."""

_PART = r"(?P<kind>[qmhwst])"
_PARTS_OF_YEARS = [
    re.compile(rf"(?P<year>\d{{4}})[ ,:/_.-]*{_PART} ?(?P<part>\d\d?)"),
    re.compile(rf"{_PART}(?P<part>\d\d?)[ ,:/_.'-]+(?P<year>\d{{4}}|\d\d)"),
    re.compile(r"(?P<year>\d\d)(?P<kind>[qh])(?P<part>\d)"),
    re.compile(r"(?P<part>\d)(?P<kind>[qh])[ /'-]*(?P<year>\d{4}|\d\d)"),
]
_SPAN_OF_YEARS = re.compile(r"(\d{4})[/–-](?:\d\d|\d{4})")
_NUMBERED = re.compile(r"([^\d+-]*?)[ _]?([+-]?\d+(?:[.,]\d+)?)")
# 12.2019, 122019 and 31122019 pass for numbers. As one, 01.2020 loses its zeros: 1.202.
_YEAR_LAST = [
    re.compile(r"(0?[1-9]|1[0-2])\.((?:19|20)\d\d?|2)"),
    re.compile(r"(0?[1-9]|1[0-2])((?:19|20)\d\d)"),
    re.compile(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)"),
]
_CLOCK = re.compile(r"[ t]0?0:00(:00(\.0+)?)?(z|\+00:00)?$| 12:00(:00)? am$")
_DATES = ["%Y %m %d", "%Y %m", "%m %Y"] + [
    form.replace("%b", month)
    for form in ("%b %Y", "%Y %b", "%Y%b", "%b %y", "%d %b %Y", "%b %d %Y", "%d%b%Y", "%d %b %y")
    for month in ("%b", "%B")
]
_BY_DAY_FIRST = {True: ["%d %m %Y", "%d %m %y"], False: ["%m %d %Y", "%m %d %y"]}


def read_periods(column: Column, day_first: bool | None) -> Ints:
    """Codes 0, 1, ... that rise with time; -1 where the period is missing."""
    if len(column.values) > MOST_PERIODS:
        raise InputError(
            f"{column.place} has {len(column.values):,} distinct values, past the limit of "
            f"{MOST_PERIODS:,} periods. Name the column of years, quarters, months or days."
        )
    column.refuse_spreadsheet_errors()
    _refuse_one_date_for_two_codes(column)
    texts = _spelled_out([None if is_missing(t) else t.casefold() for t in column.label_texts])
    _refuse_years_without_century(column, texts)
    readings = [_times(texts, order) for order in (True, False) if day_first in (order, None)]
    complete = [_ranks(times) for times in readings if not any(_faults(texts, times))]
    if not complete:
        if (stated := _stated_order(column)) is not None:
            return stated
        faults = min((_faults(texts, times) for times in readings), key=sum)
        raise column.fault(
            np.array(faults)[column.codes],
            "cannot be placed in time among the other periods. Write them all in one way, such "
            "as 2023, 2023Q1, 2023-01 or 2023-01-31.",
        )
    if (differ := complete[0] != complete[-1]).any():
        raise column.fault(
            differ[column.codes],
            "could have the day or the month first, and the order of the periods depends on it. "
            "Set `day_first`.",
        )
    return complete[0][column.codes]


def _refuse_one_date_for_two_codes(column: Column) -> None:
    """Labels such as "Spring" leave the order to the codes. Dates claim to give it themselves."""
    if not column.ambiguous:
        return
    labels = column.label_texts
    counts = Counter(map(key, labels))
    twice = [
        value in column.ambiguous and counts[key(label)] > 1 and _time(label.casefold(), True)
        for value, label in zip(column.values, labels, strict=True)
    ]
    if any(twice):
        raise column.fault(
            np.array(list(map(bool, twice)))[column.codes],
            "has the same label as another code, so they may be one period or two. Give them one "
            "code, or two labels.",
        )


def _spelled_out(texts: list[str | None]) -> list[str | None]:
    """Dates that look like numbers, with spaces between their parts."""
    for pattern in _YEAR_LAST:
        found = [pattern.fullmatch(key(text or "")) for text in texts]
        if found.count(None) == texts.count(None):
            return [
                " ".join([*parts.groups()[:-1], parts.groups()[-1].ljust(4, "0")])
                if parts
                else None
                for parts in found
            ]
    return texts


def _refuse_years_without_century(column: Column, texts: list[str | None]) -> None:
    if not all(re.fullmatch(r"\d\d?", key(text)) for text in texts if text):
        return
    numbers = np.array([int(key(text)) if text else np.nan for text in texts])
    if (numbers >= 90).any() and (numbers < 30).any() and not (abs(numbers - 45) < 15).any():
        raise column.fault(
            (numbers < 30)[column.codes],
            f"could come before {np.nanmax(numbers):g} or, as a year, after it. Write years with "
            "four digits, or number the periods 1, 2, 3 and so on.",
        )


def _times(texts: list[str | None], day_first: bool) -> list[Time | None]:
    present = [text for text in texts if text]
    # 2022.1 beside 2022.10 are months, though they are one number.
    if all(re.fullmatch(r"\d{4}\.(1[0-2]|[1-9])", text) for text in present):
        return [("month", *map(int, text.split("."))) if text else None for text in texts]
    times = [_time(text, day_first) if text else None for text in texts]
    # 2011/12 is a month only if 2012/13 is.
    if times.count(None) > texts.count(None) and all(map(_SPAN_OF_YEARS.fullmatch, present)):
        years = [int(text[:4]) if text else None for text in texts]
        if len(set(years)) == len(set(texts)):
            return [None if year is None else ("year", year) for year in years]
    return times


def _time(text: str, day_first: bool) -> Time | None:
    for pattern in _PARTS_OF_YEARS:
        if found := pattern.fullmatch(text):
            year = datetime.strptime(found["year"], "%y" if len(found["year"]) == 2 else "%Y").year
            return f"part {found['kind']}", year, int(found["part"])
    words = re.sub(r"[ ,./-]+", " ", _CLOCK.sub("", re.sub(r"\bsept\b", "sep", text)))
    if not re.fullmatch(r"[+-]?\d+([.,]\d+)?", text):
        for form in _BY_DAY_FIRST[day_first] + _DATES:
            with suppress(ValueError):
                return "date", datetime.strptime(words, form)
        if ":" in text:
            with suppress(ValueError):
                return "date", datetime.fromisoformat(text.upper()).replace(tzinfo=None)
    if found := _NUMBERED.fullmatch(re.sub(r"(?<=[a-z])-", " ", text)):
        return f"numbered {key(found[1])}", float(found[2].replace(",", "."))
    return None


def _faults(texts: list[str | None], times: list[Time | None]) -> list[bool]:
    """The values that were not understood, or are of another kind than the first."""
    kind = next((time[0] for time in times if time), None)
    return [
        text is not None and (time is None or time[0] != kind)
        for text, time in zip(texts, times, strict=True)
    ]


def _ranks(times: list[Time | None]) -> Ints:
    rank = {time: at for at, time in enumerate(sorted({time for time in times if time}))}
    return np.array([rank[time] if time else -1 for time in times], dtype=int)


def _stated_order(column: Column) -> Ints | None:
    """Names such as "before" and "after" have an order as categories or labelled codes."""
    dtype = column.cells.dtype
    if column.labels or (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return pd.factorize(column.cells, sort=True)[0]
    return None
