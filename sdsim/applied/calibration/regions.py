"""The regions that a calibrated design states: their indices and smooth curves, and the truth.

All of this follows from the stored rows of the table, and is not saved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from sdsim.arrays import Bools, Floats
from sdsim.data.checks import check_sample
from sdsim.data.sample import Rows, Sample
from sdsim.data.stored import StoredRows
from sdsim.design.projection import Projection, project
from sdsim.design.wages import SHOCK_CHANCES, SHOCKS
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.regression import is_binary
from sdsim.fitting.index_fits import IndexFits, check_applies, remembering
from sdsim.fitting.indices.base import FittedIndex, IndexModel
from sdsim.fitting.indices.strength import why_no_strength
from sdsim.fitting.indices.wage_index import is_wage_index
from sdsim.fitting.matching import within_range
from sdsim.fitting.options import FitOptions
from sdsim.fitting.splines import b_splines

_FEWEST_ROWS = 50
_TERMS = {1: 20, 2: 7}
_FEWEST_TERMS = 4
_BINS = {1: 200, 2: 20}
_FEWEST_BINS = 6
_PENALTIES = 10.0 ** np.arange(8, -3, -1)
# Generalised cross-validation is known to undersmooth now and then, unless terms cost more.
_COST_OF_A_TERM = 1.4
_RIDGE = 1e-8
_MOST_STEPS = 40
_TOLERANCE = 1e-8
_SURE = 1e-9

Index = Callable[[Floats, Any], Floats]
"""(D, rows), from the covariates and a policy for all rows or for each."""


@dataclass(frozen=True, eq=False)
class SmoothRegion:
    rows: Rows
    index: Index
    curve: Callable[[Floats], Floats]
    wage_index: Index | None
    """x'γ − log v, whatever the policy's strength; None if the design has no wages."""


def stored(sample: Sample) -> StoredRows:
    parts = [sample.target, *sample.sources]
    if sample.population is not sample.target:
        parts.append(sample.population)
    if sample.new_x is not None:
        parts.append(replace(sample.population, x=sample.new_x))
    facts = {
        "sources": len(sample.sources),
        "own_population": sample.population is not sample.target,
        "spillover": sample.new_x is not None,
        "covariates": sample.covariates,
        "categories": sample.categories,
        "new_policy": sample.new_policy,
    }
    return StoredRows.of(parts, facts)


@lru_cache(maxsize=4)
def table_of(data: StoredRows) -> Sample:
    parts, facts, _ = data.contents
    try:
        regions = 1 + facts["sources"]
        sample = Sample(
            target=parts[0],
            sources=parts[1:regions],
            population=parts[regions if facts["own_population"] else 0],
            covariates=tuple(facts["covariates"]),
            new_policy=facts["new_policy"],
            new_x=parts[-1].x if facts["spillover"] else None,
            categories={name: tuple(values) for name, values in facts["categories"].items()},
        )
    except (KeyError, IndexError, TypeError):
        raise InputError("the data are not a file that `sdsim calibrate` wrote.") from None
    check_sample(sample)
    return sample


@lru_cache(maxsize=8)
def fitted_regions(data: StoredRows, model: IndexModel, strength: float) -> list[SmoothRegion]:
    """The target, then the sources. Each curve is fitted at this strength, so the rates stay."""
    sample, options = table_of(data), FitOptions(index=model, bootstrap=0)
    regions = (sample.target, *sample.sources)
    for rows in regions:
        if len(rows) < _FEWEST_ROWS:
            raise InputError(
                f"Region {rows.region!r} is too small to calibrate: it has {len(rows)} rows to "
                f"fit, and a curve needs {_FEWEST_ROWS}. Leave it out, or add periods."
            )
    check_applies(sample, options)
    binary = has_binary_outcome(sample)
    if is_wage_index(model) and not binary:
        raise InputError(
            "A design with wages needs an outcome of 0 or 1, which says who has a job. Recode the "
            "outcome, or choose an index that needs no wage."
        )
    fits = IndexFits(sample, options, model, np.random.SeedSequence(0), 1, remembering())
    fitted = []
    for k, rows in enumerate(regions):
        try:
            full = _as_function(fits.index(fits.levels[0], k, 1.0))
            if why_no_strength(model, sample):
                index = _scaled(full, strength, float(np.median(rows.policy)))
            else:
                index = _as_function(fits.index(fits.levels[0], k, strength))
        except EstimationError as error:
            raise InputError(f"Region {rows.region!r} cannot be calibrated. {error}") from None
        curve = SmoothCurve(index(rows.x, rows.policy), rows.outcome, rows.weights, binary)
        fitted.append(SmoothRegion(rows, index, curve, full if is_wage_index(model) else None))
    return fitted


def has_binary_outcome(table: Sample) -> bool:
    return all(is_binary(rows.outcome) for rows in (table.target, *table.sources))


def _as_function(index: FittedIndex) -> Index:
    return lambda x, policy: index.values(index.coefficients[None], x, np.full(len(x), policy))[0]


def _scaled(index: Index, strength: float, usual: float) -> Index:
    if strength == 1:
        return index
    return lambda x, policy: (1 - strength) * index(x, usual) + strength * index(x, policy)


class CalibratedTruth(NamedTuple):
    theta: float
    pseudo_truth: float
    """θ(w) at the best weights on the simplex."""
    baseline: float
    effect: float
    matched_share: float
    true_weights: dict[str, float]
    null_holds: bool


@dataclass(frozen=True, eq=False)
class World:
    table: Sample
    regions: Sequence[SmoothRegion]
    """The target, then the sources."""
    common_shock: float

    def mean_outcome(self, k: int, x: Floats, policy: Any) -> Floats:
        """Averaged over the common shocks, which move the first index."""
        region = self.regions[k]
        index = region.index(x, policy)
        if not self.common_shock:
            return region.curve(index)
        shifts = self.common_shock * SHOCKS[:, None, None] * np.eye(len(index))[:, :1]
        return SHOCK_CHANCES @ np.array([region.curve(index + shift) for shift in shifts])

    def mean_under(self, policy: float) -> float:
        people = self.table.x_under_new_policy
        return float(self._mass @ self.mean_outcome(0, people, policy))

    def truth(self, policy: float, stated: Sequence[float] | None) -> CalibratedTruth:
        population, theta = self.table.population, self.mean_under(policy)
        baseline = float(self._mass @ self.mean_outcome(0, population.x, population.policy))
        best = self.projection(policy, stated)
        return CalibratedTruth(
            theta=theta,
            pseudo_truth=float(best.a + best.b @ best.weights),
            baseline=baseline,
            effect=theta - baseline,
            matched_share=float(self._mass @ self.matched(policy)),
            true_weights=dict(
                zip(self.table.source_names, best.true_weights.tolist(), strict=True)
            ),
            null_holds=best.fits_matched,
        )

    def matched(self, policy: float) -> Bools:
        target = self.regions[0]
        new = target.index(self.table.x_under_new_policy, policy)
        seen = target.index(target.rows.x, target.rows.policy)
        return within_range(new[None], seen[None], target.rows.weights[None])[0]

    def projection(self, policy: float, stated: Sequence[float] | None = None) -> Projection:
        people = self.table.x_under_new_policy
        curves = np.array([self.mean_outcome(k, people, policy) for k in range(len(self.regions))])
        return project(curves, self._mass, self.matched(policy), stated)

    def fitted_weights(self) -> Floats:
        """At the new policy that was calibrated, so that a sweep of it keeps the same target."""
        if not self.matched(policy := self.table.new_policy).any():
            raise InputError(
                f"The matched group is empty at the new policy {policy:g}, so there are no fitted "
                "weights. Choose a new policy nearer to those observed."
            )
        return self.projection(policy).weights

    def with_mixed_target(self, weights: Sequence[float]) -> "World":
        """The target keeps its own index, and reads each source's curve at the best linear
        prediction of that source's index. That is exact if their coefficients are proportional."""
        people, roots = self.table.x_under_new_policy, np.sqrt(self._mass)[:, None]
        policy = self.table.new_policy  # So that a sweep of it keeps the same target.
        own = self.regions[0].index(people, policy)
        centre = (own @ self._mass)[:, None]
        parts: list[tuple[float, Callable[[Floats], Floats], Floats, Any]] = []
        for weight, source in zip(weights, self.regions[1:], strict=True):
            if weight:
                index = source.index(people, policy)
                mean = (index @ self._mass)[:, None]
                slopes = np.linalg.lstsq((own - centre).T * roots, (index - mean).T * roots)[0].T
                parts.append((weight, source.curve, mean, slopes))

        def curve(index: Floats) -> Floats:
            return np.sum(
                [w * of(at + slopes @ (index - centre)) for w, of, at, slopes in parts], 0
            )

        return replace(self, regions=[replace(self.regions[0], curve=curve), *self.regions[1:]])

    def with_own_target(self, mixed: "World", binary: bool) -> "World":
        """Its data end at the matched group's edge. Beyond, it keeps its gap there to the mix."""
        own, mix = self.regions[0], mixed.regions[0].curve
        seen = own.index(own.rows.x, own.rows.policy)
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)

        def curve(index: Floats) -> Floats:
            inside = np.clip(index, low, high)
            values = own.curve(inside) + (mix(index) - mix(inside))
            return np.clip(values, 0, 1) if binary else values

        return replace(self, regions=[replace(own, curve=curve), *self.regions[1:]])

    @property
    def _mass(self) -> Floats:
        weights = self.table.population.weights
        return weights / weights.sum()


class SmoothCurve:
    """A penalised cubic spline of a (D, rows) index, in the log odds if the outcome is 0 or 1.

    Cross-validation over narrow bins of the index sets the penalty. So where discrete covariates
    scatter about every smooth curve, the scatter counts as noise. Beyond the data the curve goes on
    with the slope of the best straight line.
    """

    def __init__(self, index: Floats, outcome: Floats, weights: Floats, binary: bool) -> None:
        self._binary, dimensions = binary, len(index)
        self._low, self._span = index.min(axis=1)[:, None], np.ptp(index, axis=1)[:, None]
        self._span[self._span == 0] = 1
        self._terms = _TERMS.get(dimensions, _FEWEST_TERMS)
        self._origin = 0.0 if binary else float(outcome.mean())
        places, means, counts = _binned(
            (index - self._low) / self._span, outcome - self._origin, weights / weights.mean()
        )
        line = np.vstack([np.ones(len(means)), places])
        self._slope = self._fit(line, 0.0, means, counts)[0][1:]
        basis, roughness = self._basis(places), self._roughness(dimensions)
        fits = [self._fit(basis, penalty * roughness, means, counts) for penalty in _PENALTIES]
        self._coefficients = min(fits, key=lambda fit: fit[1])[0]

    def __call__(self, index: Floats) -> Floats:
        places = (index - self._low) / self._span
        inside = np.clip(places, 0, 1)
        values = self._coefficients @ self._basis(inside) + self._slope @ (places - inside)
        return expit(values) if self._binary else values + self._origin

    def _basis(self, places: Floats) -> Floats:
        knots = (np.arange(self._terms + 4) - 3) / (self._terms - 3)
        bases = (b_splines(own, knots, 3) for own in places)
        return reduce(lambda a, b: (a[:, None] * b).reshape(-1, places.shape[1]), bases)

    def _roughness(self, dimensions: int) -> Floats:
        """The sum of the coefficients' squared second differences, along each index."""
        same = np.eye(self._terms)
        bends = np.diff(same, 2, axis=0).T @ np.diff(same, 2, axis=0)
        before = (np.kron(np.eye(self._terms**d), bends) for d in range(dimensions))
        size = self._terms**dimensions
        return np.sum([np.kron(part, np.eye(size // len(part))) for part in before], axis=0)

    def _fit(
        self, basis: Floats, penalty: Floats | float, means: Floats, counts: Floats
    ) -> tuple[Floats, float]:
        """The coefficients, by reweighted least squares, and their cross-validation criterion."""
        penalty = penalty + _RIDGE * np.eye(len(basis))
        fitted = logit((counts * means + 0.5) / (counts + 1)) if self._binary else means
        for _ in range(_MOST_STEPS if self._binary else 1):
            working, weights = means, counts
            if self._binary:
                chance = np.clip(expit(fitted), _SURE, 1 - _SURE)
                variance = chance * (1 - chance)
                working, weights = fitted + (means - chance) / variance, counts * variance
            gram = (basis * weights) @ basis.T
            coefficients = np.linalg.solve(gram + penalty, basis @ (weights * working))
            before, fitted = fitted, coefficients @ basis
            if weights @ (fitted - before) ** 2 < _TOLERANCE:
                break
        spare = len(means) - _COST_OF_A_TERM * np.trace(np.linalg.solve(gram + penalty, gram))
        # On the outcome's own scale, where one stray event cannot outweigh all the other bins.
        errors = means - (expit(fitted) if self._binary else fitted)
        criterion = float(counts @ errors**2 / spare**2) if spare > 1 else np.inf
        return coefficients.astype(float), criterion


def _binned(places: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Each filled bin's mean place, mean outcome and weight."""
    bins = _BINS.get(len(places), _FEWEST_BINS)
    corners = np.minimum((places * bins).astype(int), bins - 1)
    cell = np.unique(np.ravel_multi_index(corners, (bins,) * len(places)), return_inverse=True)[1]
    counts = np.bincount(cell, weights).astype(float)
    *centres, means = (np.bincount(cell, weights * own) / counts for own in (*places, outcome))
    return np.array(centres), means, counts
