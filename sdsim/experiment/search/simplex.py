"""Weights over a whole simplex: a third inside it, a third on a face, and a third beside one.

An interval that is valid only pointwise fails within O(1/√n) of a face, which even sampling of the
simplex would seldom visit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

_REACH = 3.0
"""Beside a face, a small weight is even on [0, this / √n]."""
_MOST_IN_SMALL_WEIGHTS = 0.75
_DIGITS = 4


def shares_needed(most: int) -> int:
    return 3 + most


def weights_from(shares: Sequence[float], fewest: int, most: int, n: Any) -> list[float]:
    """From numbers in [0, 1): the size, the kind of place, the face's size, and one a weight."""
    size = fewest + int(shares[0] * (most - fewest + 1))
    is_inside, is_on_face = shares[1] < 1 / 3, shares[1] >= 2 / 3
    # Exponentials over their sum are even on the simplex. So is their excess over any bar.
    heights = -np.log1p(-np.array(shares[3 : 3 + size])) + 1e-9 * np.arange(1, size + 1)
    count = 0 if is_inside else 1 + int(shares[2] * (size - 1))
    order = np.argsort(heights)
    small, large = order[:count], order[count:]
    weights = np.zeros(size)
    if count and not is_on_face:
        weights[small] = _REACH / np.sqrt(np.min(n)) * heights[small] / heights[large[0]]
        weights *= min(1, _MOST_IN_SMALL_WEIGHTS / weights.sum())
    excess = heights[large] - heights[small].max(initial=0)
    weights[large] = (1 - weights.sum()) * excess / excess.sum()
    weights = weights.round(_DIGITS)
    weights[weights.argmax()] += 1 - weights.sum()
    return weights.round(_DIGITS).tolist()
