"""BFGS on the profiled loss, for one set of weights or for every draw of a bootstrap.

The features come whitened and γ has unit length in each index, so a step's length is about the
angle by which it turns the indices.
"""

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel
from sdsim.fitting.cholesky import cholesky_solve
from sdsim.fitting.indices.linear import dot
from sdsim.fitting.indices.series_link import Draw, Series, add_multiple, profiled_loss

# Convergence is superlinear, so the error left after so short a step is shorter still.
_LAST_STEP = 1e-5
_LONGEST_STEP = 0.5
_MOST_EVALUATIONS = 200
_LEAST_VARIANCE = 1e-10


@kernel
def gather(features: Floats, outcome: Floats, weights: Floats) -> Draw:
    """The rows with weight, from (q, rows) features."""
    kept = np.empty(len(weights) + 1, np.int64)
    rows, total = 0, 0.0
    for i in range(len(weights)):
        kept[rows] = i
        rows += weights[i] > 0
        total += weights[i]
    size = len(features)
    shares, roots, scaled = np.empty(rows), np.empty(rows), np.empty(rows)
    for i in range(rows):
        shares[i], scaled[i] = weights[kept[i]], outcome[kept[i]]
    for i in range(rows):
        shares[i] /= total
        roots[i] = np.sqrt(shares[i])
        scaled[i] *= roots[i]
    centred, covariance, weighted = np.empty((size, rows)), np.empty((size, size)), np.empty(rows)
    for j in range(size):
        feature = centred[j]
        for i in range(rows):
            feature[i] = features[j, kept[i]]
        mean = dot(feature, shares)
        for i in range(rows):
            feature[i] -= mean
            weighted[i] = feature[i] * shares[i]
        for k in range(j + 1):
            covariance[j, k] = covariance[k, j] = dot(weighted, centred[k])
    return Draw(centred, covariance, roots, scaled)


@kernel
def _update(inverse: Floats, step: Floats, change: Floats) -> None:
    curvature = dot(step, change)
    if curvature <= 0:
        # The loss is concave along the step, so the next one should be longer.
        for j in range(len(step)):
            for k in range(len(step)):
                inverse[j, k] *= 2.0
        return
    mapped = np.empty(len(step))
    for j in range(len(step)):
        mapped[j] = dot(inverse[j], change)
    along = 1.0 + dot(change, mapped) / curvature
    for j in range(len(step)):
        for k in range(len(step)):
            crossed = step[j] * mapped[k] + mapped[j] * step[k]
            inverse[j, k] += (along * step[j] * step[k] - crossed) / curvature


@kernel
def descend(gamma: Floats, inverse: Floats, draw: Draw, starts: Ints, series: Series) -> bool:
    """Move γ, in place, within the span of the inverse Hessian. True if it reached a minimum."""
    size, inverse = len(gamma), inverse.copy()
    gradient, change, step = np.empty(size), np.empty(size), np.empty(size)
    loss = profiled_loss(gamma, draw, starts, series, gradient)
    limit = _LONGEST_STEP
    for _ in range(_MOST_EVALUATIONS):
        for j in range(size):
            step[j] = -dot(inverse[j], gradient)
        length = np.sqrt(dot(step, step))
        if length < _LAST_STEP:
            add_multiple(gamma, 1.0, step)
            return True
        trial = gamma.copy()
        for j in range(size):
            step[j] *= min(1.0, limit / length)
            trial[j] += step[j]
        trial_loss = profiled_loss(trial, draw, starts, series, change)
        if not trial_loss <= loss * (1 + 1e-13) + 1e-4 * dot(step, gradient):
            limit = min(limit, length) / 3
            continue
        add_multiple(gamma, 1.0, step)
        for j in range(size):
            gradient[j], change[j] = change[j], change[j] - gradient[j]
        _update(inverse, step, change)
        loss, limit = trial_loss, _LONGEST_STEP
    return False


@kernel
def _has_full_rank(covariance: Floats, starts: Ints) -> bool:
    for d in range(len(starts) - 1):
        first, size = starts[d], starts[d + 1] - starts[d]
        block = np.empty((size, size))
        for j in range(size):
            for k in range(size):
                block[j, k] = covariance[first + j, first + k]
            block[j, j] -= _LEAST_VARIANCE
        if not cholesky_solve(block, np.zeros(size)):
            return False
    return True


@kernel
def refit_draws(
    gamma: Floats,
    inverse: Floats,
    features: Floats,
    outcome: Floats,
    weights: Floats,
    starts: Ints,
    series: Series,
) -> Floats:
    """Descend from γ for each row of `weights`. NaN where features are collinear or it fails."""
    found = np.full((len(weights), len(gamma)), np.nan)
    for number in range(len(weights)):
        draw, moved = gather(features, outcome, weights[number]), gamma.copy()
        if _has_full_rank(draw.covariance, starts) and descend(
            moved, inverse, draw, starts, series
        ):
            for j in range(len(gamma)):
                found[number, j] = moved[j]
    return found
