"""Least squares on all regions, with an effect for each region and for each period."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy import sparse

from sdsim.arrays import Floats, Ints
from sdsim.data.checks import check_sample
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Rows, Sample
from sdsim.design.base import DGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.few_regions import Panel, indicators, spread_of
from sdsim.estimators.parametric_errors import dense, mean_and_parts, outcome_bounds, target_groups
from sdsim.estimators.parametric_terms import regressors
from sdsim.fitting.clusters import PERIOD, ClusterOptions, check_clusters, refuse_groups_of_periods
from sdsim.fitting.indices.choose import IndexOption

MOST_EFFECTS = 2_000


class FixedEffects(Estimator, ClusterOptions):
    """A regression on the covariates and the policy, with region and period fixed effects."""

    kind = "fixed-effects"

    index: IndexOption | None = None
    """The index model whose features are the regressors. By default it is the data's own."""
    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    def check(self, design: DGP) -> None:
        self.estimate(design.sample(np.random.default_rng(0)), Context(np.random.SeedSequence(0)))

    def estimate(self, sample: Sample, context: Context) -> Outputs:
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

        outcome = _stacked(regions, "outcome")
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
        return outputs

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
