"""Least squares on all regions, with an effect for each region and for each period.

Its error is clustered by region, and regions are few. The variance is Bell and McCaffrey's CR2.
That is blind to any error that a region's own coefficients absorb: the target's effect always, and
the policy's slope when only the target's path differs. So it is scaled by the ratio of the true
variance to its own expectation, in a working model of sampling error plus a shock for each region
and period. That model also gives its degrees of freedom, by Satterthwaite's rule.
"""

from typing import Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy import sparse

from sdsim.arrays import Floats, Ints
from sdsim.data.checks import check_sample
from sdsim.data.sample import Rows, Sample
from sdsim.design.base import DGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Capabilities, Context, Estimator, Result
from sdsim.estimators.regression import (
    dense,
    mean_and_parts,
    outcome_bounds,
    regressors,
    squared_totals,
    target_groups,
)
from sdsim.fitting.clusters import PERIOD, ClusterOptions, check_clusters, refuse_groups_of_periods
from sdsim.fitting.indices.choose import IndexOption
from sdsim.inference import no_effect
from sdsim.inference.draws import critical_value

MOST_EFFECTS = 2_000
_NOTHING = 1e-9
# Below this part of one region's share of the variance, CR2 sees only the covariates' slopes.
_LEAST_REVEALED = 0.1


class FixedEffects(Estimator, ClusterOptions):
    """A regression on the covariates and the policy, with region and period fixed effects.

    It pools the target and the sources, so the policy must change differently in different regions.

    Parameters
    ----------
    index
        The index model whose features are the regressors.
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"fixed-effects": {}})
    >>> round(study.compared["fixed-effects"].estimate(*study.draw(0))["estimate"], 2)
    0.48
    """

    kind = "fixed-effects"

    index: IndexOption | None = None
    """The index model whose features are the regressors. By default it is the data's own."""
    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(has_clusters=True, allows_for_period_shocks=True)

    def check(self, design: DGP) -> None:
        self.estimate(design.sample(np.random.default_rng(0)), Context(np.random.SeedSequence(0)))

    def estimate(self, sample: Sample, context: Context) -> Result:
        (panel, new, contrast, outcome), population = self._regression(sample), sample.population
        coefficients = panel.coefficients(outcome)
        estimate, sampling = mean_and_parts(new @ coefficients, population.weights)
        residuals = outcome - panel.terms @ coefficients
        spread = spread_of(panel, contrast, residuals, self._groups(sample))
        bounds = outcome_bounds(sample)
        se, margin = spread.se_and_margin(self.alpha, sampling, own_shock=False)
        point, lower, upper = np.clip(estimate + np.array([0, -margin, margin]), *bounds).tolist()
        outputs = {"estimate": point, "se": se, "lower": lower, "upper": upper}
        if not np.isnan(population.outcome).any():
            baseline, own = mean_and_parts(population.outcome, population.weights)
            margin = spread.se_and_margin(self.alpha, sampling - own, own_shock=True)[1]
            low, high = np.clip([estimate - margin, estimate + margin], *bounds) - baseline
            outputs |= {"effect": point - baseline, "effect_lower": low, "effect_upper": high}
            p_value = spread.p_value(estimate - baseline, sampling - own)
            outputs["p_value_effect"] = no_effect.agreeing(p_value, low, high, self.alpha)
        return Result(outputs)

    def point_estimate(self, sample: Sample) -> float:
        """It exists even where no residual is left for an interval."""
        panel, _, contrast, outcome = self._regression(sample)
        return float(np.clip(contrast @ panel.coefficients(outcome), *outcome_bounds(sample)))

    def _regression(self, sample: Sample) -> tuple["Panel", Any, Floats, Floats]:
        """The fitted rows, the population's terms and their mean, and the outcome."""
        check_sample(sample)
        regions, population = (sample.target, *sample.sources), sample.population
        names, terms = regressors(sample, self.index, regions)
        unseen = (np.ptp(terms.fitted, axis=0) == 0) & (terms.new != terms.fitted[0]).any(axis=0)
        terms = terms.standardised()
        region = np.repeat(np.arange(len(regions)), [len(rows) for rows in regions])
        periods, period = np.unique(_stacked(regions, "period"), return_inverse=True)
        if len(regions) + len(periods) > MOST_EFFECTS:
            raise InputError(
                f"The regression with fixed effects takes up to {MOST_EFFECTS:,} regions and "
                f"periods together, and there are {len(periods):,} periods. Use longer ones, such "
                "as months or years."
            )
        # A period that no region has takes the effect of the latest one before it.
        predicted = np.maximum(np.searchsorted(periods, population.period, side="right") - 1, 0)

        def design(x: Floats, region: Ints, period: Ints) -> Any:
            effects = indicators(region, len(regions)), indicators(period, len(periods))
            return sparse.hstack([sparse.csr_array(x), *effects], format="csr")

        new = design(terms.new, np.zeros_like(predicted), predicted)
        weights = _stacked(regions, "weights")
        panel = Panel(
            design(terms.fitted, region, period), weights / weights.mean(), region, period
        )
        contrast = new.T @ (population.weights / population.weights.sum())
        if (unknown := np.abs(panel.beyond_reach(contrast)) > 1e-6).any() or unseen.any():
            raise EstimationError(_not_identified(names, unseen | unknown[: len(names)]))

        return panel, new, contrast, _stacked(regions, "outcome")

    def _groups(self, sample: Sample) -> Ints:
        """The units, or named clusters, of each region's rows and last of the population's."""
        named = self.cluster_by is not None and self.cluster_by != PERIOD
        if named:
            check_clusters(sample, str(self.cluster_by))
            refuse_groups_of_periods(sample, str(self.cluster_by))

        def labels(rows: Rows) -> Ints | None:
            return rows.cluster if named and rows.cluster is not None else rows.unit

        mixed = named and sample.population.cluster is None
        both = target_groups(
            sample, labels(sample.target), None if mixed else labels(sample.population)
        )
        groups, start = [both[: len(sample.target)]], both.max() + 1
        for rows in sample.sources:
            own = labels(rows)
            groups.append(start + (np.arange(len(rows)) if own is None else dense(own)))
            start = groups[-1].max() + 1
        return np.concatenate([*groups, both[len(sample.target) :]])


def _stacked(regions: tuple[Rows, ...], column: str) -> np.ndarray:
    return np.concatenate([getattr(rows, column) for rows in regions])


def _not_identified(names: tuple[str, ...], unknown: np.ndarray) -> str:
    if not unknown.any():
        return (
            "The regression with fixed effects cannot compare the target with the sources: no "
            "chain of shared periods links the target's periods to the period predicted. Use "
            "sources that were observed in the target's periods."
        )
    return (
        "The regression with fixed effects cannot tell the effect of "
        f"{names[np.flatnonzero(unknown)[-1]]} from those of the regions, the periods and the "
        "other regressors. That variable must change over time, and not alike in all regions. "
        "Add periods or other sources, or use a method such as synthetic."
    )


def indicators(codes: Ints, count: int | None = None) -> Any:
    """A sparse matrix of dummies."""
    shape = len(codes), count or int(codes.max()) + 1
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)), shape=shape)


class Panel:
    """Weighted least squares on sparse terms, which may be collinear."""

    def __init__(self, terms: Any, weights: Floats, region: Ints, period: Ints) -> None:
        self.terms, self.weights, self.region = terms, weights, region
        self.cell = dense(region, period)
        self.weighted = sparse.csr_array(terms.multiply(weights[:, None]))
        self._gram = (terms.T @ self.weighted).toarray()
        scale = np.sqrt(np.where(np.diag(self._gram) > 0, np.diag(self._gram), 1))
        sizes, axes = np.linalg.eigh(self._gram / np.outer(scale, scale))
        kept = sizes > _NOTHING * sizes[-1]
        self.root = axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
        self.inverse = self.root @ self.root.T

    def coefficients(self, outcome: Floats) -> Floats:
        return self.inverse @ (self.weighted.T @ outcome)

    def beyond_reach(self, contrast: Floats) -> Floats:
        """Zero if the data determine contrast'β."""
        return contrast - self._gram @ (self.inverse @ contrast)

    def cr2_weights(self, contrast: Floats) -> Floats:
        """Each region's sum of these times its residuals, squared and added up, is CR2."""
        result = np.empty(len(self.region))
        for region in range(self.region.max() + 1):
            rows = np.flatnonzero(self.region == region)
            own = (self.terms[rows].T @ self.weighted[rows]).toarray()
            leverage, axes = np.linalg.eigh(self.root.T @ own @ self.root)
            stretch = np.where(leverage < 1 - 1e-7, 1 - leverage, np.inf) ** -0.5
            direction = axes @ (stretch * (axes.T @ (self.root.T @ contrast)))
            result[rows] = self.weighted[rows] @ (self.root @ direction)
        return result


class Spread(NamedTuple):
    parts: Floats
    """Each fitted row's part in the sampling error."""
    groups: Ints
    """The independent groups of the fitted rows, and then of the population's."""
    shock: float
    """The variance of a shock to a region and period."""
    exposure: float
    """The prediction's variance for each unit of that."""
    ratio: float
    """The clustered variance over its expectation in the working model."""
    freedom: float

    def se_and_margin(
        self, alpha: float, of_population: Floats, own_shock: bool
    ) -> tuple[float, float]:
        """Few regions can agree by chance, so neither is less than for independent groups."""
        sampling, variance = self._variances(of_population, own_shock)
        margin = max(
            critical_value(alpha, self.freedom) * np.sqrt(variance),
            critical_value(alpha, np.inf) * np.sqrt(sampling),
        )
        return float(np.sqrt(max(variance, sampling))), float(margin)

    def p_value(self, effect: float, of_population: Floats) -> float:
        """The α at which the effect's margin is as large as the effect."""
        sampling, variance = self._variances(of_population, own_shock=True)
        clustered = no_effect.two_sided(effect, np.sqrt(variance), self.freedom)
        return max(clustered, no_effect.two_sided(effect, np.sqrt(sampling)))

    def _variances(self, of_population: Floats, own_shock: bool) -> tuple[float, float]:
        """For independent groups, and clustered by region."""
        sampling = squared_totals(np.concatenate([self.parts, of_population]), self.groups)
        return sampling, self.ratio * (sampling + self.shock * (self.exposure + own_shock))


def spread_of(panel: Panel, contrast: Floats, residuals: Floats, groups: Ints) -> Spread:
    """What the interval for contrast'β needs."""
    cells, own_groups = indicators(panel.cell), groups[: len(residuals)]
    shock, cell_freedom, within = _shocks(panel, residuals)
    on_outcomes = panel.weighted @ (panel.inverse @ contrast)
    exposure = squared_totals(on_outcomes, panel.cell)
    variance = squared_totals(on_outcomes * within, own_groups) + shock * exposure

    # Each region's total is linear in the errors of all the rows, with these coefficients.
    by_region = indicators(panel.region).multiply(panel.cr2_weights(contrast)[:, None])
    totals = by_region.T @ residuals
    loadings = by_region - panel.weighted @ (panel.inverse @ (panel.terms.T @ by_region).toarray())
    of_groups = indicators(own_groups).T @ (loadings * within[:, None])
    of_cells = cells.T @ loadings
    covariance = of_groups.T @ of_groups + shock * of_cells.T @ of_cells
    expected = np.trace(covariance)
    if expected > _LEAST_REVEALED * variance / len(totals):
        ratio, freedom = totals @ totals / expected, expected**2 / np.sum(covariance**2)
    elif cell_freedom:
        ratio, freedom = 1.0, cell_freedom
    else:
        raise EstimationError(
            "The regression with fixed effects fits the mean of every region and period exactly, "
            "so no residual is left to estimate the variance of their shocks. Add sources or "
            "periods."
        )
    return Spread(on_outcomes * within, groups, shock, exposure, ratio, freedom)


def _shocks(panel: Panel, residuals: Floats) -> tuple[float, int, Floats]:
    """The variance of a cell's shock, its degrees of freedom, and the residuals without shocks."""
    cell, cells = panel.cell, indicators(panel.cell)
    mass, rows = np.bincount(cell, panel.weights), np.bincount(cell)
    shares = panel.weights / mass[cell]
    means = np.bincount(cell, shares * residuals)
    # A cell of one row has no sampling variance of its own: all of its error counts as a shock.
    within = (residuals - means[cell]) * np.sqrt(rows / np.maximum(rows - 1, 1))[cell]
    sampling = np.bincount(cell, (shares * within) ** 2)
    # The cells' mean residuals are (I − UV') times their mean errors.
    sums = (cells.T @ panel.weighted).toarray()
    u, v = sums / mass[:, None], sums @ panel.inverse
    leverage = np.sum(u * v, axis=1)
    left = 1 - 2 * leverage + np.sum((v @ (u.T @ u)) * v, axis=1)
    freedom = round(len(means) - leverage.sum())
    if freedom < 1:
        return 0.0, 0, within
    return max(float((means @ means - sampling @ left) / left.sum()), 0.0), freedom, within
