"""Nodes and masses that integrate over the covariates, also across a jump in the integrand."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.design.covariates import Aggregate, Continuous, Discrete, Law
from sdsim.errors import InputError

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_BISECTIONS = 36
# Panels along the first continuous covariate and along each other one, by how many there are.
_PANELS = {0: (0, 0), 1: (64, 0), 2: (24, 24), 3: (8, 6)}
_COARSEST_PANELS = (4, 2)
_EXTREME_POINTS = 9
_MOST_NODES = 5_000_000


def nodes(
    laws: Sequence[Law], period: int, inside: Callable[[Floats], Bools] | None = None
) -> tuple[Floats, Floats]:
    """Covariates (nodes, columns) and their masses, which sum to 1.

    Discrete covariates are enumerated and continuous ones get composite Gauss–Legendre rules. The
    first continuous covariate's panels are cut where `inside` changes, so none straddles a jump.
    """
    continuous = {column: law for column, law in enumerate(laws) if isinstance(law, Continuous)}
    fine, coarse = _PANELS.get(len(continuous), _COARSEST_PANELS)
    if not continuous:
        return _product([_rule(law, period, coarse) for law in laws])
    column, law = next(iter(continuous.items()))
    rules = [
        (np.zeros(1), np.ones(1)) if other == column else _rule(laws[other], period, coarse)
        for other in range(len(laws))
    ]
    lines, line_mass = _product(rules, nodes_each=2 * fine * len(_GAUSS_POINTS))

    def place(lines: Floats, probability: Floats) -> Floats:
        x = np.repeat(lines, probability.size // len(lines), axis=0)
        x[:, column] = law.quantile(probability.ravel())
        return x

    edges = np.tile(np.linspace(0, 1, 2 * fine + 1), (len(lines), 1))
    if inside is not None:
        ends = edges[:, ::2]
        status = inside(place(lines, ends)).reshape(ends.shape)
        line, panel = np.nonzero(status[:, 1:] != status[:, :-1])
        low, high = ends[line, panel], ends[line, panel + 1]
        for _ in range(_BISECTIONS if len(line) else 0):
            middle = (low + high) / 2
            before = inside(place(lines[line], middle)) == status[line, panel]
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        # A change at a panel's very end, as where the two supports touch, needs no cut.
        cut = (low > ends[line, panel]) & (high < ends[line, panel + 1])
        edges[line[cut], 2 * panel[cut] + 1] = low[cut]
    probability, mass = _gauss(edges)
    return place(lines, probability), (line_mass[:, None] * mass).ravel()


def extremes(laws: Sequence[Law], period: int) -> Floats:
    """A grid on the support with all its corners, where a monotone index has its extremes."""
    grid = np.linspace(0, 1, _EXTREME_POINTS)
    rules = [
        (law.quantile(grid), np.ones(len(grid)))
        if isinstance(law, Continuous)
        else _rule(law, period, 0)
        for law in laws
    ]
    return _product(rules)[0]


def _rule(law: Law, period: int, panels: int) -> tuple[Floats, Floats]:
    if isinstance(law, Aggregate):
        return np.array([law.path[period]], dtype=float), np.ones(1)
    if isinstance(law, Discrete):
        values, mass = np.array([law.values, law.probabilities], dtype=float)
        return values[mass > 0], mass[mass > 0]
    probability, mass = _gauss(np.linspace(0, 1, panels + 1))
    return law.quantile(probability), mass


def _gauss(edges: Floats) -> tuple[Floats, Floats]:
    """The composite rule on the panels between the edges along the last axis."""
    half = np.diff(edges)[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + _GAUSS_POINTS)
    shape = (*edges.shape[:-1], -1)
    return points.reshape(shape), (half * _GAUSS_WEIGHTS).reshape(shape)


def _product(rules: Sequence[tuple[Floats, Floats]], nodes_each: int = 1) -> tuple[Floats, Floats]:
    sizes = [len(values) for values, _ in rules]
    if (count := prod(sizes) * nodes_each) > _MOST_NODES:
        raise InputError(
            f"The truth of this design needs {count:,} quadrature nodes, and the limit is "
            f"{_MOST_NODES:,}. Give it fewer covariates, or fewer values of each."
        )
    picks = np.indices(sizes).reshape(len(sizes), -1)
    x, mass = np.stack(
        [np.array(rule)[:, pick] for rule, pick in zip(rules, picks, strict=True)], 2
    )
    return x, mass.prod(axis=1)
