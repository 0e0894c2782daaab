"""The target's population under the new policy, as quadrature nodes with their true curves."""

from dataclasses import dataclass

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import level_label
from sdsim.design.model import RegionalModel
from sdsim.design.quadrature import nodes

# An index that equals an end of a range, but for rounding, is inside it.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Population:
    """The nodes are sorted by the target's index (its first, if several), ready to be plotted."""

    x: Floats
    """(nodes, columns): the covariates under the new policy."""
    mass: Floats
    """(nodes,): the probabilities, which sum to 1."""
    index: Floats
    """(K + 1, D, nodes): μ_k(x, v*), the target first."""
    curves: Floats
    """(K + 1, nodes): m_k(μ_k(x, v*), x), the target first."""
    supported: Bools
    """(K + 1, nodes): whether the index lies in the range that region k's own data cover."""
    levels: dict[str, Bools]
    """The nodes of each level of `weights_by`. Without one, all are under the label ""."""

    @property
    def matched(self) -> Bools:
        return self.supported[0]


def population_of(model: RegionalModel) -> Population:
    region, regions = model.population_region(), range(len(model.regions()))
    laws, last = model.truth_laws(region), len(region.policy) - 1
    levels: list[float | None] = [None]
    if model.weights_by:
        column = list(region.covariates).index(model.weights_by)
        levels = np.unique(model.under_new_policy(nodes(laws, last)[0])[:, column]).tolist()
    ranges = [[model.index_range(k, level) for level in levels] for k in regions]

    def at_level(x: Floats, level: float | None) -> Bools:
        return np.ones(len(x), dtype=bool) if level is None else x[:, column] == level

    def index(k: int, x: Floats) -> Floats:
        return np.atleast_2d(model.index_at(k, x, model.new_policy))

    def supported(k: int, x: Floats) -> Bools:
        values, inside = index(k, x).T, np.zeros(len(x), dtype=bool)
        for level, (low, high) in zip(levels, ranges[k], strict=True):
            within = (values >= low - _ROUNDING) & (values <= high + _ROUNDING)
            inside |= at_level(x, level) & within.all(axis=1)
        return inside

    x, mass = nodes(laws, last, lambda x: supported(0, model.under_new_policy(x)))
    x = model.under_new_policy(x)
    order = np.argsort(index(0, x)[0], kind="stable")
    x, mass = x[order], mass[order]
    return Population(
        x=x,
        mass=mass,
        index=np.array([index(k, x) for k in regions]),
        curves=np.array([model.mean_outcome(k, x, model.new_policy) for k in regions]),
        supported=np.array([supported(k, x) for k in regions]),
        levels={
            "" if level is None else level_label(level): at_level(x, level) for level in levels
        },
    )
