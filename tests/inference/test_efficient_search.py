"""The compiled distance, searches and quantiles, each against a plain way to get the same."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

from sdsim.inference.efficient.conditions import conditions
from sdsim.inference.efficient.critical import (
    Fit,
    alpha_with_bias,
    quantile_among,
    quantile_on_face,
)
from sdsim.inference.efficient.distance import linearise
from sdsim.inference.efficient.profile import Profile
from sdsim.inference.efficient.search import search
from tests.inference.simulated import simulate, waves
from tests.twins import efficient as twin


def problem(seed, sources, binary, noise=0.03, alike=1.0, bins=None):
    """Curves that come near 0, and sources whose noise differs, so that Q is not convex."""
    rng = np.random.default_rng(seed)
    curves = 0.4 + alike * (waves(sources) - 0.5)
    weights = rng.dirichlet(np.full(sources, 0.5))
    found = simulate(rng, weights, curves=curves, noise=noise, bins=bins or max(6, 2 * sources))
    binned, scales = found.binned.copy(), rng.uniform(0.3, 3, sources)
    binned[1:, :, 0, 2:] += (scales - 1) * (binned[1:, :, 0, 2:] - binned[0, :, 0, 2:])
    return replace(found, binned=binned, binary=binary)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("effect", [False, True])
@pytest.mark.parametrize(("sources", "bins"), [(1, [6]), (3, [6]), (5, [10]), (3, [6, 3, 4])])
def test_the_distance_and_the_adjusted_quantity_match_the_twin(sources, bins, effect, binary):
    levels = [problem(s, sources, binary, noise=0.1, bins=each) for s, each in enumerate(bins)]
    points = np.random.default_rng(0).dirichlet(np.ones(sources), (5, len(levels)))
    profile = Profile(conditions(levels, effect))
    ours = [(profile.distance(w.ravel()), *profile.at(w.ravel())[:2]) for w in points]
    np.testing.assert_allclose(np.transpose(ours), twin.profile(levels, points, effect), rtol=1e-6)


@pytest.mark.parametrize("binary", [False, True])
def test_the_slopes_give_the_gradient(binary):
    found = conditions([problem(s, 3, binary, noise=0.1) for s in range(2)]).conditions
    x = np.array([0.2, 0.5, 0.3, 0.6, 0.1, 0.3, 0.4])
    residual, slopes = np.empty(9), np.empty((7, 9))

    def distance(point):
        weights = point[:-1].reshape(2, 3)
        weights = weights / weights.sum(axis=1, keepdims=True)
        linearise(found, np.append(weights, point[-1]), residual, slopes)
        return residual @ residual

    numerical = [(distance(x + step) - distance(x - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    distance(x)
    np.testing.assert_allclose(2 * slopes @ residual, numerical, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("noise", "alike"), [(0.1, 1.0), (0.05, 0.1)])
@pytest.mark.parametrize(("sources", "steps"), [(2, 400), (3, 80), (4, 30)])
def test_the_ends_agree_with_a_lattice(sources, steps, noise, alike, seed):
    levels = [problem(seed, sources, seed % 2 == 1, noise, alike)]
    points, profile = twin.lattice(sources, steps), Profile(conditions(levels))
    distance, adjusted, se = twin.profile(levels, points[:, None])
    least = profile.distance(profile.weights)
    assert least - 1e-4 <= distance.min() < least + 0.3

    found = np.array([profile.end(sign, least + 5) for sign in (1.0, -1.0)])
    low, high = twin.ends(distance, adjusted, se, least + 5)
    beyond = np.array([low - found[0], found[1] - high]) / (high - low)
    assert beyond.min() > -1e-4 and beyond.max() < 0.5 / steps

    members, limits = points[distance <= least + 7], profile.weight_limits(least + 7)[:, 0]
    beyond = np.array([members.min(axis=0) - limits[0], limits[1] - members.max(axis=0)])
    assert beyond.min() > -1e-4 and beyond.max() < 2 / steps


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("alike", [1.0, 0.1])
@pytest.mark.parametrize(("sources", "levels"), [(5, 1), (9, 1), (3, 3)])
def test_the_ends_agree_with_many_random_starts(sources, levels, alike, seed):
    moments = [problem(10 * seed + s, sources, True, 0.05, alike) for s in range(levels)]
    scaled, size = conditions(moments), sources * levels
    profile, rng = Profile(scaled), np.random.default_rng(seed)
    starts = rng.dirichlet(np.full(sources, 0.3), (40, levels)).reshape(-1, size)
    least, costs, point = profile.distance(profile.weights), np.eye(size + 1), np.empty(size + 1)

    def lowest(cost, limit):
        reached = (search(scaled.conditions, w, cost, limit, point) for w in starts)
        return min(cost @ point if cost.any() else each for each in reached if np.isfinite(each))

    assert least == pytest.approx(lowest(0 * costs[0], -np.inf), abs=1e-4)
    found = np.array([profile.end(sign, least + 5) for sign in (1.0, -1.0)])
    ends = [sign * lowest(sign * costs[-1], least + 5) for sign in (1, -1)]
    assert (found - scaled.origin) / scaled.unit == pytest.approx(ends, abs=1e-3)
    first = [sign * lowest(sign * costs[0], least + 7) for sign in (1, -1)]
    assert profile.weight_limits(least + 7)[:, 0, 0] == pytest.approx(first, abs=2e-3)


def test_several_levels_agree_with_a_lattice():
    levels = [problem(seed, 2, True, noise=0.1) for seed in range(2)]
    line = twin.lattice(2, 60)
    points = np.stack([np.repeat(line, len(line), axis=0), np.tile(line, (len(line), 1))], axis=1)
    profile = Profile(conditions(levels))
    least = profile.distance(profile.weights)
    low, high = twin.ends(*twin.profile(levels, points), least + 5)
    found = np.array([profile.end(sign, least + 5) for sign in (1.0, -1.0)])
    assert found == pytest.approx((low, high), abs=0.005 * (high - low))


@pytest.mark.parametrize("bound", [1, 2, 4])
def test_the_quantile_where_the_weights_alone_decide_the_quantity(bound):
    """With orthogonal moves that all raise it, the statistic is a binomial mix of χ²s."""
    moves = np.hstack([np.eye(bound), np.full((bound, 1), -1e4)])
    counts = np.arange(1, bound + 2)
    chances = stats.binom.pmf(counts, bound + 1, 0.5)

    def tail(quantile):
        return chances @ stats.chi2.sf(quantile, counts)

    found = quantile_on_face(np.zeros((1, bound + 1)), moves, np.eye(bound + 1)[-1], 0.05)
    exact = brentq(lambda quantile: tail(quantile) - 0.05, 1, 20)
    if exact < stats.chi2.isf(0.05, 1):
        assert found == stats.chi2.isf(0.05, 1)
    else:
        # A direction's tail has a standard deviation under 0.06, and there are 128 pairs.
        assert tail(found) == pytest.approx(0.05, abs=3 * 0.06 / 128**0.5)


def test_a_face_whose_moves_leave_the_quantity_alone_needs_no_more_than_the_interior():
    axes = np.eye(6)
    found = quantile_on_face(axes[:1], axes[1:5], axes[5], 0.05)
    assert found == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)  # the bisection's tolerance


def test_the_quantile_among_rivals_that_are_all_true():
    """Two points with independent conditions, of which only the first gives the true quantity."""
    noise = np.eye(7)[[[0, 1, 2, 6], [3, 4, 5, 6]]]
    rival = np.array([0.5, -0.3, 0.4])
    found = quantile_among(np.array([[3.0, 1, 2, 0], [*rival, 1e3]]), noise, 0.05)
    own, error = np.random.default_rng(0).chisquare([3, 1], (100_000, 2)).T
    tail = np.mean(own + error - np.minimum(own, rival @ rival) > found)
    assert tail == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / 512) ** 0.5)


def test_the_allowance_for_bias_covers_an_estimate_that_is_half_a_standard_error_off():
    reach = stats.chi2.isf(alpha_with_bias(1, 0.05), 1) ** 0.5
    assert stats.norm.cdf(reach - 0.5) - stats.norm.cdf(-reach - 0.5) == pytest.approx(0.95)


def test_the_small_sample_corrections_are_exact_for_a_linear_normal_model():
    """Two spare conditions and two restrictions, with a covariance from nine degrees of freedom."""
    rng, count, freedom = np.random.default_rng(0), 5000, 9
    y, draws = rng.standard_normal((count, 4, 1)), rng.standard_normal((count, 4, freedom))
    S = draws @ draws.mT / freedom
    least, whole = ((y[:, :n].mT @ np.linalg.solve(S[:, :n, :n], y[:, :n])).ravel() for n in (2, 4))
    fits, quantile = [Fit(each, 2, freedom) for each in least], stats.chi2.isf(0.1, 2)
    missed = np.mean(whole > [fit.limit(quantile, 2) for fit in fits])
    rejected = np.mean([fit.p_value() < 0.1 for fit in fits])
    assert (missed, rejected) == pytest.approx((0.1, 0.1), abs=3 * (0.09 / count) ** 0.5)
