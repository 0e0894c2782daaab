"""The forecast that any method has to beat: the last observed mean."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from sdsim.data.checks import check_sample
from sdsim.data.sample import Rows, Sample
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.estimators.base import Capabilities, Context, Estimator, Result
from sdsim.estimators.regression import (
    dense,
    mean_and_parts,
    outcome_bounds,
    shock_variance,
    squared_totals,
)
from sdsim.fitting.clusters import PERIOD, ClusterOptions, check_clusters, refuse_groups_of_periods
from sdsim.inference.draws import critical_value


class NoChange(Estimator, ClusterOptions):
    """The target's last observed mean outcome, as if the new policy did nothing.

    Its effect is zero by assumption. Its interval shows only how well that mean is known.

    Parameters
    ----------
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"no-change": {}})
    >>> round(study.compared["no-change"].estimate(*study.draw(0))["estimate"], 2)
    0.8
    """

    kind = "no-change"

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(uses_sources=False, has_clusters=True)

    def check(self, design: DGP) -> None:
        self.estimate(design.sample(np.random.default_rng(0)), Context(np.random.SeedSequence(0)))

    def estimate(self, sample: Sample, context: Context) -> Result:
        check_sample(sample)
        last, target = sample.population, sample.target
        if np.isnan(last.outcome).any():
            last = target.take(target.period == target.period.max())
        mean, parts = mean_and_parts(last.outcome, last.weights)
        variance, freedom = squared_totals(parts, last.unit), np.inf
        if self.cluster_by is not None:
            check_clusters(replace(sample, sources=()), self.cluster_by)
            refuse_groups_of_periods(replace(sample, sources=()), self.cluster_by)
        if self.cluster_by == PERIOD:
            shock, freedom = _between_periods(target)
            variance += shock
        elif self.cluster_by is not None and last.cluster is not None:
            clusters = dense(last.cluster)
            if not (freedom := int(clusters.max())):
                raise InputError(
                    f"There are too few clusters: the target's last period has only one "
                    f"{self.cluster_by}. Use smaller clusters, or leave `cluster_by` out."
                )
            # Each part is the change in the mean when its cluster is left out: the jackknife.
            rest = 1 - np.bincount(clusters, last.weights) / last.weights.sum()
            variance = squared_totals(parts / rest[clusters], clusters)
            variance *= freedom / (freedom + 1)
        se = float(np.sqrt(variance))
        margin = critical_value(self.alpha, freedom) * se
        lower, upper = np.clip([mean - margin, mean + margin], *outcome_bounds(sample))
        effect = dict.fromkeys(("effect", "effect_lower", "effect_upper"), 0.0)
        effect["p_value_effect"] = 1.0
        return Result({"estimate": mean, "se": se, "lower": lower, "upper": upper, **effect})


def _between_periods(target: Rows) -> tuple[float, float]:
    """The variance of a period's shock, and its degrees of freedom."""
    period = dense(target.period)
    totals = np.bincount(period, target.weights * target.outcome)
    means = totals / np.bincount(period, target.weights)
    freedom = len(means) - 1
    return shock_variance(target, target.outcome - means.mean(), freedom), freedom
