"""Nodes and masses that integrate over the covariates, also across a jump in the integrand."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np
from scipy.special import ndtr

from sdsim.arrays import Bools, Floats
from sdsim.design.covariates import (
    Aggregate,
    Continuous,
    Discrete,
    Law,
    independent_parts,
    with_dependence,
)

Inside = Callable[[Floats], Bools]

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_BISECTIONS = 36
# Pairs of panels along each continuous covariate, by how many there are.
_PAIRS = {0: 0, 1: 64, 2: 16, 3: 4, 4: 2}
_GRID = np.linspace(0, 1, 9)
_MOST_NODES = 5_000_000
_MOST_WITH_TAILS = 2
_SOBOL_NODES = 2**20
_TABULATED_QUANTILES = 4096
_MOST_CORNERS = 100_000
_MOST_CLIMBS = 20


def nodes(laws: Sequence[Law], period: int, inside: Inside | None = None) -> tuple[Floats, Floats]:
    """Covariates (nodes, columns) and their masses, which sum to 1.

    Discrete covariates are enumerated, and continuous ones get nested, composite Gauss–Legendre
    rules, whose panels are cut at the edge of the set `inside` so that none straddles a jump.
    Where that grid would be too large or too coarse, the nodes are a Sobol' sequence.
    """
    if not _suits_grid(independent_parts(laws), period):
        parts = _sobol_nodes(independent_parts(laws), period)
        return with_dependence(laws, parts), np.full(len(parts), 1 / len(parts))
    covariates = partial(with_dependence, laws)
    of_parts = inside and (lambda parts: inside(covariates(parts)))
    x, mass = _independent_nodes(independent_parts(laws), period, of_parts)
    return covariates(x), mass


def rule_for(law: Continuous | Discrete, panels: int) -> tuple[Floats, Floats]:
    """The values and masses of one covariate."""
    if isinstance(law, Discrete):
        values, mass = _values_and_masses(law, 0)
        return values, mass
    edges = _edges(law, panels)
    half = np.diff(edges)[:, None] / 2
    probability = edges[:-1, None] + half * (1 + _GAUSS_POINTS)
    return law.quantile(probability.ravel()), (half * _GAUSS_WEIGHTS).ravel()


def _edges(law: Continuous, panels: int) -> Floats:
    """Probabilities from 0 to 1, which crowd toward both ends if the law has tails."""
    if not law.has_tails:
        return np.linspace(0, 1, panels + 1)
    return np.concatenate([[0], ndtr(np.linspace(-5, 5, panels + 1)[1:-1]), [1]])


def _suits_grid(parts: Sequence[Law], period: int) -> bool:
    continuous = [law for law in parts if isinstance(law, Continuous)]
    has_tails = any(law.has_tails for law in continuous)
    if len(continuous) > (_MOST_WITH_TAILS if has_tails else max(_PAIRS)):
        return False
    points = 2 * _PAIRS[len(continuous)] * len(_GAUSS_POINTS)
    return _grid_size(parts, period, points) <= _MOST_NODES


def _grid_size(parts: Sequence[Law], period: int, points: int) -> int:
    return prod(
        points if isinstance(law, Continuous) else _values_and_masses(law, period).shape[1]
        for law in parts
    )


def _sobol_nodes(parts: Sequence[Law], period: int) -> Floats:
    """Scrambled with a fixed seed, so a design's truth is the same on every run."""
    from scipy.stats import qmc

    x = qmc.Sobol(len(parts), seed=0).random(_SOBOL_NODES)
    for column, law in enumerate(parts):
        if isinstance(law, Continuous):
            edges = _edges(law, _TABULATED_QUANTILES)
            x[:, column] = np.interp(x[:, column], edges, law.quantile(edges))
        else:
            values, mass = _values_and_masses(law, period)
            x[:, column] = values[np.searchsorted(np.cumsum(mass[:-1]), x[:, column], "right")]
    return x


def _independent_nodes(
    laws: Sequence[Law], period: int, inside: Inside | None
) -> tuple[Floats, Floats]:
    continuous = [(column, law) for column, law in enumerate(laws) if isinstance(law, Continuous)]
    pairs = _PAIRS[len(continuous)]
    x, mass = _enumerated(laws, period)
    while continuous:
        column, law = continuous.pop()
        edges = np.tile(_edges(law, 2 * pairs), (len(x), 1))
        if inside is not None:
            _cut(edges, x, partial(_reaches, inside, [(column, law), *continuous]))
        half = np.diff(edges)[..., None] / 2
        x = _spread(x, column, law, edges[:, :-1, None] + half * (1 + _GAUSS_POINTS))
        mass = (mass[:, None, None] * half * _GAUSS_WEIGHTS).ravel()
    return x, mass


def extremes(laws: Sequence[Law], period: int, function: Callable[[Floats], Floats]) -> Floats:
    """Rows among which `function`, of shape (rows,) or (D, rows), is least and greatest.

    They are a grid on the support with all its corners, or the ends of climbs over that grid if it
    is too large. Both are exact for a function that is monotone in each covariate.
    """
    parts = independent_parts(laws)
    if _grid_size(parts, period, len(_GRID)) > _MOST_CORNERS:
        values = [
            law.quantile(_GRID)
            if isinstance(law, Continuous)
            else _values_and_masses(law, period)[0]
            for law in parts
        ]

        def heights(rows: Floats) -> Floats:
            found = np.atleast_2d(function(with_dependence(laws, rows)))
            return np.vstack([found, -found])

        return with_dependence(laws, _climbs(values, heights))
    x, _ = _enumerated(parts, period)
    for column, law in enumerate(parts):
        if isinstance(law, Continuous):
            x = _spread(x, column, law, np.tile(_GRID, len(x)))
    return with_dependence(laws, x)


def _climbs(values: list[Floats], heights: Callable[[Floats], Floats]) -> Floats:
    """The middle row, and the top of each height, reached by changing one column at a time."""
    middle = np.array([own[len(own) // 2] for own in values])
    tops = np.tile(middle, (len(heights(middle[None])), 1))
    each = np.arange(len(tops))
    for _ in range(_MOST_CLIMBS):
        before = tops.copy()
        for column, own in enumerate(values):
            tried = np.repeat(tops, len(own), axis=0)
            tried[:, column] = np.tile(own, len(tops))
            reached = heights(tried).reshape(len(tops), len(tops), len(own))[each, each]
            tops[:, column] = own[reached.argmax(axis=1)]
        if np.array_equal(tops, before):
            break
    return np.vstack([middle, tops])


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


def _enumerated(laws: Sequence[Law], period: int) -> tuple[Floats, Floats]:
    """Every combination of the discrete covariates. A continuous one is NaN for now."""
    rules = [_values_and_masses(law, period) for law in laws]
    sizes = [rule.shape[1] for rule in rules]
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
