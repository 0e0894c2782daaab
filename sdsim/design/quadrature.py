"""Nodes and masses that integrate over the covariates, also across a jump in the integrand."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.design.covariates import (
    Aggregate,
    Continuous,
    Discrete,
    Law,
    independent_parts,
    with_dependence,
)
from sdsim.errors import InputError

Inside = Callable[[Floats], Bools]

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_BISECTIONS = 36
# Pairs of panels along each continuous covariate, by how many there are. With more, it is one pair.
_PAIRS = {1: 64, 2: 16, 3: 4, 4: 2}
_GRID = np.linspace(0, 1, 9)
_MOST_NODES = 5_000_000


def nodes(laws: Sequence[Law], period: int, inside: Inside | None = None) -> tuple[Floats, Floats]:
    """Covariates (nodes, columns) and their masses, which sum to 1.

    Discrete covariates are enumerated, and continuous ones get nested, composite Gauss–Legendre
    rules, whose panels are cut at the edge of the set `inside` so that none straddles a jump.
    """
    covariates = partial(with_dependence, laws)
    of_parts = inside and (lambda parts: inside(covariates(parts)))
    x, mass = _independent_nodes(independent_parts(laws), period, of_parts)
    return covariates(x), mass


def _independent_nodes(
    laws: Sequence[Law], period: int, inside: Inside | None
) -> tuple[Floats, Floats]:
    continuous = [(column, law) for column, law in enumerate(laws) if isinstance(law, Continuous)]
    pairs = _PAIRS.get(len(continuous), 1)
    x, mass = _enumerated(laws, period, 2 * pairs * len(_GAUSS_POINTS))
    while continuous:
        column, law = continuous.pop()
        edges = np.tile(np.linspace(0, 1, 2 * pairs + 1), (len(x), 1))
        if inside is not None:
            _cut(edges, x, partial(_reaches, inside, [(column, law), *continuous]))
        half = np.diff(edges)[..., None] / 2
        x = _spread(x, column, law, edges[:, :-1, None] + half * (1 + _GAUSS_POINTS))
        mass = (mass[:, None, None] * half * _GAUSS_WEIGHTS).ravel()
    return x, mass


def extremes(laws: Sequence[Law], period: int) -> Floats:
    """A grid on the support with all its corners, where a monotone index has its extremes."""
    parts = independent_parts(laws)
    x, _ = _enumerated(parts, period, len(_GRID))
    for column, law in enumerate(parts):
        if isinstance(law, Continuous):
            x = _spread(x, column, law, np.tile(_GRID, len(x)))
    return with_dependence(laws, x)


def _cut(edges: Floats, x: Floats, status: Callable[[Floats, Floats], Bools]) -> None:
    """Move the edge between each pair of panels to where the status changes, if it does."""
    ends = edges[:, ::2]
    at_ends = status(x, ends).reshape(ends.shape)
    row, pair = np.nonzero(at_ends[:, 1:] != at_ends[:, :-1])
    low, high = ends[row, pair], ends[row, pair + 1]
    for _ in range(_BISECTIONS if len(row) else 0):
        middle = (low + high) / 2
        before = status(x[row], middle) == at_ends[row, pair]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    # A change at a pair's very end, as where two supports touch, needs no cut.
    within = (low > ends[row, pair]) & (high < ends[row, pair + 1])
    edges[row[within], 2 * pair[within] + 1] = low[within]


def _reaches(
    inside: Inside, open_columns: list[tuple[int, Continuous]], x: Floats, probability: Floats
) -> Bools:
    """With the first open column at these quantiles, can the others take a row inside?"""
    x = _spread(x, *open_columns[0], probability)
    for column, law in open_columns[1:]:
        x = _spread(x, column, law, np.tile(_GRID, len(x)))
    return np.logical_or.reduce(inside(x).reshape(probability.size, -1), axis=1)


def _spread(x: Floats, column: int, law: Continuous, probability: Floats) -> Floats:
    """Each row of x, repeated with the column at each of that row's quantiles."""
    x = np.repeat(x, probability.size // len(x), axis=0)
    x[:, column] = law.quantile(probability.ravel())
    return x


def _enumerated(laws: Sequence[Law], period: int, points: int) -> tuple[Floats, Floats]:
    """Every combination of the discrete covariates. A continuous one awaits its `points` values."""
    rules = [_values_and_masses(law, period) for law in laws]
    sizes = [rule.shape[1] for rule in rules]
    count = prod(sizes) * points ** sum(isinstance(law, Continuous) for law in laws)
    if count > _MOST_NODES:
        raise InputError(
            f"The truth of this design needs {count:,} quadrature nodes, and the limit is "
            f"{_MOST_NODES:,}. Give it fewer covariates, or fewer values of each."
        )
    picks = np.indices(sizes).reshape(len(sizes), -1)
    x, mass = np.stack([rule[:, pick] for rule, pick in zip(rules, picks, strict=True)], axis=2)
    return x, mass.prod(axis=1)


def _values_and_masses(law: Law, period: int) -> Floats:
    if isinstance(law, Continuous):
        return np.array([[np.nan], [1.0]])
    if isinstance(law, Aggregate):
        return np.array([[law.path[period]], [1.0]])
    assert isinstance(law, Discrete)
    rule = np.array([law.values, law.probabilities], dtype=float)
    return rule[:, rule[1] > 0]
