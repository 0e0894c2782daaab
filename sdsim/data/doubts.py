"""Warnings of cells that can be read, but may not mean what they were read as."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.columns import Column, is_missing
from sdsim.data.missing_codes import looks_like_a_code, suspects
from sdsim.data.names import key, tidy

_NO_ANSWER = re.compile(
    r"\?+|(?:not? (?:reported|stated|answer(?:ed)?|response|known|available|applicable|in universe)"
    r"|niu|n\.i\.u\.|unknown|missing|refus(?:ed|al)|do(?:n.?t| not) know)\W*(?:\(.*\))?"
)
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,13})?[eE]\+?(?:1[1-9]|[2-9]\d)")
_MARKUP = re.compile(r"</?\w[^>]*>|&nbsp;|\x1b\[[\d;]*m")
_MOST_SHOWN = 5


def coded_numbers(
    column: Column, numbers: Floats, ordinary: Floats | None = None, *, policy: bool = False
) -> Iterator[str]:
    rows = np.isin(numbers, suspects(numbers, ordinary, policy=policy))
    if column.labels:
        rows |= _says_no_answer(column) & ~np.isnan(numbers)
    if rows.any():
        yield _code_warning(column, rows, "It was used as a number.")


def coded_periods(column: Column) -> Iterator[str]:
    numbers = _plain_numbers(column)
    never = np.array([text.startswith("9999") for text in column.texts])[column.codes]
    rows = np.isin(numbers, suspects(numbers)) | never | _says_no_answer(column)
    if rows.any():
        yield _code_warning(column, rows, "It was used as a period.")


def coded_names(column: Column, role: str) -> Iterator[str]:
    numbers = _plain_numbers(column)
    if (rows := np.isin(numbers, suspects(numbers)) | _says_no_answer(column)).any():
        yield _code_warning(column, rows, f"It was used as {role}.")


def doubtful_identifiers(column: Column) -> Iterator[str]:
    """Of units or clusters: whatever may join rows that do not belong together."""
    numbers = _plain_numbers(column)
    found = suspects(numbers)
    named = np.array([not is_missing(text) for text in column.texts])[column.codes]
    plain = np.unique(numbers[~np.isnan(numbers)])
    if (named & np.isnan(numbers)).any() and all(map(looks_like_a_code, plain)):
        found = plain
    # An identifier's size means nothing, so being far from the others is not enough.
    found = np.array([value for value in found if looks_like_a_code(value)])
    if (rows := np.isin(numbers, found) | _says_no_answer(column)).any():
        yield _code_warning(column, rows, "Rows that share it were taken as one group.")
    yield from merged_names(column)


def merged_names(column: Column) -> Iterator[str]:
    """Different names that became one, by rounding or because they are spelled alike."""
    exact_up_to = {"float32": 2**24, "object": 10**15}.get(str(column.cells.dtype).lower(), 2**53)
    rounded = np.array([_is_rounded(value, exact_up_to) for value in column.values], dtype=bool)
    if rounded.any():
        yield column.remark(
            rounded[column.codes],
            "has more digits than were stored, so different identifiers may have become one. "
            "Store the column as text, from its source.",
        )
    if clash := spellings_of_one_name(column):
        yield (
            f"{column.place}: {clash} If they are different, make them differ by more than letter "
            "case and leading zeros."
        )


def shared_labels(column: Column) -> Iterator[str]:
    """A note on codes that were kept apart, though they have one label."""
    if not column.ambiguous:
        return
    by_label = defaultdict(list)
    for label, text in zip(column.label_texts, column.texts, strict=True):
        by_label[key(label)].append(text)
    if groups := sorted(sorted(texts) for texts in by_label.values() if len(set(texts)) > 1):
        yield (
            f"{column.place}: codes with one label were kept apart, as in "
            f"{' and '.join(map(repr, groups[0][:_MOST_SHOWN]))}. If they mean the same, give them "
            "one code."
        )


def near_misses(column: Column, chosen: Bools) -> Iterator[str]:
    """Rows of "another region" whose name is a chosen one's, but for accents, marks or markup."""
    used = np.zeros(len(column.texts), dtype=bool)
    used[column.codes[chosen]] = True
    letters = [_letters(text) for text in column.texts]
    wanted = {own for own, is_used in zip(letters, used, strict=True) if is_used}
    alike = np.array([own in wanted and own.isalpha() for own in letters]) & ~used
    if alike.any():
        yield column.remark(
            alike[column.codes],
            "was left out as another region, but is spelled much like one of those chosen. If it "
            "is that region, spell it the same way.",
        )


def _letters(text: str) -> str:
    bare = unicodedata.normalize("NFKD", _MARKUP.sub("", text).casefold())
    return "".join(filter(str.isalnum, bare))


def spellings_of_one_name(column: Column) -> str | None:
    if column.cells.dtype.kind in "biuf" and not column.labels:
        return None
    spellings: defaultdict[str, set[str]] = defaultdict(set)
    for text in column.texts:
        if not is_missing(text):
            spellings[key(text)].add(re.sub(r"(?<=\d)[.,]0+$", "", text))
    clashes = sorted(sorted(texts) for texts in spellings.values() if len(texts) > 1)
    if not clashes:
        return None
    more = f", as were {len(clashes) - 1:,} more such groups" if len(clashes) > 1 else ""
    return f"{' and '.join(map(repr, clashes[0][:_MOST_SHOWN]))} were taken as one name{more}."


def _is_rounded(value: Any, exact_up_to: int) -> bool:
    if isinstance(value, str):
        return bool(_ROUNDED.fullmatch(value.strip())) or bool(re.fullmatch(r"\d{17,}\.0", value))
    return isinstance(value, float | np.floating) and abs(float(value)) >= exact_up_to


def _says_no_answer(column: Column) -> Bools:
    says = [bool(_NO_ANSWER.fullmatch(text.casefold())) for text in column.texts]
    return np.array(says, dtype=bool)[column.codes]


def _plain_numbers(column: Column) -> Floats:
    texts = map(tidy, column.values)
    numbers = [text if re.fullmatch(r"-?\d{1,30}(\.\d+)?", text) else "nan" for text in texts]
    return np.array(numbers, dtype=float)[column.codes]


def _code_warning(column: Column, rows: Bools, use: str) -> str:
    counts = np.bincount(column.codes[rows])
    commonest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    shown = [
        f"{_shown(column, at)} in {counts[at]:,} row{'s' * int(counts[at] > 1)}"
        for at in commonest[:_MOST_SHOWN]
    ]
    listed = ", ".join(shown) + (", and others" if len(commonest) > _MOST_SHOWN else "")
    return (
        f'{column.place} has what looks like a code for "not reported": {listed} (first in row '
        f"{column.cells.index[np.argmax(rows)]}). {use} If it is a code, leave those cells empty."
    )


def _shown(column: Column, at: int) -> str:
    value = column.values[at]
    single = str(column.cells.dtype).lower() == "float32"
    text = tidy(np.float32(value) if single else value).removesuffix(".0")
    return f"{text} ({column.label_texts[at]})" if value in column.labels else text
