from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import sdsim
from dgps.minimum_wage import MinimumWage
from dgps.tax_migration import TaxMigration
from sdsim.design import as_frame
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.synthetic import Synthetic
from tests.twins.pipeline import smooth
from tests.twins.smoothing_spline import Spline

# Steep curves, seen at 32 values of the index.
COARSE = MinimumWage(n=2000, skill_levels=4, weights=(0, 0, 1, 0, 0, 0), new_policy=12.1)
# The target's curve is steep at the end of its range, where a local constant is biased.
STEEP = MinimumWage(n=300, weights=(0, 0, 0, 0, 0, 1), new_policy=11.6)


def fitted(design, seed, bootstrap=60, **options):
    sample = design.sample(np.random.default_rng(seed))
    context = Context(np.random.SeedSequence(seed), design)
    return Efficient(bootstrap=bootstrap, **options).fitted(sample, context)


@pytest.mark.parametrize(
    ("changes", "smoother"),
    [
        ({}, "spline"),
        ({"skill_levels": 0, "sampling": "survey"}, "spline"),
        ({"skill_levels": 16}, "local-constant"),
    ],
)
def test_the_errors_equal_their_plain_twin(changes, smoother):
    design = COARSE.replace(n=40, weights=(0.5, 0.5), **changes)
    found = fitted(design, 0, smoother=smoother)
    (level,), (moments,) = found.levels, found.moments
    matched, bins, _ = next(iter(level.groups.values()))
    sums = np.eye(bins.max() + 3)[np.where(matched, bins, bins.max() + 1)].T * level.shares
    for region, ours in zip(level.regions, moments.curve_errors, strict=True):
        index, weights, (bandwidth,) = region.observed[0], region.rows.weights, region.bandwidth
        plain = Spline(index, weights)
        queries = region.index_at(level.level.new_x, design.new_policy)[0]
        if smoother == "spline":
            smoothed = plain.smoother(queries, bandwidth) @ plain.design
        else:
            each = [smooth(index, hat, weights, queries, bandwidth)[0] for hat in plain.design.T]
            smoothed = np.column_stack(each)
        misses = sums @ (smoothed - plain.hats(queries))
        plausible = plain.posterior(region.rows.outcome, region.part.effective_size)[1]
        assert ours @ ours.T == pytest.approx(misses @ plausible @ misses.T, rel=1e-3, abs=1e-9)
    assert (moments.of_sources([1]).curve_errors == moments.curve_errors[[0, 2]]).all()


def test_gaps_in_the_index_keep_their_error_as_the_sample_grows():
    def error(levels, n):
        design = MinimumWage(n=n, skill_levels=levels, weights=(1,))
        return np.linalg.norm(fitted(design, 0, bootstrap=0).moments[0].curve_errors[0, :-2])

    assert error(0, 16_000) < error(0, 500) / 3 and error(2, 16_000) > error(2, 500) / 2


def test_several_indices_have_the_error_of_smoothing_again():
    (moments,) = fitted(TaxMigration(n=150), 0, bootstrap=0).moments
    assert moments.curve_errors.shape[2] == 1 and moments.curve_errors[:, :-2].all()


@pytest.mark.parametrize("sampling", ["cross-sections", "reference"])
def test_an_unchanged_policy_has_no_effect_when_the_outcomes_are_filled_in(sampling):
    design = COARSE.replace(n=500, weights=(0.5, 0.5), new_policy=7.25, sampling=sampling)
    sample = design.sample(np.random.default_rng(0))
    blank = replace(sample.population, outcome=np.full(len(sample.population), np.nan))
    context, estimator = Context(np.random.SeedSequence(0), design), Efficient(bootstrap=60)
    (level,) = estimator.fitted(replace(sample, population=blank), context).moments
    errors, found = level.curve_errors[0], estimator.infer([level], np.random.default_rng(0))
    assert level.matched_share[0] == pytest.approx(1)
    assert errors[-1] == pytest.approx(errors[:-1].sum(axis=0), abs=1e-7)
    assert found.effect_lower <= 0 <= found.effect_upper
    if sampling == "cross-sections":
        assert abs(found.effect) < (found.upper - found.lower) / 20


def test_a_fitted_baseline_is_the_prediction_less_the_effect():
    table = as_frame(COARSE.replace(n=200, weights=(0.5, 0.5)).sample(np.random.default_rng(0)))
    table.loc[table["period"] == table["period"].max(), "outcome"] = np.nan
    question = {"target": "T", "sources": "A,B", "covariates": "skill,male", "new_policy": 9}
    fit = sdsim.estimate(table, estimator="efficient", bootstrap=40, **question)
    assert not fit.baseline_observed and fit.baseline == pytest.approx(fit.theta - fit.effect)


def test_with_them_efficient_covers_on_a_coarse_index_and_synthetic_is_unchanged():
    truth, count, covered = COARSE.estimands()["truth"], 12, np.zeros(2)
    for seed in range(count):
        (level,) = fitted(COARSE, seed, 100, smoother="local-constant").moments
        both, rng = ([level], [replace(level, curve_errors=None)]), np.random.default_rng(0)
        intervals = [Efficient().interval(levels, rng) for levels in both]
        covered += [one.lower <= truth <= one.upper for one in intervals]
    assert covered[0] >= binom.ppf(0.001, count, 0.95) > covered[1]
    assert Synthetic().interval(both[0], rng) == Synthetic().interval(both[1], rng)


def test_with_them_the_test_keeps_its_size_on_an_oversmoothed_curve():
    count, rejected, efficient = 20, np.zeros(2), Efficient(weight_limits=False)
    for seed in range(count):
        (level,) = fitted(STEEP, seed, 100, smoother="local-constant", bandwidth=0.2).moments
        both, rng = (level, replace(level, curve_errors=None)), np.random.default_rng(0)
        rejected += [efficient.infer([each], rng).p_value < 0.05 for each in both]
    assert rejected[0] <= binom.ppf(0.999, count, 0.05) < rejected[1]
