"""Newton steps on the Honoré–Powell loss, with its sums over all pairs from a sorted list.

With c = -μ and e = y + c, a row is the interval (c, e): a point if it is censored. While the
intervals' ends keep their order the loss is quadratic, with half its gradient H γ - r, where

    H = Σ w_i w_j (x_i - x_j)(x_i - x_j)'   over the pairs whose intervals overlap,
    r = Σ w_i w_j (x_i - x_j)(y_i - y_j + min(c_i - c_j, y_j))   over c_j < c_i, with c at γ = 0.

Both come from Σ opens_k changes_j (z_k - z_j)(z_k - z_j)' over the ends j before k, where z holds
an end's position at γ = 0 and its x. That takes one sweep of running sums.
"""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import leaf_kernel, summing_kernel
from sdsim.fitting.cholesky import cholesky_solve
from sdsim.fitting.indices.linear import dot
from sdsim.fitting.simd import load, prefetch, quad, store
from sdsim.fitting.sorting import SPARE, extremes, list_with_weight, order_by

_NEGLIGIBLE = 1e-12
_BEST_SHRINKAGE = 3e-3
_ONE, _TWO, _THREE = np.arange(1, 4, dtype=np.uint64)


class Ends(NamedTuple):
    """The ends of the rows' intervals, group by group. Only rows of one group are paired."""

    bounds: Ints
    """Where each group starts, and the last one stops."""
    row: Ints
    z: Floats
    """(1 + covariates, ends): the position at γ = 0, then x."""
    quads: Floats
    """(quads, 4 × ends): z again, four at a time and filled up with zeros."""
    marks: Floats
    """(3, ends). Opens: 1 at a c. Changes: 1 at a c and -1 at an e, but 0 at the single end of a
    censored row. Length: y at an e."""

    @classmethod
    def of(cls, bounds: Ints, row: Ints, z: Floats, marks: Floats) -> "Ends":
        quads = np.zeros((-(-len(z) // 4), len(row), 4))
        for k, column in enumerate(z):
            quads[k // 4, :, k % 4] = column
        return cls(bounds, row, z, quads.reshape(len(quads), -1), marks)

    def sorted_at(self, gamma: Floats) -> "Ends":
        position = self.z[0] - gamma @ self.z[1:]
        spans = zip(self.bounds[:-1], self.bounds[1:], strict=True)
        order = np.concatenate([start + np.argsort(position[start:stop]) for start, stop in spans])
        z, marks = self.z.take(order, axis=1), self.marks.take(order, axis=1)
        return Ends.of(self.bounds, self.row[order], z, marks)


class Steps(NamedTuple):
    gamma: Floats
    """(draws, covariates). NaN where the steps did not settle, or the draw does not identify γ."""
    gradient: Floats
    hessian: Floats
    """Halves of both, where the last draw's last step began. NaN if it took none."""


def newton_steps(
    ends: Ends, weights: Floats, start: Floats, is_sorted: bool, most: int, tolerance: float
) -> Steps:
    """Full steps for each row of `weights`, until the error left is about `tolerance`.

    `is_sorted` says that the ends are in their order at `start`.
    """
    p, size, width = len(start), len(ends.row), 4 * len(ends.quads)
    found, sums = np.full((len(weights), p), np.nan), np.full((3, width, width), np.nan)
    ints, packed = np.empty((2, size + SPARE), np.uint32), np.empty((2, size + SPARE), np.int64)
    buffers = np.empty((4, size)), ints, packed
    small = np.empty((4, p)), np.empty((p, p)), np.zeros(len(ends.bounds), np.int64)
    small[0][0], small[0][1:] = start, np.nan
    weights, totals = np.ascontiguousarray(weights, dtype=float), np.empty(len(ends.bounds))
    _steps(*ends, weights, is_sorted, most, tolerance, *buffers, *small, totals, sums, found)
    return Steps(found, sums[1, 0, :p], sums[2, :p, :p])


@leaf_kernel
def _steps(
    bounds: Ints,
    row: Ints,
    z: Floats,
    quads: Floats,
    marks: Floats,
    weights: Floats,
    is_sorted: bool,
    most: int,
    tolerance: float,
    floats: Floats,
    ints: Ints,
    packed: Ints,
    vectors: Floats,
    matrix: Floats,
    kept: Ints,
    totals: Floats,
    sums: Floats,
    found: Floats,
) -> None:
    opens, changes, held, position = floats[0], floats[1], floats[2], floats[3]
    start, gamma, step, fixed = vectors[0], vectors[1], vectors[2], vectors[3]
    order, p, groups, products = ints[0], len(start), len(bounds) - 1, sums[0]
    for draw in range(len(weights)):
        for i in range(p):
            gamma[i], fixed[i] = start[i], 0.0
        for group in range(groups):
            begin, end = bounds[group], bounds[group + 1]
            totals[group] = _weigh(
                row, z, marks, weights[draw], begin, end, held, opens, changes, fixed
            )
            kept[group + 1] = list_with_weight(held, begin, end, order, kept[group])
        if not _identifies(z, marks[2], order, kept, matrix):
            continue

        before = 0.0
        for taken in range(most):
            for i in range(len(products)):
                for j in range(len(products)):
                    products[i, j] = 0.0
            for group in range(groups):
                begin, end = bounds[group], bounds[group + 1]
                ids = order[kept[group] : kept[group + 1]]
                if (taken > 0 or not is_sorted) and len(ids) > 0 and p > 0:
                    low, high = _move(z, gamma, begin, end, position)
                    order_by(position, low, high, ids, ints[1], packed[0], packed[1])
                ahead = (draw + 1) * weights.shape[1] + 2 * kept[group]
                _sweep(quads, ids, opens, changes, totals[group], products, weights, ahead)
            for i in range(p):
                step[i] = fixed[i] + (products[i + 1, 0] + products[0, i + 1]) / 2
                for j in range(p):
                    entry = (products[i + 1, j + 1] + products[j + 1, i + 1]) / 2
                    matrix[i, j] = sums[2, i, j] = entry
                    step[i] -= entry * gamma[j]
                sums[1, 0, i] = -step[i]
            cholesky_solve(matrix, step)
            size = np.sqrt(dot(step, step))
            if not size < 1 / _NEGLIGIBLE:
                break
            for i in range(p):
                gamma[i] += step[i]
            # The next step would shrink by the square of this ratio if the loss were smooth. Its
            # Hessian moves by jumps, which slows that down.
            ratio = size / before if size < before else 1.0
            if size * max(ratio * np.sqrt(ratio), _BEST_SHRINKAGE) < tolerance:
                for i in range(p):
                    found[draw, i] = gamma[i]
                break
            before = size


@summing_kernel
def _weigh(
    row: Ints,
    z: Floats,
    marks: Floats,
    weights: Floats,
    begin: int,
    end: int,
    held: Floats,
    opens: Floats,
    changes: Floats,
    fixed: Floats,
) -> float:
    """Write one group's weights and weighted marks, and give the weight of its rows.

    `fixed` gains Σ w_i w_j (x_i - x_j)(y_i - y_j), the part of r that no order changes.
    """
    first, last, weight, length = np.uint64(begin), np.uint64(end), 0.0, 0.0
    for k in range(first, last):
        held[k] = weights[row[k]]
    for k in range(first, last):
        own = held[k]
        opening = own * marks[0, k]
        weight, length = weight + opening, length + own * marks[2, k]
        opens[k], changes[k] = opening, own * marks[1, k]
    for i in range(len(fixed)):
        total = 0.0
        for k in range(first, last):
            total += held[k] * (weight * marks[2, k] - length * marks[0, k]) * z[i + 1, k]
        fixed[i] += total
    return weight


@leaf_kernel
def _identifies(z: Floats, lengths: Floats, order: Ints, kept: Ints, basis: Floats) -> bool:
    """Whether differences between uncensored rows of positive weight span the covariates."""
    p, rank = len(basis), 0
    for group in range(len(kept) - 1):
        anchor = -1
        for k in range(kept[group], kept[group + 1]):
            if rank == p:
                return True
            end = order[k]
            if lengths[end] == 0:
                continue
            anchor = end if anchor < 0 else anchor
            new = basis[rank]
            for i in range(p):
                new[i] = z[i + 1, end] - z[i + 1, anchor]
            for old in range(rank):
                shadow = dot(basis[old], new) / dot(basis[old], basis[old])
                for i in range(p):
                    new[i] -= shadow * basis[old, i]
            rank += dot(new, new) > _NEGLIGIBLE
    return rank == p


@leaf_kernel
def _move(z: Floats, gamma: Floats, begin: int, end: int, position: Floats) -> tuple[float, float]:
    """Write one group's positions at γ, and give the least and the greatest."""
    own, base, x = position[begin:end], z[0][begin:end], z[1][begin:end]
    coefficient = gamma[0]
    for k in range(len(own)):
        own[k] = base[k] - coefficient * x[k]
    for column in range(1, len(gamma)):
        x, coefficient = z[column + 1][begin:end], gamma[column]
        for k in range(len(own)):
            own[k] -= coefficient * x[k]
    return extremes(own)


@leaf_kernel
def _sweep(
    quads: Floats,
    ids: Ints,
    opens: Floats,
    changes: Floats,
    weight: float,
    products: Floats,
    weights: Floats,
    ahead: int,
) -> None:
    """Add a matrix whose symmetric part is the sum over one group's ends, in this order.

    Meanwhile the next draw's `weights` are fetched from `ahead` on, since memory is idle here.
    """
    for down in range(len(quads)):
        for across in range(len(quads)):
            left, right = quads[down], quads[across]
            # Of the open intervals, their weight and their sum of z. `later` has yet to open.
            later = quad(weight, weight, weight, weight)
            count = inside = first = second = third = fourth = quad(0.0, 0.0, 0.0, 0.0)
            for k in range(len(ids)):
                prefetch(weights, ahead + 2 * k)
                end = ids[k]
                opening, change, own = opens[end], changes[end], load(right, 4 * end)
                later = later - opening
                term = (opening * count + change * later) * own - opening * inside
                at = np.uint64(4 * end)
                first, second = first + left[at] * term, second + left[at + _ONE] * term
                third, fourth = third + left[at + _TWO] * term, fourth + left[at + _THREE] * term
                inside, count = inside + change * (own + own), count + change
            corner = 4 * (down * len(products) + across)
            for part in (first, second, third, fourth):
                store(products, corner, load(products, corner) + part)
                corner += len(products)
