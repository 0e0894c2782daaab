"""The least-squares loss of D indices, with their unknown link profiled out as a power series.

Each index is standardised to z, so the loss depends on the direction of its coefficients alone.
The link is linear in z plus a polynomial in u = z / √(2 + z²). As u is bounded, a far row cannot
bend the link where the data are, and no row has to be trimmed.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel
from sdsim.fitting.cholesky import cholesky_solve
from sdsim.fitting.indices.linear import dot

# On a short range z is almost a polynomial in u. This ridge keeps the two apart.
RIDGE = 1e-9


class Series(NamedTuple):
    """The link's terms, as monomials in (z, u): first 1, then each z, then the powers of u."""

    powers: Ints
    """(terms, 2 D): the exponents."""
    lowered: Ints
    """(terms, 2 D): the term that has one power less of a variable, or 0."""
    first_pair: Ints
    """(terms, terms): the flat position of the first pair of terms with the same product."""


class Draw(NamedTuple):
    """The rows of one draw that have weight, with the weights scaled to sum to one."""

    features: Floats
    """(q, rows), centred."""
    covariance: Floats
    """(q, q), of the features."""
    roots: Floats
    """The square roots of the weights."""
    outcome: Floats
    """Times `roots`."""


@cache
def power_series(dimensions: int, degree: int) -> Series:
    zero = (0,) * dimensions
    of_u = [zero]
    for total in range(degree):
        lower = [power for power in of_u if sum(power) == total]
        of_u += sorted({_changed(power, d, 1) for power in lower for d in range(dimensions)})
    terms = [zero + zero]
    terms += [_changed(zero, d, 1) + zero for d in range(dimensions)]
    terms += [zero + power for power in of_u[1:]]
    position = {term: k for k, term in enumerate(terms)}
    lowered = [[position.get(_changed(term, v, -1), 0) for v in range(len(term))] for term in terms]
    seen: dict[tuple[int, ...], int] = {}
    first_pair = [
        seen.setdefault(tuple(map(sum, zip(*pair, strict=True))), flat)
        for flat, pair in enumerate(product(terms, terms))
    ]
    return Series(np.array(terms), np.array(lowered), np.reshape(first_pair, (len(terms), -1)))


def fitted_link(z: Floats, outcome: Floats, shares: Floats, series: Series) -> Floats:
    """The best link's value at each row, for one standardised index."""
    of_z, of_u = series.powers.T[..., None]
    terms, roots = z**of_z * (z / np.sqrt(2 + z**2)) ** of_u, np.sqrt(shares)
    return _fit_link(terms * roots, outcome * roots, series) @ terms


def _changed(power: tuple[int, ...], variable: int, change: int) -> tuple[int, ...]:
    return (*power[:variable], power[variable] + change, *power[variable + 1 :])


@kernel
def add_multiple(total: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * vector[i]


@kernel
def _fit_link(terms: Floats, outcome: Floats, series: Series) -> Floats:
    size = len(terms)
    gram, link = np.empty((size, size)), np.empty(size)
    for j in range(size):
        link[j] = dot(terms[j], outcome)
        for k in range(size):
            first = series.first_pair[j, k]
            if first == j * size + k:
                gram[j, k] = dot(terms[j], terms[k])
            else:
                gram[j, k] = gram[first // size, first % size]
    for j in range(1, size):
        gram[j, j] += RIDGE
    cholesky_solve(gram, link)
    return link


@kernel
def profiled_loss(
    gamma: Floats, draw: Draw, starts: Ints, series: Series, gradient: Floats
) -> float:
    """The mean squared residual at the best link; its gradient in γ goes into `gradient`.

    Index d has the features from `starts[d]` up to `starts[d + 1]`.
    """
    dimensions, rows, size = len(starts) - 1, len(draw.roots), len(series.powers)
    variables, stretch = np.zeros((2 * dimensions, rows)), np.empty((dimensions, rows))
    spread, with_index = np.zeros(dimensions), np.zeros(len(gamma))
    for d in range(dimensions):
        for j in range(starts[d], starts[d + 1]):
            for k in range(starts[d], starts[d + 1]):
                with_index[j] += draw.covariance[j, k] * gamma[k]
            spread[d] += gamma[j] * with_index[j]
        spread[d] = np.sqrt(spread[d])
        z, u, du_dz = variables[d], variables[dimensions + d], stretch[d]
        for j in range(starts[d], starts[d + 1]):
            add_multiple(z, gamma[j] / spread[d], draw.features[j])
        for i in range(rows):
            shrink = 1.0 / np.sqrt(2.0 + z[i] * z[i])
            u[i] = z[i] * shrink
            du_dz[i] = 2.0 * shrink * shrink * shrink

    terms = np.empty((size, rows))
    for i in range(rows):
        terms[0, i] = draw.roots[i]
    for k in range(1, size):
        v = 0
        while series.powers[k, v] == 0:
            v += 1
        term, lower, variable = terms[k], terms[series.lowered[k, v]], variables[v]
        for i in range(rows):
            term[i] = lower[i] * variable[i]

    link = _fit_link(terms, draw.outcome, series)
    residual = draw.outcome.copy()
    for k in range(size):
        add_multiple(residual, -link[k], terms[k])

    # The link is at its optimum, so its own response to γ drops out of the gradient.
    for d in range(dimensions):
        v, pull, du_dz, linear = dimensions + d, np.zeros(rows), stretch[d], link[1 + d]
        for k in range(size):
            if series.powers[k, v] > 0:
                add_multiple(pull, series.powers[k, v] * link[k], terms[series.lowered[k, v]])
        for i in range(rows):
            pull[i] = residual[i] * (pull[i] * du_dz[i] + linear * draw.roots[i])
        along_index = dot(pull, variables[d]) / spread[d]
        for j in range(starts[d], starts[d + 1]):
            across = dot(pull, draw.features[j]) - with_index[j] * along_index
            gradient[j] = -2.0 * across / spread[d]
    return dot(residual, residual) + RIDGE * dot(link[1:], link[1:])
