import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, chi2, iqr, norm

from sdsim import InputError
from sdsim.inference.infer import infer, interval
from sdsim.inference.intervals import predictions, widened
from sdsim.inference.options import InferenceOptions
from tests.inference.simulated import POINTS, simulate, true_theta, waves
from tests.twins import weight_set as twin
from tests.twins.intervals import fixed_weight_interval

INTERIOR = [0.5, 0.3, 0.2]
ALL_TESTS = ("residual", "placebo", "published")


def run(*levels, **options):
    return infer(levels, InferenceOptions(**options), np.random.default_rng(0))


def moments(weights=INTERIOR, seed=0, **options):
    return simulate(np.random.default_rng(seed), weights, **options)


def plain_problem(level, w):
    V = level.n * np.cov((level.H @ w - level.h)[1:].T, ddof=0)
    return level.H[0], level.h[0], V, level.n


def plain_se(draws):
    return iqr(draws[1:], scale="normal")


def twinned(level):
    """With the first source once more: the same on the matched group, higher beyond it."""
    order = [*range(level.binned.shape[2]), 2]
    b = np.column_stack([level.b, level.b[:, 0] + 0.05])
    return replace(level, binned=level.binned[:, :, order][:, :, :, order], b=b)


@pytest.mark.parametrize("count", [1, 2])
def test_intervals_follow_their_definitions(count):
    levels = [moments(), moments([0.9, 0.1, 0], seed=1)][:count]
    found = run(*levels, alpha=0.1, kappa=0.02)
    draws, moves = 0, 0
    for s, (level, w) in enumerate(zip(levels, found.weights, strict=True)):
        problem = plain_problem(level, w)
        draws += level.a + level.b @ w
        moves += twin.linear_range(*problem, 1 - 0.02 / count, level.b[0]) - level.b[0] @ w
        limits = twin.linear_range(*problem, 1 - 0.1 / count, np.eye(3)[1])
        assert (found.weight_lower[s, 1], found.weight_upper[s, 1]) == pytest.approx(
            limits, abs=1e-6
        )
    effects, z = draws - sum(level.baseline for level in levels), norm.ppf([0.04, 0.96])
    assert (found.theta, found.se, found.effect) == pytest.approx(
        (draws[0], plain_se(draws), effects[0])
    )
    assert [found.lower, found.upper] == pytest.approx(draws[0] + moves + z * plain_se(draws))
    assert [found.effect_lower, found.effect_upper] == pytest.approx(
        effects[0] + moves + z * plain_se(effects)
    )
    assert found.identified_set == (found.theta, found.theta) and not found.warnings


@pytest.mark.parametrize(
    ("weights", "options"),
    [(INTERIOR, {}), ([1, 0, 0], {}), ([1.2, -0.5, 0.1], {"weight_rule": "span"})],
)
def test_coverage(weights, options):
    fits = [run(moments(weights, seed), tests=(), **options) for seed in range(200)]
    fewest = binom.ppf(0.001, len(fits), 0.95)
    assert sum(fit.lower <= true_theta(weights) <= fit.upper for fit in fits) >= fewest
    assert sum(fit.covers(weights) for fit in fits) >= fewest
    assert not any(fit.covers([0, 0, 1]) for fit in fits)


@pytest.mark.parametrize("options", [{}, {"ends": "grid"}, {"robust": True}])
def test_the_short_way_gives_the_same_interval(options):
    found = run(moments(), **options)
    short = interval([moments()], InferenceOptions(**options), np.random.default_rng(0))
    assert short == (found.theta, found.se, found.lower, found.upper)


def test_fixed_weights_get_the_normal_interval():
    level = moments()
    found = widened(predictions([level, level], np.array([INTERIOR] * 2)), np.zeros(2), 0.1)
    assert found == pytest.approx(fixed_weight_interval([level, level], INTERIOR, 0.1))


def test_both_solvers_agree():
    ours, theirs = run(moments([1, 0, 0])), run(moments([1, 0, 0]), solver="cvxpy")
    assert (theirs.lower, theirs.upper) == pytest.approx((ours.lower, ours.upper))


def test_span_limits_are_the_ellipsoids():
    level = moments()
    found = run(level, weight_rule="span")
    H, h, V, n = plain_problem(level, found.weights[0])
    reach = np.sqrt(chi2.ppf(0.95, 3) * np.diag(np.linalg.inv(H) @ V @ np.linalg.inv(H)) / n)
    assert found.weight_upper[0] == pytest.approx(np.linalg.solve(H, h) + reach)


def test_a_grid_falls_just_short_of_the_exact_ends():
    exact, grid = run(moments()), run(moments(), ends="grid")
    assert exact.lower < grid.lower < exact.lower + 0.02 * (exact.upper - exact.lower)
    assert exact.upper > grid.upper > exact.upper - 0.02 * (exact.upper - exact.lower)


@pytest.mark.parametrize("robust", [False, True])
def test_a_grid_that_misses_is_empty_and_alone_makes_the_published_test_reject(robust):
    found = run(moments(noise=1e-5), ends="grid", tests=ALL_TESTS, robust=robust)
    assert (found.lower, found.upper) == (np.inf, -np.inf)
    assert (found.reject_published, found.reject_published_grid) == (0, 1)
    assert "interval is empty" in found.warnings[0]


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"ends": "grid"}])
@pytest.mark.parametrize("level", [moments([1.0]), moments(matched=POINTS)], ids=["K=1", "b=0"])
def test_weights_that_cannot_matter_add_nothing(level, options):
    found = run(level, tests=ALL_TESTS, **options)
    expected = fixed_weight_interval([level], found.weights, 0.045)
    assert (found.theta, found.se, found.lower, found.upper) == pytest.approx(expected)
    assert 0 < found.p_value <= 1 and 0 < found.p_value_placebo <= 1


def test_without_draws_there_is_only_the_estimate():
    found = run(moments().without_draws(), tests=ALL_TESTS)
    assert (found.theta, found.effect) == (run(moments()).theta, run(moments()).effect)
    missing = [found.se, found.lower, found.effect_upper, found.p_value, found.reject_published]
    assert np.isnan([*missing, *found.weight_lower[0]]).all() and not found.warnings
    with pytest.raises(InputError, match="bootstrap"):
        found.covers(INTERIOR)


@pytest.mark.parametrize("robust", [False, True])
def test_an_unknown_baseline_loses_only_the_effect(robust):
    found = run(replace(moments(), baseline=np.full(201, np.nan)), robust=robust)
    assert np.isnan([found.effect, found.effect_lower]).all() and found.lower < found.upper


def test_too_few_draws_are_named():
    with pytest.raises(InputError, match="at least 60"):
        run(moments(draws=3))
    assert "at least 60" in run(moments(draws=30)).warnings[0]


def test_sources_with_one_true_curve_are_flagged():
    flagged = [run(moments(seed=s, curves=waves(2)[[0, 1, 1]]), tests=()) for s in range(40)]
    assert np.mean([found.nearly_singular for found in flagged]) > 0.5


def test_identical_sources_need_robust_inference_and_leave_a_range():
    pair = moments([0.6, 0.4])
    with pytest.raises(InputError, match=r"singular.*`robust`"):
        run(twinned(pair))
    plain, found = run(pair), run(twinned(pair), robust=True, tests=ALL_TESTS)
    highest = plain.theta + 0.05 * plain.weights[0, 0]
    assert found.identified_set == pytest.approx((plain.theta, highest))
    assert found.lower < plain.lower and highest + plain.se < found.upper < highest + 0.05
    assert found.covers([0.6, 0.4, 0]) and found.covers([0.1, 0.4, 0.5])
    assert not found.covers([0, 1, 0])
    assert found.p_value == plain.p_value and found.condition_number == np.inf


def test_identical_sources_leave_span_weights_unbounded():
    found = run(twinned(moments([0.6, 0.4], draws=0)), weight_rule="span")
    assert found.identified_set == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.005}, "kappa .* must be smaller"),
        ({"alpha": 5}, "alpha"),
        ({"weight_rule": "span", "robust": True}, "needs weight_rule"),
        ({"weight_rule": "span", "ends": "grid"}, "needs weight_rule"),
        ({"tests": ["placbo"]}, "placebo"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        InferenceOptions(**options)


def test_a_replication_imports_nothing_slow():
    script = """
import sys, numpy as np
from sdsim.inference.infer import infer, InferenceOptions
from tests.inference.simulated import simulate
rng = np.random.default_rng(0)
infer([simulate(rng, [0.5, 0.5])], InferenceOptions(), rng)
sys.exit(any(name in sys.modules for name in ("cvxpy", "scipy.stats", "scipy.optimize")))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
