from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from dgps.minimum_wage import MinimumWage
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.synthetic import Synthetic

# Steep curves, seen at 32 values of the index. Without the allowance, `efficient` seldom covers.
COARSE = MinimumWage(n=2000, skill_levels=4, weights=(0, 0, 1, 0, 0, 0), new_policy=12.1)


def fitted(design, seed, bootstrap=60):
    sample = design.sample(np.random.default_rng(seed))
    context = Context(np.random.SeedSequence(seed), design)
    return Efficient(bootstrap=bootstrap).fitted(sample, context)


def plain_covariance(level, k, policy):
    """A pair of population rows at a time."""
    region, bins = level.regions[k], next(iter(level.bins.values()))
    seen, size = sorted(set(region.observed[0])), bins.max() + 2
    rows = []
    for query, share, place in zip(
        region.index_at(level.level.new_x, policy)[0],
        level.shares,
        np.where(level.matched, bins, size - 1),
        strict=True,
    ):
        inside = min(max(query, seen[0]), seen[-1])
        low = max((value for value in seen if value < inside), default=seen[0])
        high = min(value for value in seen if value > low)
        at_low, at_high, fit = region.curve_at(np.array([[low, high, query]])).values[0]
        t = (inside - low) / (high - low)
        spread = (at_high - at_low) * (t * (1 - t)) ** 0.5
        rows.append((place, low, share * spread, share * (fit - (1 - t) * at_low - t * at_high)))
    covariance = np.zeros((size, size))
    for place, gap, spread, offset in rows:
        for other, its_gap, its_spread, its_offset in rows:
            covariance[place, other] += (gap == its_gap) * spread * its_spread + offset * its_offset
    return covariance


def test_the_covariance_equals_its_plain_twin():
    design = COARSE.replace(n=100, weights=(0.5, 0.5))
    found = fitted(design, 0)
    plain = [plain_covariance(found.levels[0], k, design.new_policy) for k in range(3)]
    assert found.moments[0].interpolation == pytest.approx(np.array(plain), rel=1e-6, abs=1e-14)
    assert found.moments[0].of_sources([1]).interpolation[1] == pytest.approx(plain[2])


def test_a_continuous_index_gets_no_allowance():
    assert fitted(MinimumWage(n=100), 0).moments[0].interpolation is None


def test_with_it_efficient_covers_on_a_coarse_index_and_synthetic_is_unchanged():
    truth, count, covered = COARSE.estimands()["truth"], 12, np.zeros(2)
    for seed in range(count):
        (level,), rng = fitted(COARSE, seed, 100).moments, np.random.default_rng(0)
        both = [level], [replace(level, interpolation=None)]
        intervals = [Efficient().interval(levels, rng) for levels in both]
        covered += [one.lower <= truth <= one.upper for one in intervals]
    assert covered[0] >= binom.ppf(0.001, count, 0.95) > covered[1]
    assert Synthetic().interval(both[0], rng) == Synthetic().interval(both[1], rng)
