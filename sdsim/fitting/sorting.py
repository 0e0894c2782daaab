"""Sorts for the bootstrap's inner loop: linear time on smooth data, N log N at worst.

A comparison sort loses most of its time to mispredicted branches. These spread the keys over as
many buckets as there are keys, which leaves each next to its place, and finish almost without
branching. Positions are unsigned throughout, which spares numba's check for negative indices.
"""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import inline_kernel, kernel

_CROWDED = 32
_LOOKAHEAD = 4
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
        np.empty(size, np.int64),
    )


@kernel
def positive_ids(weights: Floats, buffer: Ints) -> Ints:
    """Where the weights are positive, as the start of a buffer one longer than they are."""
    kept = np.uint64(0)
    for k in range(len(weights)):
        buffer[kept] = k
        kept += np.uint64(weights[k] > 0)
    return buffer[:kept]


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


@kernel
def _sort_crowded_buckets(keys: Floats, ids: Ints, starts: Ints) -> None:
    for bucket in range(len(ids)):
        start, stop = starts[bucket], starts[bucket + 1]
        if stop - start <= _CROWDED:
            continue
        crowd_keys, crowd_ids = keys[start:stop], ids[start:stop]
        if not _insertion_sort(crowd_keys, crowd_ids, 8 * len(crowd_ids)):
            old_keys, old_ids = crowd_keys.copy(), crowd_ids.copy()
            for position, old in enumerate(np.argsort(old_keys, kind="mergesort")):
                crowd_keys[position], crowd_ids[position] = old_keys[old], old_ids[old]


@kernel
def bucket_sort(values: Floats, ids: Ints, sorter: Sorter) -> float:
    """Order `ids` (uint32, at least one) by their finite `values`. Gives the buckets per unit."""
    keys, starts, packed, scattered = sorter
    size = len(ids)
    low, high = np.inf, -np.inf
    for k in range(size):
        key = keys[k] = values[ids[k]]
        low = key if key < low else low
        high = key if key > high else high
    density = (size - 0.5) / (high - low) if high - low > 1e-290 else 0.0

    # One integer holds the bucket, the place within it and the id, so it sorts by min and max.
    id_bits = 1
    while len(values) >> id_bits:
        id_bits += 1
    place_bits = min(62 - 2 * id_bits, 20)
    bucket_shift, id_mask, places = id_bits + place_bits, (1 << id_bits) - 1, 1 << place_bits
    for k in range(size):
        packed[k] = (np.int64((keys[k] - low) * density * places) << id_bits) | ids[k]
    for k in range(size + 2):
        starts[k] = 0
    for k in range(size):
        starts[np.uint64((packed[k] >> bucket_shift) + 2)] += 1
    total, fullest = 0, 0
    for k in range(size + 2):
        fullest = max(fullest, starts[k])
        total += starts[k]
        starts[k] = total
    for k in range(size):
        cursor = np.uint64((packed[k] >> bucket_shift) + 1)
        scattered[starts[cursor]] = packed[k]
        starts[cursor] += 1

    # Carry the three largest so far: whatever is within three places of its own arrives there.
    third, second, first = -1, -1, -1
    for k in range(size):
        new = scattered[k]
        packed[k] = min(new, third)
        third = max(third, min(new, second))
        second = max(second, min(new, first))
        first = max(first, new)
    for k in range(size - 3):
        ids[k] = packed[k + 3] & id_mask
    for back, carried in enumerate((first, second, third)):
        if back < size:
            ids[size - 1 - back] = carried & id_mask

    for k in range(size):
        keys[k] = values[ids[k]]
    for k in range(_LOOKAHEAD + 1):
        keys[size + k] = np.inf
    if fullest > _CROWDED:
        _sort_crowded_buckets(keys, ids, starts)
    _insertion_sort(keys, ids, _CROWDED * size)
    return density


@kernel
def repair_sort(values: Floats, ids: Ints, sorter: Sorter) -> None:
    """Order `ids` by their values, when they are probably almost in order."""
    keys = sorter.keys
    for k in range(len(ids)):
        keys[k] = values[ids[k]]
    if not _insertion_sort(keys, ids, 2 * len(ids)):
        bucket_sort(values, ids, sorter)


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
