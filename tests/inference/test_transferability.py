from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from dgps.minimum_wage import MinimumWage
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.inference.infer import infer
from sdsim.inference.options import InferenceOptions
from tests.inference.simulated import HUMP, INDEX, simulate

INTERIOR = [0.5, 0.3, 0.2]
BOTH = {"tests": ("residual", "placebo"), "weight_limits": False}


def run(*levels, **options):
    return infer(levels, InferenceOptions(**BOTH | options), np.random.default_rng(0))


def rejections(fits):
    """Of the residual test, and of the placebo."""
    return np.sum([[fit.p_value <= 0.05, fit.p_value_placebo <= 0.05] for fit in fits], axis=0)


@pytest.mark.parametrize(
    ("levels", "rule"),
    [
        ([INTERIOR], "simplex"),
        ([[0.6, 0.4, 0]], "simplex"),
        ([[1, 0, 0, 0, 0]], "simplex"),
        ([INTERIOR, [0, 0, 1]], "simplex"),
        ([[1.2, -0.5, 0.1]], "span"),
    ],
)
def test_size(levels, rule):
    rng, replications = np.random.default_rng(10), 300
    samples = (
        [simulate(rng, w, draws=99, bins=2 * len(w)) for w in levels] for _ in range(replications)
    )
    counts = rejections(run(*sample, weight_rule=rule) for sample in samples)
    fewest, most = binom.interval(0.999, replications, 0.05)
    assert fewest <= counts.min() and counts.max() <= most


def test_a_violation_is_seen_by_all_but_the_published_test():
    rng = np.random.default_rng(11)
    beside_unmatched = simulate(rng, INTERIOR, gap=0.3 * (INDEX > 0.68))
    found = run(beside_unmatched, tests=("residual", "placebo", "published"))
    assert found.p_value == found.p_value_placebo == 1 / 201
    assert found.reject_published == found.reject_published_grid == 0
    assert run(simulate(rng, INTERIOR), simulate(rng, INTERIOR, gap=0.3 * HUMP)).p_value == 1 / 201


@pytest.mark.parametrize(("fields", "replications"), [({}, 40), ({"n": 2000}, 6)])
def test_power_against_the_reference_designs_bump(fields, replications):
    design, estimator = MinimumWage(bump=0.3, **fields), Synthetic(bootstrap=99)
    count = 0
    for seed in np.random.SeedSequence(12).spawn(replications):
        sample = design.sample(np.random.default_rng(seed.spawn(1)[0]))
        count += estimator.estimate(sample, Context(seed))["p_value"] <= 0.05
    assert count >= binom.ppf(0.01, replications, 0.95 if fields else 0.5)


def test_size_when_nearly_everyone_matched_is_employed():
    design = MinimumWage(n=250, weights=(0, 0.03, 0.97), errors="skewed", new_policy=11.35)
    estimator, levels = Synthetic(bootstrap=99), []
    for seed in np.random.SeedSequence(17).spawn(120):
        sample = design.sample(np.random.default_rng(seed.spawn(1)[0]))
        levels += estimator.fitted(sample, Context(seed)).moments
    most = binom.ppf(0.99, len(levels), 0.05)
    assert rejections(map(run, levels)).max() <= most
    # Without the pooled variance, both tests reject too often here.
    assert rejections(run(replace(level, binary=False)) for level in levels).min() > most


def test_a_perfect_fit_is_never_rejected():
    level = simulate(np.random.default_rng(13), INTERIOR)
    mix = np.eye(5)
    mix[1] = [0, 0, *INTERIOR]
    found = run(replace(level, binned=mix @ level.binned @ mix.T), robust=True)
    assert found.p_value == found.p_value_placebo == 1


def test_empty_bins_change_nothing():
    level = simulate(np.random.default_rng(14), INTERIOR)
    padded = run(replace(level, binned=np.insert(level.binned, [0, 3], 0.0, axis=1)))
    assert padded.p_value == run(level).p_value
    assert padded.p_value_placebo == run(level).p_value_placebo


def test_too_few_bins_are_named():
    rng = np.random.default_rng(15)
    found = run(simulate(rng, INTERIOR, bins=2))
    assert np.isnan([found.p_value, found.p_value_placebo]).all() and found.lower < found.upper
    assert "nothing to test" in found.warnings[0]
    found = run(simulate(rng, INTERIOR, bins=3))
    assert 0 < found.p_value <= 1 and "one degree of freedom" in found.warnings[0]


def test_one_bin_tests_one_source():
    found = run(simulate(np.random.default_rng(16), [1.0], bins=1, gap=0.1))
    assert found.p_value == found.p_value_placebo == 1 / 201
