"""What the policy still explains once the index is allowed for.

In each region whose policy varies, take the policy's term p in the index, and its square. Their
residuals from a spline in the index are uncorrelated with the outcome if the index is right:

    D(ρ) = Σ rows weight · (Y − Ê[Y | μ]) (p − Ê[p | μ]).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.fitting.index_fits import IndexFits
from sdsim.fitting.indices.base import FittedIndex
from sdsim.fitting.levels import Level
from sdsim.fitting.spline_size import SPARE_TERMS, spline_size, usual_size
from sdsim.fitting.splines import SplineFit

_ROUNDING = 1e-12
_STEP = 1e-3


class Scores(NamedTuple):
    """The last axis is the linear term, then the curvature. One that cannot be tested is 0."""

    total: Floats
    noise: Floats
    """(regions, draws, 2): each region's part of a draw's deviation; NaN if the draw failed."""
    misfit: float
    """The sum of the outcome's squared residuals."""


class _Part(NamedTuple):
    """One region in one level."""

    level: Level
    k: int
    coefficients: Floats
    weights: Floats
    scores: Floats
    """(2, rows)."""
    gradient: Floats
    """(2, q): how their weighted sums move with γ."""
    misfit: float


def policy_scores(fits: IndexFits, strength: float) -> Scores:
    varied = [
        (level, k)
        for level in fits.levels
        for k, part in enumerate(level.regions)
        if np.ptp(part.rows.policy) > 0
    ]
    parts = fits.map(lambda place: _part(fits, place[0], place[1], strength), varied)
    noise = fits.map_draws(partial(_noise, fits, parts, strength), fits.batches)
    return Scores(
        sum((part.scores @ part.weights for part in parts), start=np.zeros(2)),
        np.concatenate([np.zeros((len(fits.blocks) - 1, 0, 2)), *noise], axis=1),
        sum(part.misfit for part in parts),
    )


def _part(fits: IndexFits, level: Level, k: int, strength: float) -> _Part:
    rows, index = level.regions[k].rows, fits.index(level, k, strength)
    weights = rows.weights

    def values(coefficients: Floats) -> Floats:
        found = index.values(coefficients[None], rows.x, rows.policy)[0]
        return found - found.mean(axis=1, keepdims=True)

    observed = values(index.coefficients)
    terms = fits.shared(
        (_policy_terms, fits.key(level, k, 1.0)),
        lambda: _policy_terms(fits.index(level, k, 1.0), level, k),
    )
    size, modest = (
        spline_size(level.regions[k], observed, terms),
        usual_size(observed) + SPARE_TERMS,
    )
    spline = SplineFit(observed, weights, size)
    residual_terms = spline.residuals(terms)
    # What is left of a term that the index alone decides is rounding.
    residual_terms[residual_terms**2 @ weights <= _ROUNDING * (terms**2 @ weights)] = 0
    linear, curved = residual_terms
    if linear.any():
        curved -= linear * (weights @ (linear * curved)) / (weights @ linear**2)
        curved *= curved**2 @ weights > _ROUNDING * (terms[1] ** 2 @ weights)

    outcome = rows.outcome - rows.outcome.mean()
    residuals = spline.residuals(outcome)
    # A spline with nearly a term for each cell has wild slopes.
    smooth = spline if size <= modest else SplineFit(observed, weights, modest)
    slopes, gradient = smooth.slopes(outcome), np.zeros((2, len(index.coefficients)))
    for j, coefficient in enumerate(index.coefficients):
        step = _STEP * (abs(coefficient) or 1.0) * np.eye(len(index.coefficients))[j]
        moves = values(index.coefficients + step) - values(index.coefficients - step)
        # The spline follows any move that is a function of the index, such as a covariate's origin.
        change = (slopes * smooth.residuals(moves)).sum(axis=0) / (2 * step[j])
        gradient[:, j] = -residual_terms @ (weights * change)
    scores, misfit = residual_terms * residuals, float(weights @ residuals**2)
    return _Part(level, k, index.coefficients, weights, scores, gradient, misfit)


def _policy_terms(index: FittedIndex, level: Level, k: int) -> Floats:
    """(2, rows): p and, with three policies or more, its square about the usual policy.

    Each is multiplied by the outcome's slope on the index. An index's sign and scale may be
    arbitrary, and this makes the regions' terms add up rather than cancel.
    """
    rows = level.regions[k].rows
    policies = np.unique(rows.policy)
    usual = np.full(len(rows), policies[len(policies) // 2])
    now, then = (index.values(index.coefficients[None], rows.x, v)[0] for v in (rows.policy, usual))
    roots = np.sqrt(rows.weights / rows.weights.sum())
    centred = now - (now @ roots**2)[:, None]
    slope = np.linalg.lstsq((centred * roots).T, (rows.outcome - rows.outcome.mean()) * roots)[0]
    term = slope @ (now - then)
    return np.array([term, term**2 * (len(policies) > 2)])


def _noise(fits: IndexFits, parts: list[_Part], strength: float, keys: Ints) -> Floats:
    """D is linear in the outcomes, and to first order the splines' own errors do not move it."""
    noise = np.zeros((len(fits.blocks) - 1, len(keys), 2))
    weights = {k: fits.blocks[k].weights(keys) for k in {part.k for part in parts}}
    for level, k, coefficients, own, scores, gradient, _ in parts:
        changes = level.regions[k].select(weights[k]) - own
        moves = fits.draws(level, k, strength, keys, weights[k]) - coefficients
        # A product for each draw, so that none is rounded differently for its neighbours.
        noise[k] += (changes[:, None] @ scores.T + moves[:, None] @ gradient.T)[:, 0]
    return noise
