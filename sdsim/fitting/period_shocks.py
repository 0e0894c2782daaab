"""The shock of the target's last period, which resampling one period's rows cannot show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdsim.data.sample import Sample
from sdsim.fitting.moments import Moments
from sdsim.fitting.region import FittedRegion


def with_last_shock(
    levels: tuple[Moments, ...],
    targets: Sequence[FittedRegion],
    sample: Sample,
    seed: np.random.SeedSequence,
) -> tuple[Moments, ...]:
    """Each draw's observed baseline gains a shock as large as those of the earlier periods."""
    first, population = levels[0], sample.population
    observed = np.average(~np.isnan(population.outcome), weights=population.weights)
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 1))
    shocks = np.random.default_rng(child).standard_normal(len(first.baseline))
    shocks[0] = 0
    baseline = first.baseline + observed * shock_spread(targets, sample) * shocks
    return (replace(first, baseline=baseline), *levels[1:])


def shock_spread(targets: Sequence[FittedRegion], sample: Sample) -> float:
    """The spread of the periods' mean residuals, less what the sampling of rows explains."""
    periods, of_row = np.unique(sample.target.period, return_inverse=True)
    period = np.searchsorted(periods, np.concatenate([each.rows.period for each in targets]))
    weights = np.concatenate([each.rows.weights for each in targets])
    residuals = np.concatenate(
        [each.rows.outcome - each.curve_at(each.observed).values[0] for each in targets]
    )
    totals = np.bincount(period, weights, len(periods))
    if (seen := totals > 0).sum() < 2:
        return 0.0
    means = np.bincount(period, weights * residuals, len(periods))[seen] / totals[seen]
    given = sample.target.weights
    rows = np.bincount(of_row, given) ** 2 / np.bincount(of_row, given**2)
    noise = np.average(residuals**2, weights=weights) * np.mean(1 / rows[seen])
    return float(np.sqrt(max(means.var(ddof=1) - noise, 0.0)))
