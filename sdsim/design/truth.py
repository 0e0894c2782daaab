"""A design's population under the new policy, and the true values that follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import level_label
from sdsim.design.model import Region, RegionalModel
from sdsim.design.projection import Projection, project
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


class Assumption(NamedTuple):
    name: str
    holds: bool
    evidence: str


@dataclass(frozen=True, eq=False)
class Truth:
    """With weights by a covariate, H, h, a and b are sums over its levels."""

    theta: float
    """The target's mean outcome under the new policy."""
    pseudo_truth: float
    """θ(w) at the best weights. It equals `theta` under transferability."""
    identified_set: tuple[float, float]
    """The range of θ(w) over all the best weights."""
    baseline: float
    """The target's mean outcome under its last policy."""
    matched_share: float
    H: Floats
    h: Floats
    a: float
    b: Floats
    best_weights: dict[str, float]
    """On the simplex, by source, or by "source | level"."""
    true_weights: dict[str, float]
    """The stated weights if they fit the matched group exactly, else the best ones."""
    composition: dict[str, float]
    """A source's mean outcome under the new policy: over its own people less over the target's."""
    structure: dict[str, float]
    """A source's mean outcome under the new policy over the target's people, less the baseline."""
    null_holds: bool
    """Whether weights on the simplex transfer exactly on the matched group."""
    assumptions: tuple[Assumption, ...]

    @property
    def effect(self) -> float:
        return self.theta - self.baseline


def truth_of(model: RegionalModel, population: Population) -> Truth:
    target, *sources = model.regions()
    mass, matched = population.mass, population.matched
    levels = {
        label: project(population.curves[:, own], mass[own], matched[own], model.stated_weights())
        for label, own in population.levels.items()
    }
    parts = list(levels.values())

    def labelled(field: str) -> dict[str, float]:
        return {
            f"{source.name} | {label}" if label else source.name: float(weight)
            for label, part in levels.items()
            for source, weight in zip(sources, getattr(part, field), strict=True)
        }

    means = (population.curves @ mass).tolist()
    baseline = _mean_outcome(model, 0, model.population_region(), target.policy[-1])
    low, high = np.sum([part.prediction_range for part in parts], axis=0).tolist()
    return Truth(
        theta=means[0],
        pseudo_truth=float(sum(part.a + part.b @ part.weights for part in parts)),
        identified_set=(low, high),
        baseline=baseline,
        matched_share=float(mass @ matched),
        H=np.sum([part.H for part in parts], axis=0),
        h=np.sum([part.h for part in parts], axis=0),
        a=sum(part.a for part in parts),
        b=np.sum([part.b for part in parts], axis=0),
        best_weights=labelled("weights"),
        true_weights=labelled("true_weights"),
        composition={
            source.name: _mean_outcome(model, k, source, model.new_policy) - means[k]
            for k, source in enumerate(sources, 1)
        },
        structure={source.name: means[k] - baseline for k, source in enumerate(sources, 1)},
        null_holds=all(part.fits_matched for part in parts),
        assumptions=_assumptions(model, population, parts),
    )


def _mean_outcome(model: RegionalModel, k: int, region: Region, policy: float) -> float:
    x, mass = nodes(model.truth_laws(region), len(region.policy) - 1)
    return float(mass @ model.mean_outcome(k, x, policy))


def _assumptions(
    model: RegionalModel, population: Population, parts: list[Projection]
) -> tuple[Assumption, ...]:
    mass, matched = population.mass, population.matched
    outside = {
        source.name: share
        for source, share in zip(model.regions()[1:], ~population.supported[1:] @ mass, strict=True)
        if share > 0
    }
    lacking = ", ".join(f"{name} lacks {share:.1%}" for name, share in outside.items())
    misfit = np.empty(len(mass))
    for own, part in zip(population.levels.values(), parts, strict=True):
        misfit[own] = np.abs(population.curves[0, own] - part.weights @ population.curves[1:, own])
    eigenvalue = max(min(np.linalg.eigvalsh(part.H)[0] for part in parts), 0.0)
    identified = all(part.identified for part in parts)
    return (
        Assumption(
            "The matched group is not empty",
            all(matched[own].any() for own in population.levels.values()),
            f"matched share {mass @ matched:.4f}",
        ),
        Assumption(
            "The sources' data cover the new policy",
            not outside,
            f"of the population, {lacking}" if outside else "all of the population",
        ),
        Assumption(
            "Transferability on the matched group",
            all(part.fits_matched for part in parts),
            f"largest misfit {misfit[matched].max(initial=0):.4f}",
        ),
        Assumption(
            "Transferability on everyone",
            all(part.fits_everyone for part in parts),
            f"largest misfit {misfit.max():.4f}",
        ),
        Assumption(
            "H is invertible",
            identified,
            f"least eigenvalue {eigenvalue if identified else 0:.2g}",
        ),
        Assumption(
            "Rows are a random sample",
            model.sampling not in ("panel", "survey"),
            f"sampling: {model.sampling}",
        ),
    )
