"""Numbers as text. Every table and sentence rounds them here."""

import math
from collections.abc import Iterable
from typing import NamedTuple

Digits = int | str
"""A number of decimals, or a format such as ".3g", "+.2f" or ".1%"."""

_MOST_DECIMALS = 8


class WithError(NamedTuple):
    """A rounded value and its standard error, which is empty if there is none to show."""

    value: str
    error: str = ""

    def __str__(self) -> str:
        return f"{self.value} ({self.error})" if self.error else self.value


def number(value: float | None, digits: Digits = 4, missing: str = "") -> str:
    """None and NaN are `missing`. A value that rounds to zero has no minus sign."""
    if value is None or math.isnan(value):
        return missing
    form = f".{digits}f" if isinstance(digits, int) else digits
    sign = "+" if form.startswith("+") else ""
    return format(float(value), f"{sign}z{form.lstrip('+z')}")


def with_error(value: float | None, error: float | None, digits: Digits = 4) -> WithError:
    """Both to the same digits. An error of zero is left out, since it measures nothing."""
    shown = number(value, digits)
    return WithError(shown, number(error, digits) if shown and error else "")


def interval(lower: float | None, upper: float | None, digits: Digits = 4) -> str:
    """`[0.1, 0.2]`, or nothing if both limits are missing."""
    ends = [number(end, digits) for end in (lower, upper)]
    return f"[{', '.join(end or 'n/a' for end in ends)}]" if any(ends) else ""


def extent(values: Iterable[float], digits: Digits = 3) -> str:
    """`0.1 to 0.2`, or one number if the least and the greatest look the same."""
    known = [value for value in values if not math.isnan(value)]
    low, high = (number(end(known, default=None), digits) for end in (min, max))
    return low if low == high else f"{low} to {high}"


def percent(level: float) -> str:
    """A level with the digits that it has: `95%`, `97.5%`."""
    return f"{100 * level:.6g}%"


def counted(count: int, noun: str) -> str:
    """`1 cell`, `1,200 cells`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def decimals_for(error: float) -> int:
    """Enough to show an error as 3 to 25 units of the last digit."""
    return max(math.ceil(-math.log10(error / 2.5)), 0)


def to_decimals(value: float, error: float, decimals: int) -> WithError:
    """An error that would show as zero gets more decimals than its value."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return WithError(number(value, decimals))
    shown: Digits = ".1g" if error < 10**-_MOST_DECIMALS else math.ceil(-math.log10(error))
    is_lost = error and not round(error, decimals)
    return WithError(number(value, decimals), number(error, shown if is_lost else decimals))


def rounded_by_error(value: float, error: float, decimals: int) -> WithError:
    """To a column's `decimals`, unless the error would then show as zero or as far too exact."""
    if not math.isfinite(value):
        return WithError(number(value))
    known = error if math.isfinite(error) else None
    if known:
        own = decimals_for(known)
        decimals = own if not round(known, decimals) or own < decimals - 1 else decimals
    if decimals > _MOST_DECIMALS or abs(value) >= 1e7:
        return WithError(number(value, ".2e"), number(known, ".1e"))
    return WithError(number(value, decimals), number(known, decimals))
