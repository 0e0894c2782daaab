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
from sdsim.fitting.indices.strength import fits_policy_coefficient
from sdsim.fitting.levels import Level
from sdsim.fitting.smoothers.smoothing_spline import Basis, SmoothingSpline, has_many_values
from sdsim.fitting.spline_size import SPARE_TERMS, spline_size, usual_size
from sdsim.fitting.splines import SplineFit

_ROUNDING = 1e-12
_COEFFICIENTS_AT_ONCE = 16
_STEP = 1e-3


class Scores(NamedTuple):
    """The last axis is the linear term, then the curvature. One that cannot be tested is 0."""

    total: Floats
    noise: Floats
    """(regions, draws, 2): each region's part of a draw's deviation; NaN if the draw failed."""
    misfit: float
    """The sum of the outcome's squared residuals."""
    bias: float = 0.0
    """What was taken out of the linear term, for the noise in the fitted indices."""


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
    term: Floats
    """p."""


def policy_scores(fits: IndexFits, strength: float) -> Scores:
    varied = [
        (level, k)
        for level in fits.levels
        for k, part in enumerate(level.regions)
        if np.ptp(part.rows.policy) > 0
    ]
    parts = fits.map(lambda place: _part(fits, place[0], place[1], strength), varied)
    drawn = fits.map_draws(partial(_noise, fits, parts, strength), fits.batches)
    noise = np.concatenate([np.zeros((len(fits.blocks) - 1, 0, 2)), *drawn], axis=1)
    total, bias = sum((part.scores @ part.weights for part in parts), start=np.zeros(2)), 0.0
    if fits.options.index_fit == "robust":
        if fits_policy_coefficient(fits.model, fits.sample):
            # The fit has set this term to zero. What is left of it only compares two links.
            total[0] = noise[..., 0] = 0
        else:
            bias = sum(fits.map(partial(_bias, fits, strength), parts))
    return Scores(total - [bias, 0], noise, sum(part.misfit for part in parts), bias)


def _part(fits: IndexFits, level: Level, k: int, strength: float) -> _Part:
    rows, index = level.regions[k].rows, fits.index(level, k, strength)
    weights = rows.weights

    def values(coefficients: Floats) -> Floats:
        found = index.values(coefficients, rows.x, rows.policy)
        return found - found.mean(axis=2, keepdims=True)

    observed = values(index.coefficients[None])[0]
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
    left = outcome
    if fits.options.index_fit == "robust" and has_many_values(observed):
        # A dozen terms cannot follow a steep curve as closely as a nearly exact outcome needs.
        left = (
            Basis.of(observed[0], weights).fit(outcome, level.regions[k].effective_size).residuals
        )
    residuals = spline.residuals(left)
    # A spline with nearly a term for each cell has wild slopes.
    smooth = spline if size <= modest else SplineFit(observed, weights, modest)
    slopes, gradient = smooth.slopes(outcome), np.zeros((2, len(index.coefficients)))
    sizes = _STEP * np.where(index.coefficients == 0, 1.0, np.abs(index.coefficients))
    for first in range(0, len(sizes), _COEFFICIENTS_AT_ONCE):
        some = slice(first, first + _COEFFICIENTS_AT_ONCE)
        steps = np.diag(sizes)[some]
        moves = values(index.coefficients + steps) - values(index.coefficients - steps)
        # The spline follows any move that is a function of the index, such as a covariate's origin.
        changes = (slopes * smooth.residuals(moves)).sum(axis=1) / (2 * sizes[some, None])
        gradient[:, some] = -residual_terms @ (weights * changes).T
    scores, misfit = residual_terms * residuals, float(weights @ residuals**2)
    return _Part(level, k, index.coefficients, weights, scores, gradient, misfit, terms[0])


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
    for level, k, coefficients, own, scores, gradient, *_ in parts:
        changes = level.regions[k].select(weights[k]) - own
        moves = fits.draws(level, k, strength, keys, weights[k]) - coefficients
        # A product for each draw, so that none is rounded differently for its neighbours.
        noise[k] += (changes[:, None] @ scores.T + moves[:, None] @ gradient.T)[:, 0]
    return noise


def _bias(fits: IndexFits, strength: float, part: _Part) -> float:
    """The linear term's mean shift over the draws, with the splines refitted in each.

    Noise in γ flattens the curve, and leaves the policy something to explain. That is of second
    order, so `_noise` misses it, but it adds up over covariates and regions.
    """
    region, index = part.level.regions[part.k], fits.index(part.level, part.k, strength)
    rows, spline = region.rows, SmoothingSpline(effective_rows=region.effective_size)
    observed = index.values(part.coefficients[None], rows.x, rows.policy)
    if observed.shape[1] > 1 or not (part.gradient[0].any() and fits.batches):
        return 0.0
    bandwidth = spline.cross_validate(observed[0], rows.outcome, rows.weights)

    def linear_term(at: Floats, weights: Floats) -> Floats:
        outcome, term = (
            each - spline.curve(at, each, weights, at, weights, bandwidth).values
            for each in (rows.outcome, part.term)
        )
        return (weights * outcome * term).sum(axis=1)

    drawn = []
    for keys in fits.batches:
        weights = fits.blocks[part.k].weights(keys)
        coefficients = fits.draws(part.level, part.k, strength, keys, weights)
        if (fitted := np.isfinite(coefficients).all(axis=1)).any():
            at = index.values(coefficients[fitted], rows.x, rows.policy)
            drawn += list(linear_term(at, region.select(weights)[fitted]))
    return float(np.mean(drawn) - linear_term(observed, rows.weights[None])[0]) if drawn else 0.0
