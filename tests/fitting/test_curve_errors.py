from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.design import as_frame
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.synthetic import Synthetic
from sdsim.inference.efficient.conditions import conditions, smoothing_bias

# Steep curves, seen at 32 values of the index. Without the allowance, `efficient` seldom covers.
COARSE = MinimumWage(n=2000, skill_levels=4, weights=(0, 0, 1, 0, 0, 0), new_policy=12.1)
# The target's curve is steep at the end of its range, where a local constant is biased.
STEEP = MinimumWage(n=300, weights=(0, 0, 0, 0, 0, 1), new_policy=11.6)


def fitted(design, seed, bootstrap=60, **options):
    sample = design.sample(np.random.default_rng(seed))
    context = Context(np.random.SeedSequence(seed), design)
    return Efficient(bootstrap=bootstrap, **options).fitted(sample, context)


def population(level, k, policy):
    """Each row's index in region k, its share, and its bin."""
    bins = next(iter(level.bins.values()))
    queries = level.regions[k].index_at(level.level.new_x, policy)[0]
    return queries, level.shares, np.where(level.matched, bins, bins.max() + 1)


def plain_interpolation(level, k, policy):
    """A pair of population rows at a time."""
    region, (queries, shares, places) = level.regions[k], population(level, k, policy)
    index, outcome = region.observed[0], region.rows.outcome
    weights = region.rows.weights * region.part.size / region.rows.weights.sum()

    def at(value):
        own, near = index == value, abs(index - value) < region.bandwidth[0] / 2
        borrowed = 10 + weights[near & ~own].sum() / 5
        smoothed = region.curve_at(np.array([[value]])).values[0, 0]
        return np.average([*outcome[own], smoothed], weights=[*weights[own], borrowed])

    curve = {value: at(value) for value in set(index)}
    offset, rows = np.zeros(places.max() + 1), []
    for query, share, place in zip(queries, shares, places, strict=True):
        inside = min(max(query, min(curve)), max(curve))
        low = max((value for value in curve if value < inside), default=min(curve))
        high = min(value for value in curve if value > low)
        t, fit = (inside - low) / (high - low), region.curve_at(np.array([[query]])).values[0, 0]
        offset[place] += share * (fit - (1 - t) * curve[low] - t * curve[high])
        rows.append((place, low, share * (curve[high] - curve[low]) * (t * (1 - t)) ** 0.5))
    covariance = np.zeros((len(offset), len(offset)))
    for place, gap, spread in rows:
        for other, its_gap, its_spread in rows:
            covariance[place, other] += 2 * (gap == its_gap) * spread * its_spread
    return offset, covariance


@pytest.mark.parametrize("changes", [{}, {"skill_levels": 16, "sampling": "survey"}])
def test_the_interpolation_equals_its_plain_twin(changes):
    design = COARSE.replace(n=100, weights=(0.5, 0.5), **changes)
    found = fitted(design, 0)
    plain = [plain_interpolation(found.levels[0], k, design.new_policy) for k in range(3)]
    (moments,) = found.moments
    for ours, theirs in zip(moments.errors.interpolation, zip(*plain, strict=True), strict=True):
        assert ours == pytest.approx(np.array(theirs), rel=1e-6, abs=1e-12)
    assert moments.of_sources([1]).errors.interpolation.offset[1] == pytest.approx(plain[2][0])


def test_the_smoothing_bias_equals_its_plain_twin():
    design = MinimumWage(n=100, weights=(1,), new_policy=7.25)
    found = fitted(design, 0, bandwidth=0.25)
    source, (queries, shares, places) = (
        found.levels[0].regions[1],
        population(found.levels[0], 1, design.new_policy),
    )
    index, outcome = source.observed[0], source.rows.outcome

    def smooth(values, points, degree):
        roots = np.maximum(1 - ((index - points[:, None]) / 0.25) ** 2, 0)
        roots *= np.sqrt(source.rows.weights)
        pairs = zip(points, roots, strict=True)
        return np.array([np.polyfit(index - x, values, degree, w=w)[-1] for x, w in pairs])

    constant = smooth(outcome, queries, 0)
    slope = constant - smooth(outcome, queries, 1)
    bend = smooth(smooth(outcome, index, 0), queries, 0) - constant
    ours = found.moments[0].errors.smoothing[1]
    for column, plain in zip(ours.T, (slope, bend), strict=True):
        assert column == pytest.approx(np.bincount(places, shares * plain, len(ours)), abs=2e-5)


def test_a_continuous_index_changes_only_the_test():
    (level,), rng = fitted(MinimumWage(n=100), 0).moments, np.random.default_rng(0)
    ours, bare = (Efficient().infer([each], rng) for each in (level, replace(level, errors=None)))
    assert level.errors.interpolation is None
    assert (ours.theta, ours.lower, ours.upper) == (bare.theta, bare.lower, bare.upper)
    assert ours.p_value > bare.p_value


def test_each_level_has_its_own_bias():
    levels = [fitted(MinimumWage(n=100), seed).moments[0] for seed in range(2)]
    weights = np.array([[1, 0, 0], [0.2, 0.3, 0.5]])
    both = smoothing_bias(levels, weights)
    assert both[4:, 2:] == pytest.approx(smoothing_bias(levels[1:], weights[1:]))
    assert both[:4, :2].all() and not both[:4, 2:].any() and not both[4:, :2].any()


def test_the_offset_is_taken_from_the_prediction():
    (level,) = fitted(COARSE.replace(n=200), 0).moments
    scaled, offset = conditions([level]), level.errors.interpolation.offset
    at_vertices = scaled.origin + scaled.unit * scaled.conditions.values[0, -1]
    assert at_vertices == pytest.approx(
        level.a[0] - offset[0, :-1].sum() + level.b[0] - offset[1:, -1]
    )


@pytest.mark.parametrize("sampling", ["cross-sections", "reference"])
def test_an_unchanged_policy_has_no_effect_when_the_outcomes_are_filled_in(sampling):
    design = COARSE.replace(n=500, weights=(0.5, 0.5), new_policy=7.25, sampling=sampling)
    sample = design.sample(np.random.default_rng(0))
    blank = replace(sample.population, outcome=np.full(len(sample.population), np.nan))
    context, estimator = Context(np.random.SeedSequence(0), design), Efficient(bootstrap=60)
    (level,) = estimator.fitted(replace(sample, population=blank), context).moments
    errors, found = level.errors, estimator.infer([level], np.random.default_rng(0))
    assert level.matched_share[0] == pytest.approx(1)
    assert errors.baseline[0] == pytest.approx(errors.interpolation.offset[0].sum())
    assert 2 * errors.baseline[1] ** 2 == pytest.approx(errors.interpolation.covariance[0].sum())
    assert found.effect_lower <= 0 <= found.effect_upper
    if sampling == "cross-sections":
        assert abs(found.effect) < abs(errors.baseline[0]) / 2


def test_a_fitted_baseline_is_the_prediction_less_the_effect():
    table = as_frame(COARSE.replace(n=200, weights=(0.5, 0.5)).sample(np.random.default_rng(0)))
    table.loc[table["period"] == table["period"].max(), "outcome"] = np.nan
    question = {"target": "T", "sources": "A,B", "covariates": "skill,male", "new_policy": 9}
    fit = sdsim.estimate(table, estimator="efficient", bootstrap=40, **question)
    assert not fit.baseline_observed and fit.baseline == pytest.approx(fit.theta - fit.effect)


@pytest.mark.parametrize(
    ("levels", "tests", "warns"), [(4, "residual", True), (4, (), False), (32, "residual", False)]
)
def test_a_test_that_the_gaps_leave_little_power_says_so(levels, tests, warns):
    moments = fitted(MinimumWage(n=500, skill_levels=levels), 0).moments
    found = Efficient(tests=tests).infer(moments, np.random.default_rng(0))
    assert any("little power" in warning for warning in found.warnings) == warns


def test_with_it_efficient_covers_on_a_coarse_index_and_synthetic_is_unchanged():
    truth, count, covered = COARSE.estimands()["truth"], 12, np.zeros(2)
    for seed in range(count):
        (level,), rng = fitted(COARSE, seed, 100).moments, np.random.default_rng(0)
        both = [level], [replace(level, errors=None)]
        intervals = [Efficient().interval(levels, rng) for levels in both]
        covered += [one.lower <= truth <= one.upper for one in intervals]
    assert covered[0] >= binom.ppf(0.001, count, 0.95) > covered[1]
    assert Synthetic().interval(both[0], rng) == Synthetic().interval(both[1], rng)


def test_with_it_the_test_keeps_its_size_on_an_oversmoothed_curve():
    count, rejected, efficient = 30, np.zeros(2), Efficient(weight_limits=False)
    for seed in range(count):
        (level,), rng = fitted(STEEP, seed, 100, bandwidth=0.2).moments, np.random.default_rng(0)
        both = level, replace(level, errors=None)
        rejected += [efficient.infer([each], rng).p_value < 0.05 for each in both]
    assert rejected[0] <= binom.ppf(0.999, count, 0.05) < rejected[1]
