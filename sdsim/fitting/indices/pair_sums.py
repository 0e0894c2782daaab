"""Sums over all pairs of rows for the Honoré–Powell loss, by sweeping a sorted list.

With c = -μ and e = y + c, a row is the interval (c, e): a point if it is censored. The gradient is

    -2 Σ_i w_i x_i Σ_j w_j [max(e_i, c_j) - max(e_j, c_i)]

and the Hessian is 2 Σ w_i w_j (x_i - x_j)(x_i - x_j)' over the pairs whose intervals overlap. Both
are running sums over the intervals' ends in order. The common factor 2 is left out here.
"""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel
from sdsim.fitting.indices.linear import dot
from sdsim.fitting.sorting import Sorter, bucket_sort, new_sorter, repair_sort

_MOST_QUASI_NEWTON_STEPS = 12
_NEGLIGIBLE = 1e-12


class Ends(NamedTuple):
    """The ends of the rows' intervals, group by group. Only rows of one group are paired."""

    bounds: Ints
    """Where each group starts, and the last one stops."""
    row: Ints
    base: Floats
    """The position at γ = 0."""
    x: Floats
    """(covariates, ends)."""
    opens: Floats
    """1 at a c, else 0."""
    closes: Floats
    """1 at an e, else 0. A censored row has a single end, which opens and closes."""
    length: Floats
    """y at an e, else 0."""


class Sweep(NamedTuple):
    """The ends under one draw's weights, with buffers."""

    order: Ints
    """The ends of positive weight, group by group, as last sorted."""
    bounds: Ints
    opening: Floats
    closing: Floats
    total_length: Floats
    position: Floats
    residual: Floats
    sorter: Sorter


@kernel
def new_sweep(ends: Ends) -> Sweep:
    size, groups = len(ends.row), len(ends.bounds) - 1
    return Sweep(
        np.empty(size + 1, np.uint32),
        np.zeros(groups + 1, np.int64),
        np.empty(size),
        np.empty(size),
        np.empty(groups),
        np.empty(size),
        np.empty(size),
        new_sorter(size),
    )


@kernel
def load_weights(ends: Ends, weights: Floats, sweep: Sweep) -> None:
    order, opening, closing, residual = sweep.order, sweep.opening, sweep.closing, sweep.residual
    row, opens, closes = ends.row, ends.opens, ends.closes
    kept = np.uint64(0)
    for group in range(len(ends.bounds) - 1):
        start, stop = ends.bounds[group], ends.bounds[group + 1]
        for end in range(np.uint64(start), np.uint64(stop)):
            weight = opening[end] = weights[row[end]]
            order[kept] = end
            kept += np.uint64(weight > 0)
        sweep.bounds[group + 1] = kept
        sweep.total_length[group] = dot(opening[start:stop], ends.length[start:stop])
    for k in range(len(row)):
        closing[k] = opening[k] * closes[k]
        opening[k] *= opens[k]
        residual[k] = 0.0


@kernel
def move_ends(ends: Ends, gamma: Floats, position: Floats) -> None:
    base = ends.base
    for k in range(len(base)):
        position[k] = base[k]
    for column in range(len(gamma)):
        x, coefficient = ends.x[column], gamma[column]
        for k in range(len(base)):
            position[k] -= coefficient * x[k]


@kernel
def gradient(ends: Ends, gamma: Floats, sweep: Sweep, far: bool, result: Floats) -> None:
    """Write half the gradient. `far` says that γ is far from where the ends were last sorted."""
    opening, closing, residual = sweep.opening, sweep.closing, sweep.residual
    position, keys = sweep.position, sweep.sorter.keys
    move_ends(ends, gamma, position)
    for group in range(len(sweep.bounds) - 1):
        order = sweep.order[sweep.bounds[group] : sweep.bounds[group + 1]]
        if far and len(order) > 0:
            bucket_sort(position, order, sweep.sorter)
        else:
            repair_sort(position, order, sweep.sorter)
        opened = closed = opened_at = 0.0
        closed_at = -sweep.total_length[group]
        for k in range(len(order)):
            end, here = order[k], keys[k]
            opens, closes = opening[end], closing[end]
            residual[end] = opens * (here * closed - closed_at) - closes * (
                here * opened - opened_at
            )
            opened += opens
            closed += closes
            opened_at += opens * here
            closed_at += closes * here
    for column in range(len(gamma)):
        result[column] = dot(ends.x[column], residual)


@kernel
def hessian(ends: Ends, sweep: Sweep) -> Floats:
    """Half the Hessian, at the γ of the last call of `gradient`."""
    x, p = ends.x, len(ends.x)
    result = np.zeros((p, p))
    for group in range(len(sweep.bounds) - 1):
        # The weight, and the first and second moments, of the intervals that are open.
        count, first, second = 0.0, np.zeros(p), np.zeros((p, p))
        for end in sweep.order[sweep.bounds[group] : sweep.bounds[group + 1]]:
            opens = sweep.opening[end]
            change = opens - sweep.closing[end]
            for i in range(p):
                for j in range(p):
                    product = x[i, end] * x[j, end]
                    cross = x[i, end] * first[j] + first[i] * x[j, end]
                    result[i, j] += opens * (count * product - cross + second[i, j])
                    second[i, j] += change * product
            for i in range(p):
                first[i] += change * x[i, end]
            count += change
    return result


@kernel
def identifies(ends: Ends, sweep: Sweep) -> bool:
    """Whether differences between uncensored rows of positive weight span the covariates."""
    x, p = ends.x, len(ends.x)
    basis, rank = np.empty((p, p)), 0
    for group in range(len(sweep.bounds) - 1):
        anchor = -1
        for end in sweep.order[sweep.bounds[group] : sweep.bounds[group + 1]]:
            if rank == p:
                return True
            if ends.length[end] == 0:
                continue
            anchor = end if anchor < 0 else anchor
            new = basis[rank]
            for i in range(p):
                new[i] = x[i, end] - x[i, anchor]
            for old in basis[:rank]:
                shadow = dot(old, new) / dot(old, old)
                for i in range(p):
                    new[i] -= shadow * old[i]
            rank += dot(new, new) > _NEGLIGIBLE
    return rank == p


@kernel
def _update_inverse(inverse: Floats, step: Floats, change: Floats, image: Floats) -> None:
    """The BFGS update of an inverse Hessian, from a step and the gradient's change over it."""
    curvature = dot(step, change)
    if curvature <= 0:
        return
    for i in range(len(step)):
        image[i] = dot(inverse[i], change)
    factor = 1 + dot(image, change) / curvature
    for i in range(len(step)):
        for j in range(len(step)):
            outer = factor * step[i] * step[j] - image[i] * step[j] - step[i] * image[j]
            inverse[i, j] += outer / curvature


@kernel
def refit_draws(
    ends: Ends, weights: Floats, start: Floats, start_inverse: Floats, tolerance: float
) -> Floats:
    """γ for each draw, by BFGS from the sample's γ, sort order and inverse Hessian.

    A draw is NaN when its steps did not settle, or it does not identify γ.
    """
    p = len(start)
    result = np.full((len(weights), p), np.nan)
    sweep = new_sweep(ends)
    slope, change, step, image = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    for draw in range(len(weights)):
        load_weights(ends, weights[draw], sweep)
        if not identifies(ends, sweep):
            continue
        gamma, inverse = start.copy(), start_inverse.copy()
        for iteration in range(_MOST_QUASI_NEWTON_STEPS):
            gradient(ends, gamma, sweep, iteration == 1, slope)
            if iteration > 0:
                for i in range(p):
                    change[i] += slope[i]
                _update_inverse(inverse, step, change, image)
            for i in range(p):
                step[i] = -dot(inverse[i], slope)
                gamma[i] += step[i]
                change[i] = -slope[i]
            size = dot(step, step)
            if size < tolerance**2:
                for i in range(p):
                    result[draw, i] = gamma[i]
            if not tolerance**2 <= size < 1 / _NEGLIGIBLE:
                break
    return result
