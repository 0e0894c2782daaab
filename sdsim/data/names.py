"""When two spellings are one name."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:[.,]0+)?")


def tidy(value: Any) -> str:
    """A cell as text, without stray spaces or invisible marks."""
    text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def key(value: Any) -> str:
    """The same for ' tx' and 'TX', and for '06', 6 and 6.0."""
    text = tidy(value).casefold()
    return number[1] if (number := _WHOLE_NUMBER.fullmatch(text)) else text


def column_key(name: Any) -> str:
    """The same for 'Min Wage' and 'min_wage' too."""
    return re.sub("[ -]", "_", key(name))


def in_a_sentence(region: str, first: bool = False) -> str:
    """A numeric code reads as a number unless it is called a region."""
    word = "Region" if first else "region"
    return f"{word} {region}" if re.match(r"-?[\d.]+( |$)", region) else region


def listed(value: Any) -> tuple[Any, ...]:
    """The items of a list, of text with commas, or of a single value."""
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(",") if item.strip())
    return tuple(value) if isinstance(value, Iterable) else (value,)


def and_more(count: int) -> str:
    """What follows the first of several places in a message."""
    return f" (and {count - 1:,} more)" if count > 1 else ""


def header_score(row: Iterable[Any], expected: Collection[str]) -> tuple[int, int]:
    """How much a row looks like the header: the expected names in it, then its cells of text."""
    names = {column_key(cell) for cell in row if isinstance(cell, str)}
    words = sum(name[:1].isalpha() for name in names)
    return len(names & set(map(column_key, expected))), words
