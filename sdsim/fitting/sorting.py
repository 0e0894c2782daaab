"""Sorts for the bootstrap's inner loop: linear time on smooth data, N log N at worst.

A comparison sort loses most of its time to mispredicted branches. These spread the keys over as
many buckets as there are keys, which leaves each next to its place, and finish almost without
branching. Positions are unsigned throughout, which spares numba's check for negative indices.
"""

from typing import Any, NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import inline_kernel, kernel, leaf_kernel
from sdsim.fitting.simd import exchange, greater, lane, lesser, list_positive, load, quad

_CROWDED = 32
_LOOKAHEAD = 4
_MOST_ROUNDS = 10
SPARE = 32
"""How much longer than its rows a buffer must be, since vectors run on past the last row."""
ZERO: Any = np.int64(0)
"""For calls between kernels, where a literal would have the callee compiled once more."""
_LARGEST = 2**63 - 1
_ONE = np.uint64(1)


class Sorter(NamedTuple):
    """Buffers, reused from sort to sort."""

    keys: Floats
    """The sorted keys. After `bucket_sort`, infinities follow them."""
    starts: Ints
    """Where each bucket starts in `keys`."""
    packed: Ints
    scattered: Ints


@kernel
def new_sorter(size: int) -> Sorter:
    return Sorter(
        np.empty(size + _LOOKAHEAD + 1),
        np.empty(size + 3, np.uint32),
        np.empty(size, np.int64),
        np.empty(size + SPARE, np.int64),
    )


@leaf_kernel
def list_with_weight(weights: Floats, begin: int, end: int, ids: Ints, count: int) -> int:
    """Append to `count` ids the places from `begin` to `end` of positive weight; give the count."""
    whole = end - (end - begin) % 8
    for k in range(begin, whole, 8):
        count = list_positive(weights, k, ids, count)
    for k in range(whole, end):
        ids[count] = k
        count += weights[k] > 0
    return count


@kernel
def _insertion_sort(keys: Floats, ids: Ints, budget: int) -> bool:
    """Sort both arrays by key, or give up after about `budget` moves."""
    for position in range(1, len(ids)):
        hole = np.uint64(position)
        key = keys[hole]
        if key < keys[hole - _ONE]:
            moving = ids[hole]
            while hole > 0 and key < keys[hole - _ONE]:
                keys[hole], ids[hole] = keys[hole - _ONE], ids[hole - _ONE]
                hole -= _ONE
                budget -= 1
            keys[hole], ids[hole] = key, moving
            if budget < 0:
                return False
    return True


@leaf_kernel
def extremes(values: Floats) -> tuple[float, float]:
    """The least and the greatest of one value or more."""
    last = values[len(values) - 1]
    low = high = quad(last, last, last, last)
    for k in range(len(values) // 4):
        low, high = lesser(load(values, 4 * k), low), greater(load(values, 4 * k), high)
    least = most = last
    for k in range(4):
        rest = values[max(len(values) - 1 - k, 0)]
        least, most = min(min(least, rest), lane(low, k)), max(max(most, rest), lane(high, k))
    return least, most


@leaf_kernel
def order_by(
    values: Floats, low: float, high: float, ids: Ints, starts: Ints, packed: Ints, scattered: Ints
) -> float:
    """Order `ids` (uint32, at least one) by their values, which lie from `low` to `high`.

    Values within about a billionth of a bucket count as equal. Gives the buckets per unit.
    """
    size = len(ids)
    density = (size - 0.5) / (high - low) if high - low > 1e-290 else 0.0

    # One integer holds the bucket, the place within it and the id, so it sorts by min and max.
    id_bits = 1
    while len(values) >> id_bits:
        id_bits += 1
    place_bits = min(62 - 2 * id_bits, 30)
    bucket_shift, id_mask = id_bits + place_bits, (1 << id_bits) - 1
    scale = density * (1 << place_bits)
    for k in range(size + 2):
        starts[k] = 0
    for k in range(size):
        key = packed[k] = (np.int64((values[ids[k]] - low) * scale) << id_bits) | ids[k]
        starts[np.uint64((key >> bucket_shift) + 2)] += 1
    total = 0
    for k in range(size + 2):
        total += starts[k]
        starts[k] = total
    # The even places come first and the odd ones after `half`, so neighbours compare as vectors.
    half = size // 2 + 10
    for k in range(size // 2, half):
        scattered[k] = scattered[half + k] = _LARGEST
    for k in range(size):
        key = packed[k]
        cursor = np.uint64((key >> bucket_shift) + 1)
        place = np.int64(starts[cursor])
        scattered[np.uint64((place >> 1) + (half & -(place & 1)))] = key
        starts[cursor] = place + 1
    even, odd, swapped = scattered[:half], scattered[half:], True
    for _ in range(_MOST_ROUNDS):
        for k in range(0, size // 2, 8):
            exchange(scattered, k, half + k)
        swapped = False
        for k in range(0, size // 2, 8):
            swapped |= exchange(scattered, half + k, k + 1)
        if not swapped:
            break
    for k in range(size // 2):
        packed[2 * k], packed[2 * k + 1] = even[k], odd[k]
    if size % 2:
        packed[size - 1] = even[size // 2]

    # Insertion finishes crowded buckets. If that is slow, Shell's sort takes over.
    gap, budget = np.uint64(swapped), _CROWDED * size
    while gap > 0:
        for position in range(gap, np.uint64(size)):
            hole, key = np.uint64(position), packed[position]
            if key < packed[hole - gap]:
                while hole >= gap and key < packed[hole - gap]:
                    packed[hole] = packed[hole - gap]
                    hole -= gap
                    budget -= 1
                packed[hole] = key
                if budget < 0:
                    gap, budget = np.uint64(size), _LARGEST
                    break
        gap = np.uint64(0 if gap == 1 else np.int64(gap) * 3 // 8 | 1)
    for k in range(size):
        ids[k] = packed[k] & id_mask
    return density


@kernel
def bucket_sort(values: Floats, ids: Ints, sorter: Sorter) -> float:
    """Order `ids` (uint32, at least one) by their finite `values`. Gives the buckets per unit."""
    keys, starts, packed, scattered = sorter
    size = len(ids)
    for k in range(size):
        keys[k] = values[ids[k]]
    low, high = extremes(keys[:size])
    density = order_by(values, low, high, ids, starts, packed, scattered)
    for k in range(size):
        keys[k] = values[ids[k]]
    for k in range(_LOOKAHEAD + 1):
        keys[size + k] = np.inf
    if not _insertion_sort(keys, ids, _CROWDED * size):
        old_keys, old_ids = keys[:size].copy(), ids.copy()
        for position, old in enumerate(np.argsort(old_keys, kind="mergesort")):
            keys[position], ids[position] = old_keys[old], old_ids[old]
    return density


@inline_kernel
def count_below(keys: Floats, starts: Ints, size: int, density: float, value: float) -> int:
    """How many of the keys that `bucket_sort` left are less than `value`."""
    bucket = np.uint64(min(max((value - keys[0]) * density, 0.0), size - 1.0))
    start = np.uint64(starts[bucket])
    count = start
    for ahead in range(_LOOKAHEAD):
        count += np.uint64(keys[start + np.uint64(ahead)] < value)
    if keys[count] < value:
        stop = np.uint64(size if density == 0 else starts[bucket + _ONE])
        while count < stop:
            middle = (count + stop) >> _ONE
            if keys[middle] < value:
                count = middle + _ONE
            else:
                stop = middle
    return int(np.int64(count))
