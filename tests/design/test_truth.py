from functools import reduce

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import expit

from dgps.minimum_wage import MinimumWage
from sdsim.design.covariates import Aggregate, Bernoulli, Discrete, Uniform
from sdsim.design.projection import project
from sdsim.design.quadrature import nodes

SOURCES = [stats.norm(1.55, 0.2), stats.norm(1.85, 0.8), stats.norm(2.15, 0.2)]


def test_the_reference_design_has_its_known_truth():
    estimands = MinimumWage().estimands()
    assert estimands["truth"] == pytest.approx(0.429427, abs=5e-7)
    assert estimands["pseudo_truth"] == pytest.approx(0.429427, abs=5e-7)
    assert estimands["true_matched_share"] == pytest.approx(0.6461, abs=5e-5)
    assert estimands["true_weight"] == ("source", {"A": 0.5, "B": 0.3, "C": 0.2})
    assert estimands["null_holds"] == 1
    assert all(assumption.holds for assumption in MinimumWage().truth().assumptions)


@pytest.mark.parametrize(("policy", "bump"), [(12, 0), (9, 0.3)])
def test_the_truth_agrees_with_adaptive_quadrature(policy, bump):
    def products(skill, male):
        threshold = np.log(policy) - skill - 0.3 * male
        m = [law.sf(threshold) for law in SOURCES]
        own = (1 - bump) * np.dot(m, [0.5, 0.3, 0.2]) + bump * stats.norm.sf(threshold, 1.85, 0.03)
        return np.outer([1, own, *m], [1, own, *m]) / 2

    matched = unmatched = 0
    for male in (0, 1):
        edge = max(np.log(policy / 7.25) - 0.3 * male, 0)
        unmatched += integrate.quad_vec(products, 0, edge, args=(male,))[0]
        matched += integrate.quad_vec(products, edge, 1, args=(male,))[0]
    truth = MinimumWage(new_policy=policy, bump=bump).truth()
    found = np.hstack([truth.matched_share, truth.a, truth.b, truth.h, *truth.H, truth.theta])
    theta = matched[0, 1] + unmatched[0, 1]
    plain = np.hstack([matched[0, :2], unmatched[0, 2:], matched[1, 2:], *matched[2:, 2:], theta])
    np.testing.assert_allclose(found, plain, atol=1e-9)


def test_quadrature_is_exact_across_a_jump_in_two_dimensions():
    def inside(x):
        return x[:, 1] + 0.3 * x[:, 2] + 0.1 * x[:, 0] < 0.77

    x, mass = nodes([Bernoulli(0.25), Uniform(), Uniform(0, 2), Aggregate([5, 7])], 1, inside)
    assert mass.sum() == pytest.approx(1)
    assert mass @ inside(x) == pytest.approx(0.77 - 0.3 - 0.025, abs=1e-9)
    assert set(x[:, 3]) == {7}


def test_twelve_discrete_covariates_are_integrated():
    x, mass = nodes([Discrete(range(10), [0.1] * 10)] * 12, 0)
    chances = reduce(np.convolve, [np.full(10, 0.1)] * 12)
    exact = chances @ expit((np.arange(len(chances)) - 60) / 3)
    assert mass @ expit((x.sum(axis=1) - 60) / 3) == pytest.approx(exact, abs=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(1, 6), st.booleans())
def test_best_weights_and_identified_set_agree_with_cvxpy(seed, count, duplicate):
    rng = np.random.default_rng(seed)
    curves, mass, matched = rng.random((count + 1, 30)), np.full(30, 1 / 30), np.arange(30) < 20
    if duplicate:
        curves[-1, matched] = curves[1, matched]
    found = project(curves, mass, matched, None)
    w = cp.Variable(count, nonneg=True)
    synthetic = curves[1:, matched].T @ w
    least = cp.Problem(cp.Minimize(cp.norm(synthetic - curves[0, matched])), [w.sum() == 1]).solve()
    best = found.weights @ curves[1:, matched]
    assert np.linalg.norm(best - curves[0, matched]) == pytest.approx(least, abs=1e-6)
    ends = [
        cp.Problem(goal(found.a + found.b @ w), [w.sum() == 1, synthetic == best]).solve("SCIPY")
        for goal in (cp.Minimize, cp.Maximize)
    ]
    assert found.prediction_range == pytest.approx(ends, abs=1e-6)
    assert found.identified == (count == 1 or not duplicate)


def test_with_nobody_matched_every_weight_is_best():
    truth = MinimumWage(new_policy=40).truth()
    assert truth.matched_share == 0
    assert truth.identified_set == pytest.approx((truth.b.min(), truth.b.max()))
    assert not truth.assumptions[0].holds


def test_another_policy_keeps_the_same_target():
    # This target's error depends on the new policy, so another design would have another truth.
    design = MinimumWage(coefficients=[[1, 0.3], [2, 0.6], [1, 0.3], [0.5, 0.15]])
    assert design.truth_at(7.25) == pytest.approx(design.truth().baseline, abs=1e-9)
    assert abs(design.truth_at(9) - design.replace(new_policy=9).truth().theta) > 0.005


def test_the_distribution_of_employment():
    design = MinimumWage()
    found = [design.distribution_at(threshold) for threshold in (-0.1, 0, 0.5, 1)]
    assert found == pytest.approx([0, 1 - 0.429427, 1 - 0.429427, 1], abs=1e-6)


def test_the_cached_truth_does_not_follow_a_changed_copy():
    design = MinimumWage()
    assert design.truth() is MinimumWage().truth()
    assert design.model_copy(update={"shift": 0.1}).truth().theta > design.truth().theta
