"""Numbers that look like a survey's codes for "not reported", such as 999.99, 98 or −9.

Its digits prove nothing: a person can be 99. A value must also stand apart from its column.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats, Ints

_WHOLE_CODE = re.compile(r"9[6-9]|99+\d|([678])\1+")
# Whatever the decimal point's place, since a change of units moves it.
_SCALED_CODE = re.compile(r"99+[6-9]|999+\d|([678])\1{3,}")
_LEAST_HEAP = 3
_MANY_VALUES = 20
_NEIGHBOURS = 5


class _Values(NamedTuple):
    """A column's distinct values in rising order, and their counts."""

    values: Floats
    counts: Ints

    def mirrored(self) -> "_Values":
        return _Values(-self.values[::-1], self.counts[::-1])


def suspects(numbers: Floats, ordinary: Floats | None = None, *, policy: bool = False) -> Floats:
    """The values that look like codes. A heap at an `ordinary` value, such as a minimum, does not.

    A `policy` is all heaps, with gaps between them, so only a value far from the rest counts.
    """
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if ordinary is not None:
        kept = ~np.isin(values, ordinary)
        values, counts = values[kept], counts[kept]
    if len(values) < 2:
        return values[:0]
    found = _negative_codes(values)
    # The codes at one end would hide how far those at the other lie from the rest.
    for side in (1, -1, 1):
        rest = _Values(values[~found], counts[~found])
        beyond = _top_codes(rest if side > 0 else rest.mirrored(), policy)
        found |= np.isin(values, side * beyond)
    if not policy and len(values) >= _MANY_VALUES:
        found |= np.isin(values, list(_spikes(_Values(values[~found], counts[~found]))))
    return values[found]


def looks_like_a_code(value: float) -> bool:
    size = abs(value)
    if size % 1 == 0 and (-9 <= value <= -1 or _WHOLE_CODE.fullmatch(f"{size:.0f}")):
        return True
    # Seven digits, so that a value that was once in single precision still counts.
    digits = f"{size:.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return bool(_SCALED_CODE.fullmatch(digits))


def _negative_codes(values: Floats) -> Bools:
    """The negative values, if all are codes and the column is no scale such as −2 to 2."""
    negative = values < 0
    below, top = values[negative], values[-1]
    if negative.all() or not negative.any() or not all(map(looks_like_a_code, below)):
        return np.zeros_like(negative)
    scale = below[0] == -len(below) and len(below) >= max(2, top / 4)
    return negative & (not scale and values.tolist() != [-1, 1])


def _top_codes(column: _Values, policy: bool) -> Floats:
    """The largest values, from the first that does not continue the distribution."""
    values, counts = column
    start = len(values)
    while start > 1 and _may_be_a_code(column, start - 1, policy):
        start -= 1
    for at in range(start, len(values)):
        gap, span = values[at] - values[at - 1], values[at - 1] - values[0]
        # One value has no span, so the other must be many times its size, or a small part of it.
        sizes = np.sort(np.abs(values[at - 1 : at + 1]))
        if gap > 2 * span > 0 or (not span and sizes[1] > 10 * sizes[0] > 0 and sizes[1] > 10):
            return values[at:]
        if policy or at < 2 or counts[at:].sum() < _LEAST_HEAP or not _is_code_like(column, at):
            continue
        usual_gap = np.diff(values[max(at - 1 - _NEIGHBOURS, 0) : at]).max()
        # Under a top code, even a tail as heavy as Pareto's leaves more rows in the upper half.
        upper_half = counts[:at][values[:at] >= (values[0] + values[at]) / 2].sum()
        if gap > 3 * usual_gap or (at >= _MANY_VALUES and counts[at] > 2 * upper_half + 2):
            return values[at:]
    return values[:0]


def _may_be_a_code(column: _Values, at: int, policy: bool) -> bool:
    if _is_code_like(column, at) and not (policy and abs(column.values[at]) < 10):
        return True
    # A code that was deflated or divided by hours has lost its digits, but many rows share it.
    lone_heap = at >= _MANY_VALUES and column.counts[at] >= _LEAST_HEAP and column.values[at] != 0
    return bool(lone_heap and len(column.values) - at <= _NEIGHBOURS)


def _is_code_like(column: _Values, at: int) -> bool:
    value = column.values[at]
    if abs(value) >= 10 or value % 1:
        return looks_like_a_code(value)
    if value > 0 and column.values[0] >= 0:
        return value >= 7 and at <= 9 and not (column.values[:at] % 1).any()
    return value > 0 and column.counts[at] >= _LEAST_HEAP and at >= _MANY_VALUES


def _spikes(column: _Values) -> Iterator[float]:
    """Codes amid the other values, like 999 among wages in cents. The top one may be a top code."""
    values, counts = column
    heaps = [
        at for at in np.flatnonzero(counts[:-1] >= _LEAST_HEAP) if looks_like_a_code(values[at])
    ]
    plain = counts.copy()
    plain[heaps] = 0
    for at in heaps:
        near = np.abs(values - values[at]) <= 0.1 * abs(values[at])
        around = np.flatnonzero(plain)
        place = int(np.searchsorted(around, at))
        beside = plain[around[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]]
        # People report round numbers, so a code has to stand above those heaps too.
        tallest = max(plain[near].max(), beside.max(initial=0))
        # A top code for some of the rows is a small heap, in a tail that has more rows nearby.
        heavy = counts[at] > plain[near].sum() or counts[at] >= 0.005 * counts.sum()
        if tallest and counts[at] > 2 * tallest + 3 and heavy:
            yield values[at]
