"""The trimmed matched group and the robust index."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from dgps.minimum_wage import MinimumWage
from dgps.random_world import RandomWorld
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.indices import directions
from sdsim.fitting.matching import Cuts, assign_bins, within_dense_range
from sdsim.fitting.policy_scores import policy_scores
from studies.hard_designs import TenCovariates, ThinTail


def fit(sample, **options):
    estimator = Synthetic(**{"bootstrap": 0} | options)
    return estimator.fitted(sample, Context(np.random.SeedSequence(0)))


@given(st.integers(0, 999), st.floats(-2, 2), st.booleans())
def test_the_dense_range_is_the_best_of_all_pairs_of_edges(seed, shift, ties):
    rng = np.random.default_rng(seed)
    index, queries = rng.normal(size=40), rng.normal(shift, 1, 30)
    index, queries = (index.round(), queries.round()) if ties else (index, queries)
    weights, shares = rng.dirichlet(np.ones(40)), rng.dirichlet(np.ones(30))

    def excess(edges):
        rows, people = ((edges[0] <= each) & (each <= edges[1]) for each in (index, queries))
        return 4 * weights @ rows - shares @ people

    low, high = max(((a, b) for a in index for b in index if a <= b), key=excess)
    found = within_dense_range(queries[None], shares, index[None], weights, 4)
    assert (found == ((low <= queries) & (queries <= high))).all()


def test_the_edge_is_where_the_ratio_of_densities_crosses_the_limit():
    """For a normal index moved by 1 the ratio is exp(u − 1/2)."""
    index, ones = norm.ppf((np.arange(100_000) + 0.5) / 100_000)[None], np.ones(100_000)
    inside = within_dense_range(index + 1, ones, index, ones, 5)
    assert (index + 1)[0, inside].max() == pytest.approx(0.5 + np.log(5), abs=0.03)


@given(st.integers(0, 999), st.sampled_from([1, -1]), st.booleans())
def test_cuts_give_back_the_samples_group_whatever_the_origin_and_unit(seed, sign, ties):
    rng = np.random.default_rng(seed)
    index, shares = rng.normal(size=(1, 60)), rng.dirichlet(np.ones(60))
    index = index.round(1) if ties else index
    matched = abs(index[0] - 0.3) < 1
    bins = assign_bins(sign * index[0], shares, matched, 3)
    again = Cuts.of(index, shares, matched, bins).apply(np.array([index, 7 + 3 * index]))
    assert (again[0] == matched).all() and (again[1] == bins).all()


def test_trimming_drops_a_thin_tail_and_leaves_an_even_index_almost_whole():
    def lost(design):
        samples = [design.sample(np.random.default_rng(seed)) for seed in range(5)]
        shares = [
            [
                fit(each, matching=rule).moments[0].matched_share[0]
                for rule in ("observed", "trimmed")
            ]
            for each in samples
        ]
        return -np.diff(shares).mean()

    assert 0 <= lost(MinimumWage()) < 0.005 < lost(ThinTail())


def misses(sample, truth, **options):
    """One minus the correlation of the target's fitted index with the true one."""
    observed = fit(sample, **options).levels[0].regions[0].observed[0]
    return 1 - abs(np.corrcoef(observed, truth(sample.target))[0, 1])


def test_ranks_find_the_index_under_a_long_tailed_outcome():
    design = TenCovariates(n=(300, 100))
    samples = [design.sample(np.random.default_rng(seed)) for seed in range(10)]
    plain, robust = (
        np.mean(
            [
                misses(each, lambda rows: design.index(0, rows.x, rows.policy), index_fit=how)
                for each in samples
            ]
        )
        for how in ("least-squares", "robust")
    )
    assert robust < plain / 3


def test_ranks_are_dropped_when_they_follow_another_index_than_the_mean():
    """For men the noise is mostly negative and sometimes huge, with mean zero."""
    sample = ThinTail(n=(8000, 100)).sample(rng := np.random.default_rng(0))
    income, male = sample.target.x.T
    noise = rng.normal(0, 0.1, len(male)) + male * (20 * (rng.random(len(male)) < 0.05) - 1)
    target = replace(sample.target, outcome=income + sample.target.policy + noise)
    found = fit(replace(sample, target=target), index_fit="robust").levels[0].regions[0].index
    error = noise.std() * 2 / np.sqrt(len(male))
    assert found.coefficients[1] == pytest.approx(0, abs=4 * error)


def test_a_nearly_exact_outcome_gets_a_link_that_is_supple_enough():
    design = ThinTail(n=(300, 100))
    sample = design.sample(np.random.default_rng(0))
    index = design.index(0, sample.target.x, sample.target.policy)
    sample = replace(sample, target=replace(sample.target, outcome=np.sin(2.5 * index)))
    plain, robust = (
        abs(fit(sample, index_fit=how).levels[0].regions[0].index.coefficients[1] - 0.3)
        for how in ("least-squares", "robust")
    )
    assert robust < plain / 3


def test_the_index_tests_bias_from_a_noisy_wage_equation_is_taken_out():
    design, count, scores = RandomWorld(world=67), 16, []
    for seed in range(count):
        sample = design.sample(np.random.default_rng(seed))
        context = Context(np.random.SeedSequence(seed))
        fits = Synthetic(index_fit="robust", bootstrap=30).index_fits(sample, context)
        found = policy_scores(fits, 1.0)
        spread = found.noise[..., 0].sum(axis=0).std()
        scores.append([(found.total[0] + found.bias) / spread, found.total[0] / spread])
    before, after = np.mean(scores, axis=0)
    assert abs(after) < 3 / np.sqrt(count) < before


def test_a_spline_mends_an_index_that_turned_to_make_up_for_the_series(monkeypatch):
    """A nearly exact outcome with steep curves, where a dummy's groups hardly overlap."""
    design = RandomWorld(world=152)
    sample = design.sample(np.random.default_rng(0))

    def total_miss():
        regions = fit(sample, index_fit="robust").levels[0].regions
        truths = (design.index(k, each.rows.x, each.rows.policy) for k, each in enumerate(regions))
        pairs = zip(regions, truths, strict=True)
        return sum(1 - abs(np.corrcoef(each.observed[0], true)[0, 1]) for each, true in pairs)

    mended = total_miss()
    monkeypatch.setattr(directions, "_spline_fits_better", lambda *_: False)
    assert mended < total_miss() / 2
