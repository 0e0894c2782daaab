"""The leave-out error of local-constant quartic regression, from running moments.

The sorted index is taken a stretch at a time. All the points in reach of a stretch are summed about
its centre, so a window's sums are the difference of two rows of one table.
"""

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import leaf_kernel
from sdsim.fitting.simd import count_less, lane, load, powers, quad, store, total

_STRETCH = 4.0
"""In bandwidths. A longer one sums fewer points twice, and keeps fewer digits."""
# A sum this small beside the terms it is a difference of has lost digits: it is redone by rows.
_CANCELLED = 1e-4
# A row holds Σ w u^r for r from 1 to 4, then Σ w y u^r, then Σ w, Σ w y and two unused.
_WIDTH = 12


def left_out_errors(keys: Floats, mean: Floats, weight: Floats, bandwidths: Floats) -> Floats:
    """Σ weight (mean - fit without that value)² over two or more distinct, sorted index values.

    A value with no other in its window is predicted by the mean at the nearest one.
    """
    errors, table = np.empty(len(bandwidths)), np.empty(_WIDTH * (len(keys) + 1))
    _sum_errors(np.append(keys, [np.inf] * 8), mean, weight, bandwidths, table, errors)
    return errors


@leaf_kernel
def _sum_errors(
    keys: Floats, mean: Floats, weight: Floats, bandwidths: Floats, table: Floats, errors: Floats
) -> None:
    cubic, square = quad(-4.0, 0.0, 0.0, 0.0), quad(0.0, 6.0, 0.0, 0.0)
    linear, constant = quad(4.0, 0.0, -4.0, 0.0), quad(0.0, -2.0, 0.0, 1.0)
    size = len(mean)
    for candidate in range(len(bandwidths)):
        bandwidth, per_unit = bandwidths[candidate], 1 / bandwidths[candidate]
        error, begin, low, high = 0.0, 0, 0, 0
        while begin < size:
            centre = keys[begin] + _STRETCH / 2 * bandwidth
            end = max(count_less(keys, begin, keys[begin] + _STRETCH * bandwidth), begin + 1)
            origin = low = count_less(keys, low, keys[begin] - bandwidth)
            reach = max(count_less(keys, high, keys[end - 1] + bandwidth), end)
            of_w = of_y = plain = quad(0.0, 0.0, 0.0, 0.0)
            for row in range(np.uint64(origin), np.uint64(reach + 1)):
                at = (np.int64(row) - origin) * _WIDTH
                store(table, at, of_w)
                store(table, at + 4, of_y)
                store(table, at + 8, plain)
                if np.int64(row) < reach:
                    terms = powers((keys[row] - centre) * per_unit) * weight[row]
                    of_w, of_y = of_w + terms, of_y + terms * mean[row]
                    plain = plain + quad(1.0, mean[row], 0.0, 0.0) * weight[row]

            for own in range(np.uint64(begin), np.uint64(end)):
                query, y = keys[own], mean[own]
                low = count_less(keys, low, query - bandwidth)
                high = count_less(keys, high, query + bandwidth)
                below, above = (low - origin) * _WIDTH, (high - origin) * _WIDTH
                # The kernel (1 - (u - a)²)² as a polynomial in u.
                a = (query - centre) * per_unit
                factors = ((cubic * a + square) * a + linear) * a + constant
                mass = load(table, above + 8)
                plain = (1 - a * a) ** 2 * (mass - load(table, below + 8))
                inside = total(factors * (load(table, above) - load(table, below))) + lane(plain, 0)
                of_y = factors * (load(table, above + 4) - load(table, below + 4))
                # The point's own term cancels from Σ k (y - own y), so only Σ k must lose it.
                others = inside - weight[own]
                miss = (total(of_y) + lane(plain, 1) - y * inside) / others
                if not others > _CANCELLED * lane(mass, 0):
                    signed = int(np.int64(own))
                    miss = _by_rows(keys, mean, weight, signed, low, high, bandwidth) - y
                error += weight[own] * miss * miss
            begin = end
        errors[candidate] = error


@leaf_kernel
def _by_rows(
    keys: Floats, mean: Floats, weight: Floats, own: int, low: int, high: int, bandwidth: float
) -> float:
    inside = outcome = 0.0
    # One more point on each side makes up for the rounding of the window's ends.
    for row in range(max(low - 1, 0), min(high + 1, len(mean))):
        u = (keys[row] - keys[own]) / bandwidth
        term = weight[row] * max(1 - u * u, 0.0) ** 2 * (row != own)
        inside, outcome = inside + term, outcome + term * mean[row]
    if inside > 0:
        return outcome / inside
    left = own > 0 and keys[own] - keys[own - 1] <= keys[own + 1] - keys[own]
    return float(mean[own - 1 if left else own + 1])
